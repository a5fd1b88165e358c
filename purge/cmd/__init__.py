"""The purge-manage command. Nothing outside this package prints."""
