"""The size of each table, indexes included, as the server reports it."""

import sqlalchemy as sa

_MYSQL = sa.text(
    "SELECT table_name, data_length + index_length FROM information_schema.tables"
    " WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE'"
)
# A partitioned table has no size of its own.
_POSTGRESQL = sa.text(
    "SELECT c.relname, coalesce("
    " (SELECT sum(pg_total_relation_size(relid)) FROM pg_partition_tree(c.oid)),"
    " pg_total_relation_size(c.oid))"
    " FROM pg_class c WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition"
    " AND pg_table_is_visible(c.oid) AND c.relnamespace != 'pg_catalog'::regnamespace"
)
_SQLITE = sa.text(
    "SELECT m.tbl_name, sum(s.pgsize) FROM dbstat AS s"
    " CROSS JOIN sqlite_master AS m ON m.name = s.name AND m.type != 'trigger'"
    " WHERE s.aggregate = 1 GROUP BY 1"
)
_SQLITE_CAN_TELL = sa.text("SELECT sqlite_compileoption_used('ENABLE_DBSTAT_VTAB')")

_QUERIES = {
    "mariadb": _MYSQL,
    "mysql": _MYSQL,
    "postgresql": _POSTGRESQL,
    "sqlite": _SQLITE,
}


def table_sizes(connection: sa.Connection) -> dict[str, int]:
    """Return bytes by table. Some builds of SQLite cannot tell."""
    query = _QUERIES[connection.engine.url.get_backend_name()]
    if query is _SQLITE and not connection.scalar(_SQLITE_CAN_TELL):
        return {}
    found = connection.execute(query)
    return {name: int(size) for name, size in found if size is not None}
