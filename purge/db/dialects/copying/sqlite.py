"""Copying rows on SQLite, whose five kinds of value all travel as they are."""

import os
import sqlite3
from collections.abc import Iterable, Sequence

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Expression
from purge.db.dialects.copying.base import Copier, Record
from purge.schema.tables import Table

_DUPLICATES = (sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY, sqlite3.SQLITE_CONSTRAINT_UNIQUE)


class SQLiteCopier(Copier):
    backend = "sqlite"
    _transfer_head = "INSERT OR ABORT INTO {table} ({columns})"

    def database(self, connection: sa.Connection) -> str:
        return os.path.basename(super().database(connection))

    def _is_duplicate(self, error: Exception) -> bool:
        return getattr(error, "sqlite_errorcode", None) in _DUPLICATES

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
            connection.execute(self.insert(table, record), record)
