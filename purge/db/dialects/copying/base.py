"""What copying asks of a database, with the answers that most of them share."""

import abc
import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import sqlalchemy as sa
from oslo_db import exception as oslo

from purge.db.dialects.base import Condition, Expression, Query
from purge.db.dialects.copying.transfer import Transfer
from purge.schema.columns import Column
from purge.schema.tables import Table

#: A column's value as it travels. What is none of the others goes as the database's
#: own text for it, since no Python type holds a zero date or keeps a spelling.
Value: TypeAlias = bool | int | float | str | bytes | None
#: A row's values, by column.
Record: TypeAlias = Mapping[str, Value]


class Untouched(sa.types.UserDefinedType[Any]):
    """Leaves values as the driver takes and gives them."""

    cache_ok = True


class Copier(abc.ABC):
    #: The kind of database, as an export names it.
    backend: str
    #: The type in which values are bound.
    carrier: sa.types.TypeEngine[Any] = Untouched()
    #: How an INSERT ... SELECT begins, to do as ``insert`` does.
    _transfer_head = "INSERT INTO {table} ({columns})"
    #: Whether an INSERT ... SELECT locks a table that numbers its rows, while it runs.
    locks_numbered_tables = False

    def database(self, connection: sa.Connection) -> str:
        """Return the database's name, without the server's."""
        return connection.engine.url.database or ""

    def faithful(
        self, connection: sa.Connection
    ) -> contextlib.AbstractContextManager[None]:
        """Within a transaction, let values pass exactly or fail, never be adjusted."""
        return contextlib.nullcontext()

    def require_unicode(self, connection: sa.Connection) -> None:  # noqa: B027
        """Refuse a connection through which not all text can pass."""

    def obstacles(
        self, connection: sa.Connection, pairs: Iterable[tuple[Table, Table]]
    ) -> list[str]:
        """Say what keeps a table's rows from another, beyond their columns' types."""
        return []

    def caseless(self, connection: sa.Connection) -> set[tuple[str, str]]:
        """Return the tables and columns that ignore case and trailing spaces."""
        return set()

    def is_duplicate(self, error: Exception) -> bool:
        """Whether a unique key refused an insert."""
        if isinstance(error, oslo.DBDuplicateEntry):
            return True
        wrapped = getattr(error, "inner_exception", error)
        return self._is_duplicate(getattr(wrapped, "orig", wrapped))

    @abc.abstractmethod
    def _is_duplicate(self, error: Exception) -> bool: ...

    # Expressions

    def readable(self, column: Expression) -> Expression:
        """Return a column in the form in which it is selected as a ``Value``."""
        return sa.type_coerce(self._spelled(column), Untouched()).label(None)

    def _spelled(self, column: Expression) -> Expression:
        return column

    def comparable(self, column: Expression) -> Expression:
        """Return a column in the form in which it is compared with a ``Value``."""
        return sa.type_coerce(column, self.carrier)

    def converted(self, column: Expression, target: Column) -> Expression:
        """Return a column in a form that another, perhaps of a wider type, takes."""
        return column

    @abc.abstractmethod
    def identical(self, one: Expression, other: Expression) -> Condition:
        """Whether two columns hold just the same, whatever their collations forgive."""

    # Statements

    def pinning(self, query: Query) -> Query:
        """Keep the parents that a query finds, where ``insert_together`` would not."""
        return query

    def insert(self, table: Table, names: Iterable[str]) -> sa.Insert:
        """Start an INSERT that stores what it is given, in numbered columns too."""
        return sa.insert(self._bare(table, names))

    def transfer(self, source: Table, target: Table, names: Iterable[str]) -> Transfer:
        """Return what copies these columns from one table into another."""
        values = {n: self.converted(source.sql.c[n], target.columns[n]) for n in names}
        return Transfer(self._transfer_head, target.bare_name, values)

    @abc.abstractmethod
    def insert_together(
        self, connection: sa.Connection, rows: Sequence[tuple[Table, Record]]
    ) -> None:
        """Insert rows that refer to each other. What else they need is there."""

    def raise_counter(  # noqa: B027
        self, connection: sa.Connection, table: Table, column: str, used: int
    ) -> None:
        """See to it that a column which numbers its rows goes on beyond ``used``."""

    def _bare(self, table: Table, names: Iterable[str]) -> sa.TableClause:
        return sa.table(table.bare_name, *(sa.column(n, self.carrier) for n in names))
