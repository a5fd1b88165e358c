"""Brings deleted rows back from shadow tables or an export."""
