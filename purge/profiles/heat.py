"""Heat."""

PURGE_TABLE_LIST: list[str] = []
