"""Copying rows on PostgreSQL, where each type can be written as text and read back."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from purge.db.dialects.base import Condition, Expression
from purge.db.dialects.copying.base import Copier, Record, Untouched, Value
from purge.schema.columns import Column
from purge.schema.tables import Table

# One spelling for each value, whatever the account's defaults. Local to a transaction.
_SETTINGS = {
    "TimeZone": "UTC",
    "DateStyle": "ISO, YMD",
    "IntervalStyle": "postgres",
    "extra_float_digits": "3",
    "bytea_output": "hex",
}

_RAISE_SEQUENCE = sa.text(
    "SELECT setval(s.seqrelid, greatest(:used, nextval(s.seqrelid))) FROM pg_sequence s"
    " WHERE s.seqrelid = CAST(pg_get_serial_sequence(quote_ident(:table), :column)"
    " AS regclass) AND s.seqincrement > 0 AND :used BETWEEN s.seqstart AND s.seqmax"
    " AND CASE WHEN has_sequence_privilege(s.seqrelid, 'UPDATE')"
    " AND has_sequence_privilege(s.seqrelid, 'SELECT, USAGE')"
    " THEN coalesce(pg_sequence_last_value(s.seqrelid) < :used, true) END"
).bindparams(sa.bindparam("used", type_=sa.BigInteger))


class _Text(sa.types.UserDefinedType[Any]):
    """Binds each value as text of no type, which the server reads as its column's."""

    cache_ok = True

    def bind_processor(self, dialect: sa.Dialect) -> Any:
        return _as_text


def _as_text(value: Value) -> str | None:
    if isinstance(value, bytes):
        return "\\x" + value.hex()
    if isinstance(value, bool):
        return str(int(value))
    return None if value is None else str(value)


class _Insert(sa.Insert):
    inherit_cache = True


@compiles(_Insert)
def _compile_insert(insert: _Insert, compiler: SQLCompiler, **kw: Any) -> str:
    # Without this clause, a column GENERATED ALWAYS AS IDENTITY takes no value.
    columns = f"({', '.join(compiler.preparer.quote(c.name) for c in insert.table.c)})"
    text: str = compiler.visit_insert(insert, **kw)
    return text.replace(columns, f"{columns} OVERRIDING SYSTEM VALUE", 1)


class PostgreSQLCopier(Copier):
    backend = "postgresql"
    carrier = _Text()
    _transfer_head = "INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE"

    @contextlib.contextmanager
    def faithful(self, connection: sa.Connection) -> Iterator[None]:
        calls = (sa.func.set_config(*setting, True) for setting in _SETTINGS.items())
        connection.execute(sa.select(*calls))
        yield

    def _is_duplicate(self, error: Exception) -> bool:
        code = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
        return code in ("23505", "23P01")

    def readable(self, column: Expression) -> Expression:
        if isinstance(column.type, sa.LargeBinary):
            return column.label(None)
        if not isinstance(column.type, sa.Integer | sa.Boolean):
            column = sa.cast(column, sa.Text)
        return sa.type_coerce(column, Untouched()).label(None)

    def converted(self, column: Expression, target: Column) -> Expression:
        ours, theirs = column.type, target.type
        if isinstance(ours, sa.Boolean) and not isinstance(theirs, sa.Boolean):
            return self.converted(sa.cast(column, sa.Integer), target)
        if isinstance(theirs, sa.Enum) and getattr(ours, "name", None) != theirs.name:
            # Two enums with the same labels are still two types.
            return sa.cast(sa.cast(column, sa.Text), theirs)
        if isinstance(theirs, sa.String) and not isinstance(theirs, sa.Enum):
            is_text = isinstance(ours, sa.String) and not isinstance(ours, sa.Enum)
            return column if is_text else sa.cast(column, sa.Text)
        return column

    def identical(self, one: Expression, other: Expression) -> Condition:
        ours, theirs = (sa.cast(it, sa.Text).collate("C") for it in (one, other))
        return ours.is_not_distinct_from(theirs)

    def insert(self, table: Table, names: Iterable[str]) -> sa.Insert:
        return _Insert(self._bare(table, names))

    def insert_together(
        self, connection: sa.Connection, rows: Sequence[tuple[Table, Record]]
    ) -> None:
        # Foreign keys are checked at the end of a statement, so one must do it all.
        alike: dict[tuple[Table, tuple[str, ...]], list[Record]] = {}
        for table, record in rows:
            alike.setdefault((table, tuple(record)), []).append(record)
        inserts = (
            self.insert(table, names).values(list(map(self._bound, records))).cte()
            for (table, names), records in alike.items()
        )
        connection.execute(sa.select(sa.null()).add_cte(*inserts))

    def _bound(self, record: Record) -> dict[str, Expression]:
        return {
            name: sa.null() if value is None else sa.literal(value, self.carrier)
            for name, value in record.items()
        }

    def raise_counter(
        self, connection: sa.Connection, table: Table, column: str, used: int
    ) -> None:
        names = {"table": table.sql.name, "column": column}
        connection.execute(_RAISE_SEQUENCE, {**names, "used": used})
