"""Tells whether two connections lead to one database, whatever their URLs say."""

import sqlalchemy as sa

from purge.db import dialects
from purge.db.dialects.mysql import MySQL
from purge.db.dialects.postgresql import PostgreSQL

_GALERA_CLUSTER = sa.text("SHOW GLOBAL STATUS LIKE 'wsrep_cluster_state_uuid'")
# MariaDB has no server_uuid, and containers may share any one of the others.
_MYSQL_SERVER = sa.text(
    "SHOW GLOBAL VARIABLES WHERE variable_name IN"
    " ('server_uuid', 'server_uid', 'server_id', 'hostname', 'port', 'datadir')"
)
# As a number, which no session's time zone changes.
_POSTGRESQL_SERVER = sa.text("SELECT extract(epoch FROM pg_postmaster_start_time())")


def database_identity(connection: sa.Connection) -> object:
    """Return what is equal for one database, by any address, account or Galera node."""
    url = connection.engine.url
    dialect = dialects.for_url(url)
    server: list[object] = []
    if isinstance(dialect, MySQL):
        server += filter(None, (it[1] for it in connection.execute(_GALERA_CLUSTER)))
        if not server:
            server += sorted(map(tuple, connection.execute(_MYSQL_SERVER)))
    elif isinstance(dialect, PostgreSQL):
        server += connection.execute(_POSTGRESQL_SERVER).one()
        server.append(connection.scalar(sa.select(sa.func.current_schema())))
    return dialect.database_name(connection), *server
