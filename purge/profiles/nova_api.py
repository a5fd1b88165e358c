"""Nova's API database, as far as ``db orphans`` deletes from it.

Named with ``--profile``, it lets ``db restore`` put an export of those orphans back.
"""

from purge.profiles import expires

PURGE_TABLE_LIST = ["instance_group_member", "request_specs", "instance_mappings"]
EXEMPT_TABLES = {"*": "Nova deletes these rows at once"}
SPANS_RELEASES = True

# Their owners are in the cells, so no purge of this database deletes any.
EXPIRY_RULES = [
    expires(f"{table}.created_at", only_with_owner=True) for table in PURGE_TABLE_LIST
]
