"""The engine. Only :mod:`purge.db.api` is public."""
