"""PostgreSQL."""

import contextlib
import datetime
import re
from collections.abc import Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from purge import clock
from purge.db.dialects import catalog, conversions, lists, load
from purge.db.dialects.base import (
    ABANDONED_SECONDS,
    KEEPALIVE_SECONDS,
    Cancelling,
    Dialect,
    Fault,
    LagSource,
    Query,
    Values,
    cursor_beside,
    hang_up,
)
from purge.exception import InvalidInput
from purge.schema.predicates import Condition, Expression
from purge.schema.tables import Table

_FAULTS = {
    Fault.CONTENTION: ("40001", "40P01", "55P03"),
    Fault.REFERRED_TO: ("23001", "23503"),
    # The account's statement_timeout.
    Fault.TOO_LARGE: ("57014",),
    Fault.DISCONNECTED: ("08", "57P", "53300", "25P03"),
    Fault.REFUSED_LOGIN: ("28", "3D000"),
    Fault.DENIED: ("42501", "25006"),
}
# libpq gives no code for an error met while connecting.
_LOGIN_REFUSALS = ("authentication", "password", "does not exist", "pg_hba.conf")

# All local to the transaction, so that nothing outlasts it behind PgBouncer.
_SETTINGS = {
    # Well under deadlock_timeout: in a deadlock we give way before the service must.
    "lock_timeout": "100ms",
    "idle_in_transaction_session_timeout": f"{ABANDONED_SECONDS}s",
    # Each statement touches one batch, yet the planner would often read the whole
    # table for it, or spend longer compiling it than running it.
    "enable_seqscan": "off",
    "jit": "off",
    # A policy that would hide a row makes the statement fail instead.
    "row_security": "off",
}

# On another server, the id of a transaction may name an unrelated one.
_SERVER = "CAST(extract(epoch FROM pg_postmaster_start_time()) AS text)"
_STATUS = sa.text(
    "SELECT CASE WHEN txid_visible_in_snapshot(:id, txid_current_snapshot())"
    " THEN txid_status(:id) ELSE 'in progress' END"
    f" WHERE {_SERVER} = :server AND :id < txid_current()"
)

_SET_UP = sa.text(
    "SELECT pg_backend_pid(), CAST(extract(epoch FROM now()) AS text),"
    f" {_SERVER}, CASE WHEN :write THEN txid_current() END,"
    " set_config('search_path', :path, true), "
    + ", ".join(
        f"set_config('{name}', '{value}', true)" for name, value in _SETTINGS.items()
    )
)
# Behind a pooler, a process is ours for one transaction only, which its start names.
_CANCEL = (
    "SELECT pg_cancel_backend(pid) FROM pg_stat_activity"
    " WHERE pid = %s AND CAST(extract(epoch FROM xact_start) AS text) = %s"
)
_TRANSACTION = "purge.transaction"
_SEARCH_PATH = sa.text(
    "SELECT current_setting('search_path'), CAST(current_schemas(false) AS text[])"
)
# In libpq's options, a backslash escapes the next character.
_PATH_OPTION = re.compile(r"(?:^|\s)(?:-c\s*|--)search[_-]path=((?:\\.|\S)*)", re.I)

_TEMPORAL = (sa.DateTime, sa.Date, sa.Time)

_TABLES = sa.text(
    "SELECT c.relname AS name, c.reltuples AS size,"
    " has_any_column_privilege(c.oid, 'UPDATE') AS lockable"
    " FROM pg_class c WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition"
    " AND pg_table_is_visible(c.oid)"
    " AND c.relnamespace != 'pg_catalog'::regnamespace"
)
_FLAGGED_ELSEWHERE = sa.text(
    "SELECT n.nspname || '.' || c.relname FROM pg_class c"
    " JOIN pg_namespace n ON n.oid = c.relnamespace"
    " JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = 'deleted'"
    " WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition"
    " AND c.relpersistence != 't' AND NOT pg_table_is_visible(c.oid) ORDER BY 1"
)
_KEYS_ARE_OFF = sa.text(
    "SELECT current_setting('session_replication_role') = 'replica' OR EXISTS"
    " (SELECT FROM pg_trigger WHERE tgisinternal AND tgenabled NOT IN ('O', 'A'))"
)


class PostgreSQL(Dialect):
    catalog = catalog.PostgreSQLCatalog
    lag_source = LagSource.PRIMARY
    bounds_deletes = can_miss_updated_rows = True
    # A list of values travels as one array.
    max_values = 10_000
    driver_packages = {"psycopg": "'psycopg[binary]'", "psycopg2": "psycopg2-binary"}

    def __init__(self) -> None:
        self._zone = "UTC"
        self._search_path: str | None = None

    def prepare_url(self, url: sa.URL, timeout: int) -> sa.URL:
        probes = {
            "keepalives_idle": str(KEEPALIVE_SECONDS),
            "keepalives_interval": str(KEEPALIVE_SECONDS),
            "keepalives_count": "3",
            "tcp_user_timeout": str(4000 * KEEPALIVE_SECONDS),
        }
        url = url.update_query_dict({**probes, "client_encoding": "utf8", **url.query})
        return super().prepare_url(url, timeout)

    def in_schema(self, url: sa.URL, schema: str) -> sa.URL:
        # The name is quoted for the search path, and then for libpq's options.
        quoted = re.sub(r"([\s\\])", r"\\\1", '"' + schema.replace('"', '""') + '"')
        options = *url.normalized_query.get("options", ()), f"-csearch_path={quoted}"
        return url.update_query_dict({"options": " ".join(options)})

    def flagged_elsewhere(self, connection: sa.Connection) -> list[str]:
        return list(connection.scalars(_FLAGGED_ELSEWHERE))

    @contextlib.contextmanager
    def session(self, connection: sa.Connection) -> Iterator[None]:
        connection.execution_options(isolation_level="READ COMMITTED")
        with self._unprepared(connection.connection.dbapi_connection):
            with connection.begin():
                if self._search_path is None:
                    self._search_path, self.schemas = _search_path(connection)
                self.begin(connection, write=False)
                self.may_lock = all(t.lockable for t in connection.execute(_TABLES))
                self.enforces_foreign_keys = not connection.scalar(_KEYS_ARE_OFF)
                self._zone = connection.exec_driver_sql("SHOW TimeZone").scalar_one()
            yield

    @contextlib.contextmanager
    def _unprepared(self, driver: Any) -> Iterator[None]:
        threshold = getattr(driver, "prepare_threshold", None)
        if threshold is None:
            yield
            return
        # psycopg 3 prepares repeated statements, which then outlive the purge on the
        # caller's connection, and which PgBouncer loses.
        driver.prepare_threshold = None
        try:
            yield
        finally:
            driver.prepare_threshold = threshold

    def cancelling(self, connection: sa.Connection) -> Cancelling:
        driver: Any = connection.connection.dbapi_connection
        notes = connection.info

        # psycopg2's own cancel() freezes every thread until the server answers.
        def cancel() -> None:
            with cursor_beside(connection.engine) as other:
                other.execute(_CANCEL, notes[_TRANSACTION][:2])
                if not other.fetchall():
                    raise LookupError("a new connection led to another server")

        return Cancelling(cancel, lambda: hang_up(driver.fileno()))

    def begin(self, connection: sa.Connection, *, write: bool) -> None:
        if write and not self.may_lock:
            # FOR UPDATE takes the UPDATE privilege. Without it, this level makes a
            # delete fail if its row, or one that it cascades to, has changed.
            connection.exec_driver_sql(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
            )
        # Behind a pooler, each transaction may get a connection with another path.
        values = {"path": self._search_path, "write": write}
        connection.info[_TRANSACTION] = connection.execute(_SET_UP, values).one()

    def transaction_id(self, connection: sa.Connection) -> object:
        return connection.info[_TRANSACTION][2:4]

    def was_committed(
        self, connection: sa.Connection, transaction: Any, *, by_rows: bool
    ) -> bool | None:
        server, id_ = transaction
        status = connection.scalar(_STATUS, {"server": server, "id": id_})
        # "committed" proves nothing, since an id can be given out again after a crash.
        return None if status == "in progress" else by_rows and status != "aborted"

    def classify(self, error: BaseException) -> Fault:
        code = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
        if code is not None:
            found = (f for f, codes in _FAULTS.items() if code.startswith(codes))
            return next(found, Fault.OTHER)
        if type(error).__name__ not in (
            "OperationalError",
            "InterfaceError",
            "ConnectionTimeout",
        ):
            return Fault.OTHER
        refused = any(words in str(error) for words in _LOGIN_REFUSALS)
        return Fault.REFUSED_LOGIN if refused else Fault.DISCONNECTED

    def server_load(self, connection: sa.Connection) -> load.ServerLoad:
        return load.of_postgresql(connection)

    def lag(self, connection: sa.Connection) -> float:
        return load.lag_of_postgresql_standbys(connection)

    def server_time(self, connection: sa.Connection) -> datetime.datetime:
        query = "SELECT clock_timestamp() AT TIME ZONE 'UTC'"
        return clock.in_utc(connection.exec_driver_sql(query).scalar_one())

    def database_name(self, connection: sa.Connection) -> str:
        return str(connection.scalar(sa.select(sa.func.current_database())))

    def estimate_rows(self, connection: sa.Connection) -> dict[str, int]:
        return {row.name: max(0, int(row.size)) for row in connection.execute(_TABLES)}

    def exact(self, column: Expression) -> Expression:
        if isinstance(column.type, _TEMPORAL):
            return sa.type_coerce(column, _Temporal(column.type))
        return column

    def at_or_before(self, column: Expression, moment: datetime.datetime) -> Condition:
        if getattr(column.type, "timezone", False):
            # A service that writes UTC without a zone has its dates shifted by its
            # connection's. A row must be old enough by either reading.
            local = sa.func.timezone(self._zone, column)
            return (column <= moment) & (local <= moment.replace(tzinfo=None))
        return super().at_or_before(column, moment)

    def comparable(self, column: Expression, other: Expression) -> Expression:
        # The server refuses to choose between two collations that are both declared.
        ours, theirs = (
            getattr(side.type, "collation", None) for side in (column, other)
        )
        return column.collate(theirs) if ours and theirs and ours != theirs else column

    def one_of(self, columns: Sequence[Expression], values: list[Values]) -> Condition:
        arrays = [
            _array(column, items)
            for column, items in zip(columns, zip(*values, strict=True), strict=True)
        ]
        if len(columns) == 1:
            return columns[0] == sa.any_(arrays[0])
        return sa.tuple_(*columns).in_(sa.select(*map(sa.func.unnest, arrays)))

    def locking(self, query: Query, table: Table, *, skip: bool) -> Query:
        if not self.may_lock:
            return query
        return query.with_for_update(of=table.sql, skip_locked=skip)

    def delete_some(self, table: Table, where: Condition, count: int) -> sa.Executable:
        # Partitions repeat each other's row addresses, hence the pair.
        address: list[Expression] = [sa.column("tableoid"), sa.column("ctid")]
        some = sa.select(*address).select_from(table.sql).where(where).limit(count)
        return sa.delete(table.sql).where(
            sa.tuple_(*address).in_(some.correlate(None)), where
        )

    def delete_at_most(
        self, table: Table, where: Condition, count: int
    ) -> sa.Executable:
        if table.notes.get("has_partitions"):
            return self.delete_some(table, where, count)
        # A row that has changed since has another address, and so stays.
        address: Expression = sa.column("ctid")
        some = sa.select(address).select_from(table.sql).where(where).limit(count)
        found = sa.func.array(some.correlate(None).scalar_subquery())
        return sa.delete(table.sql).where(address == sa.any_(found))

    def delete_together(
        self, connection: sa.Connection, deletes: Sequence[tuple[Table, Condition]]
    ) -> Iterator[int]:
        # Foreign keys are checked at the end of a statement, so one must do it all.
        removed = (
            sa.delete(table.sql).where(where).returning(sa.null()).cte()
            for table, where in deletes
        )
        counts = (
            sa.select(sa.func.count()).select_from(rows).scalar_subquery()
            for rows in removed
        )
        return iter(connection.execute(sa.select(*counts)).one())


def _search_path(connection: sa.Connection) -> tuple[str, list[str]]:
    """Return the search path and its schemas, unless the URL asks for others."""
    path, schemas = connection.execute(_SEARCH_PATH).one()
    options = " ".join(connection.engine.url.normalized_query.get("options", ()))
    for escaped in _PATH_OPTION.findall(options)[-1:]:
        asked = re.sub(r"\\(.)", r"\1", escaped)
        connection.execute(_SET_UP, {"path": asked, "write": False})
        if connection.execute(_SEARCH_PATH).one()[1] != schemas:
            raise InvalidInput(
                f"the schema {asked} did not take effect: the search path is {path},"
                " as when PgBouncer ignores options; connect to the server directly,"
                " or set the account's search_path"
            )
    return path, schemas


class _Temporal(sa.types.UserDefinedType[Any]):
    """Passes as text the values that Python cannot hold, such as a date BC."""

    cache_ok = True

    def __init__(self, stored: sa.types.TypeEngine[Any]) -> None:
        self.stored = stored

    def column_expression(self, column: Expression) -> Expression:
        # JSON spells a date in ISO 8601, whatever the session's DateStyle.
        text = sa.func.to_json(column).op("#>>")(sa.literal_column("'{}'"))
        return sa.type_coerce(text, self)

    def bind_expression(self, value: Expression) -> Expression:
        return sa.cast(value, self.stored)

    def bind_processor(self, dialect: sa.Dialect) -> Any:
        return lambda value: None if value is None else str(value)

    def result_processor(self, dialect: sa.Dialect, coltype: object) -> Any:
        return self._parsed

    def _parsed(self, text: str | None) -> object:
        with contextlib.suppress(ValueError):
            if text and isinstance(self.stored, sa.DateTime):
                return clock.from_iso(text)
            if text and isinstance(self.stored, sa.Date):
                return datetime.date.fromisoformat(text)
        return text


def _array(column: Expression, items: Sequence[Any]) -> Expression:
    array = sa.ARRAY(_unsized(column.type))
    if isinstance(column.type, _TEMPORAL):
        return sa.cast(sa.literal([*map(str, items)], sa.ARRAY(sa.Text)), array)
    if text := lists.spelled(column, items, '"'):
        return sa.cast(sa.literal(f"{{{text}}}", lists.Spelled()), array)
    return sa.cast(sa.literal(list(items), array), array)


def _unsized(type_: sa.types.TypeEngine[Any]) -> sa.types.TypeEngine[Any]:
    """Drop a length, to which a cast would cut another table's longer values."""
    if isinstance(type_, sa.CHAR):
        return conversions.Named("BPCHAR")
    if isinstance(type_, sa.VARCHAR):
        return sa.VARCHAR()
    if isinstance(type_, sa.Integer):
        return sa.BigInteger()
    return type_
