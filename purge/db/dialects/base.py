"""What the engine asks of a database, with the answers that most of them share."""

import abc
import contextlib
import datetime
import enum
import socket
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import sqlalchemy as sa

from purge.db.dialects.catalog import Catalog
from purge.db.dialects.load import ServerLoad, UnknownLag
from purge.exception import InvalidInput
from purge.schema.predicates import Condition, Expression
from purge.schema.tables import Columns, Schema, Table

Values = tuple[Any, ...]
Query: TypeAlias = "sa.Select[*tuple[Any, ...]]"


#: After this long, the server may end an idle transaction of Purge's.
ABANDONED_SECONDS = 300
#: An idle TCP connection is probed this often, and closed after three failed probes.
KEEPALIVE_SECONDS = 15


class Fault(enum.Enum):
    """What a driver's error means for the transaction that met it."""

    #: A deadlock, a lock timeout or a failed serialisation.
    CONTENTION = enum.auto()
    #: A foreign key refused the delete: a row has come to refer to it.
    REFERRED_TO = enum.auto()
    #: The transaction or statement passed a size or time limit of the server.
    TOO_LARGE = enum.auto()
    DISCONNECTED = enum.auto()
    #: The server refused the account, or has no such database.
    REFUSED_LOGIN = enum.auto()
    DENIED = enum.auto()
    OTHER = enum.auto()


class LagSource(enum.Enum):
    """Which server knows how far behind a replica is."""

    PRIMARY = enum.auto()
    REPLICAS = enum.auto()


class Cancelling(NamedTuple):
    """How another thread ends what a connection is doing."""

    #: Cancels its statement, if it has one, and never another client's.
    cancel: Callable[[], object]
    hang_up: Callable[[], None] = lambda: None


def hang_up(descriptor: int) -> None:
    """Wake a driver that waits on a socket. The driver still has to close it."""
    with socket.socket(fileno=socket.dup(descriptor)) as line:
        line.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def cursor_beside(engine: sa.Engine) -> Iterator[Any]:
    """Yield a cursor on a new connection, even if the engine's pool has none left."""
    pool = engine.pool.recreate()
    try:
        with contextlib.closing(pool.connect()) as other:
            yield other.cursor()
    finally:
        pool.dispose()


class Dialect(abc.ABC):
    catalog: type[Catalog]
    lag_source: LagSource | None = None
    #: Whether a foreign key is sure to refuse the delete of a referenced row.
    enforces_foreign_keys = True
    #: Whether a DELETE over a range of keys leaves the other rows in it unlocked.
    deletes_by_range = True
    #: Whether such a DELETE also locks the first row after the range.
    locks_past_range = False
    #: Whether ``delete_at_most`` keeps to an index, and so can stand in for a precheck.
    bounds_deletes = False
    #: Whether a DELETE waits for locks where a locking read would give way.
    locks_before_deleting = False
    #: Whether a DELETE can miss a row that another connection updates meanwhile.
    can_miss_updated_rows = False
    #: Whether a column holds only values of its declared type.
    has_typed_columns = True
    #: Whether several connections can write at once.
    has_concurrent_writers = True
    has_server = True
    #: Whether the account may lock rows.
    may_lock = True
    #: The most values to put into one statement.
    max_values = 2000
    #: The schemas that a session's table names are found in, if there can be several.
    schemas: Sequence[str] = ()
    #: What to install for each driver module, where pip knows it by another name.
    driver_packages: Mapping[str, str] = {}

    # Connections

    def prepare_url(self, url: sa.URL, timeout: int) -> sa.URL:
        """Vet a URL, and make connecting with it give up after ``timeout`` seconds."""
        return url.update_query_dict({"connect_timeout": str(timeout), **url.query})

    def pool_options(self, url: sa.URL, connections: int) -> dict[str, Any]:
        """Return how an engine of our own keeps its connections."""
        return {"pool_size": connections}

    def prepare_driver(self, driver: Any) -> None:  # noqa: B027
        """Give a new connection of our own the settings that a URL cannot."""

    def verify_exists(self, url: sa.URL) -> None:  # noqa: B027
        """Refuse a database that connecting would create."""

    @abc.abstractmethod
    def session(
        self, connection: sa.Connection
    ) -> contextlib.AbstractContextManager[None]:
        """Set a connection up for purging, and restore its settings afterwards."""

    @abc.abstractmethod
    def cancelling(self, connection: sa.Connection) -> Cancelling:
        """Prepare to cancel the statements of a connection that is now idle."""

    def begin(self, connection: sa.Connection, *, write: bool) -> None:  # noqa: B027
        """Run the first statements of a transaction."""

    def transaction_id(self, connection: sa.Connection) -> object:
        """Return what names the open write transaction to ``was_committed``."""
        return None

    def was_committed(
        self, connection: sa.Connection, transaction: object, *, by_rows: bool
    ) -> bool | None:
        """Tell whether a transaction was committed, or None if it has yet to end.

        :param by_rows: What its rows have just shown. That misleads if another
            connection has deleted or changed them since.
        """
        return by_rows

    def rest_after(self, seconds: float) -> float:
        """Return how long to leave the database alone after a write of this length."""
        return 0

    @abc.abstractmethod
    def classify(self, error: BaseException) -> Fault:
        """Say what an error of the driver means."""

    def remedy(self, error: BaseException) -> str | None:
        """Return a remedy for a driver's error, if this database has its own."""
        return None

    def server_load(self, connection: sa.Connection) -> ServerLoad:
        return ServerLoad()

    def lag(self, connection: sa.Connection) -> float:
        """Return the worst lag, in seconds, that a ``lag_source`` server knows of.

        :raises UnknownLag: If waiting may help, as when replication is stopped.
        :raises InvalidInput: If the account may not read the lag.
        """
        raise UnknownLag("this database has no replicas")

    def server_time(self, connection: sa.Connection) -> datetime.datetime | None:
        """Return the server's clock in UTC, or None if there is no server."""
        return None

    # The catalogue

    def read_schema(
        self, connection: sa.Connection, only: Collection[str] | None = None
    ) -> Schema:
        """Describe the default schema, and the outside tables that refer into it.

        :param only: The tables that matter. Others may then be left out.
        """
        return self.catalog(connection).read(only)

    def flagged_elsewhere(self, connection: sa.Connection) -> list[str]:
        """Name the tables with a ``deleted`` column in the database's other schemas."""
        return []

    def in_schema(self, url: sa.URL, schema: str) -> sa.URL:
        """Return a URL whose connections have this default schema."""
        raise InvalidInput("--schema is for PostgreSQL; leave it out")

    @abc.abstractmethod
    def database_name(self, connection: sa.Connection) -> str:
        """Return what the database is called, whatever name a URL or proxy gives it."""

    def estimate_rows(self, connection: sa.Connection) -> dict[str, int]:
        """Return the tables' rough sizes, as far as they can be had without a scan."""
        return {}

    def stamped_on_update(self, connection: sa.Connection, table: Table) -> Columns:
        """Return the columns that the server sets to the time of each UPDATE."""
        return ()

    # Expressions

    def exact(self, column: Expression) -> Expression:
        """Return a column in a form whose values come back to it unchanged."""
        return column

    def has_date(self, column: Expression) -> Condition:
        return column.is_not(None)

    def at_or_before(self, column: Expression, moment: datetime.datetime) -> Condition:
        return column <= moment.replace(tzinfo=None)

    def comparable(self, column: Expression, other: Expression) -> Expression:
        """Return a parent's column in a form that can be compared with a child's."""
        return column

    def one_of(self, columns: Sequence[Expression], values: list[Values]) -> Condition:
        """Match the rows that have any of these tuples, in which nothing is NULL."""
        if len(columns) == 1:
            return self.exact(columns[0]).in_([value for (value,) in values])
        return sa.tuple_(*map(self.exact, columns)).in_(values)

    def beyond(self, columns: Sequence[Expression], key: Values) -> Condition:
        """Match the rows that sort after a key."""
        return sa.tuple_(*columns) > self._key_literal(columns, key)

    def up_to(self, columns: Sequence[Expression], key: Values) -> Condition:
        """Match the rows that sort before a key, or with it."""
        return sa.tuple_(*columns) <= self._key_literal(columns, key)

    def _key_literal(self, columns: Sequence[Expression], key: Values) -> Expression:
        types = [self.exact(column).type for column in columns]
        return sa.tuple_(*map(sa.literal, key, types))

    # Statements

    def select_by(self, query: Query, table: Table, by: Columns) -> Query:
        """Make a query find the table's rows through an index on these columns."""
        return query

    def locking(self, query: Query, table: Table, *, skip: bool) -> Query:
        """Make sure that the rows read cannot change before the transaction ends.

        With ``skip``, rows that others have locked may be left out of the result.
        """
        return query

    def guards(self, table: Table, referred: Columns) -> Iterator[Query]:
        """Yield the reads that keep new references out, if a row's lock does not."""
        return iter(())

    def current(self, query: Query) -> Query:
        """Make a query in a writing transaction see all that is committed by now."""
        return query

    def delete(self, table: Table, where: Condition, by: Columns) -> sa.Executable:
        """Delete rows, found through an index on the columns ``by`` if there is one."""
        return sa.delete(table.sql).where(where)

    def delete_at_most(
        self, table: Table, where: Condition, count: int
    ) -> sa.Executable:
        """Delete rows that an index finds, but no more than ``count``."""
        return self.delete_some(table, where, count)

    @abc.abstractmethod
    def delete_some(self, table: Table, where: Condition, count: int) -> sa.Executable:
        """Delete at most ``count`` rows, of a table that need not have a key."""

    @abc.abstractmethod
    def delete_together(
        self, connection: sa.Connection, deletes: Sequence[tuple[Table, Condition]]
    ) -> Iterator[int]:
        """Delete rows that refer to each other, and yield each delete's count.

        The caller has locked them, and has seen that nothing else refers to them.
        """
