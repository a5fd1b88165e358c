"""Counts and removes the rows whose owner is gone."""
