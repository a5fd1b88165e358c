"""Copying rows on SQLite, whose five kinds of value need no conversion."""

import contextlib
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db.dialects.copying.base import Copier
from purge.db.dialects.copying.values import Raw, Record
from purge.schema.predicates import Condition, Expression
from purge.schema.tables import Table

_BAD_DATA = (sqlite3.IntegrityError, sqlite3.DataError)
# These have no class of their own.
_BAD_DATA_WORDS = ("Could not decode", "malformed JSON", "integer overflow")


class SQLiteCopier(Copier):
    backend = "sqlite"
    _transfer_head = "INSERT OR ABORT INTO {table} ({columns})"

    def database(self, connection: sa.Connection) -> str:
        return os.path.basename(super().database(connection))

    @contextlib.contextmanager
    def reading_raw(self, connection: sa.Connection) -> Iterator[None]:
        driver: Any = connection.connection.dbapi_connection
        usual, driver.text_factory = driver.text_factory, _decoded
        try:
            yield
        finally:
            driver.text_factory = usual

    def _is_duplicate(self, error: BaseException) -> bool:
        return str(error).startswith("UNIQUE constraint failed")

    def _is_bad_data(self, error: BaseException) -> bool:
        return isinstance(error, _BAD_DATA) or str(error).startswith(_BAD_DATA_WORDS)

    def readable(self, column: Expression) -> Expression:
        # The driver's error for text that is not UTF-8 quotes this label.
        return sa.type_coerce(column, self.bind_type).label(column.name)

    def _raw(self, stored: bytes | int, column: Expression) -> Expression:
        return sa.cast(sa.literal(stored, self.bind_type), sa.Text)

    def identical(self, one: Expression, other: Expression) -> Condition:
        same_kind = sa.func.typeof(one) == sa.func.typeof(other)
        return same_kind & sa.type_coerce(one, sa.String).collate("BINARY").is_(other)

    def insert(self, table: Table, names: Iterable[str]) -> sa.Insert:
        # A table may be declared to REPLACE or IGNORE on a conflict.
        return super().insert(table, names).prefix_with("OR ABORT")

    def insert_together(
        self, connection: sa.Connection, rows: Sequence[tuple[Table, Record]]
    ) -> None:
        # For callers who switch foreign keys on. It lasts until the transaction ends.
        connection.exec_driver_sql("PRAGMA defer_foreign_keys = ON")
        for table, record in rows:
            self.insert_rows(connection, table, [record])


def _decoded(data: bytes) -> str | Raw:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return Raw(data)
