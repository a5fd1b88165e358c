"""Purge soft-deleted rows from OpenStack databases while the service runs."""
