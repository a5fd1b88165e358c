"""The indexes that a purge needs."""
