"""Inserts drafted rows in bulk, even where they refer to each other in a ring."""

import collections
import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext import compiler

from purge.schema import ordering
from purge.schema.tables import Schema, Table

Row = dict[str, Any]


def insert_rows(
    connection: sa.Connection, schema: Schema, rows: Iterable[tuple[str, Row]]
) -> None:
    batches: dict[str, dict[frozenset[str], list[Row]]] = collections.defaultdict(dict)
    for table, row in rows:
        batches[table].setdefault(frozenset(row), []).append(row)
    edges = [(t, key.parent) for t in batches for key in schema[t].foreign_keys]
    for group in reversed(ordering.children_first(list(batches), edges)):
        inserts = [(schema[t], batch) for t in group for batch in batches[t].values()]
        if len(group) > 1 or (group[0], group[0]) in edges:
            _insert_ring(connection, inserts)
        else:
            _insert_each(connection, inserts)
    if connection.dialect.name == "postgresql":
        for table in batches:
            _advance_sequences(connection, schema[table])


def replace_rows(
    connection: sa.Connection, schema: Schema, rows: Iterable[tuple[str, Row]]
) -> None:
    """Leave the tables with these rows, as they were once read, and no others."""
    deletes = [table.sql.delete() for table in schema.values()]
    if connection.dialect.name == "postgresql":
        parts = [delete.cte() for delete in deletes]
        connection.execute(sa.select(sa.literal(1)).add_cte(*parts))
    else:
        with _foreign_keys_waived(connection):
            for delete in deletes:
                connection.execute(delete)
    insert_rows(connection, schema, [(t, _writable(schema[t], row)) for t, row in rows])


def _writable(table: Table, row: Row) -> Row:
    return {
        column.name: row[column.name]
        for column in table.sql.c
        if "computed" not in column.info["reflected"]
        # Written to a JSON column, None would turn from NULL into JSON's null.
        and not (row[column.name] is None and column.nullable and _is_json(column))
    }


def _is_json(column: sa.Column[Any]) -> bool:
    return isinstance(column.type, sa.JSON)


def _insert_each(
    connection: sa.Connection, inserts: list[tuple[Table, list[Row]]]
) -> None:
    for table, batch in inserts:
        connection.execute(_insert(table), batch)


def _insert_ring(
    connection: sa.Connection, inserts: list[tuple[Table, list[Row]]]
) -> None:
    if connection.dialect.name == "postgresql":
        # PostgreSQL checks foreign keys at the end of a statement, so make it one.
        parts = [_insert(table).values(batch).cte() for table, batch in inserts]
        connection.execute(sa.select(sa.literal(1)).add_cte(*parts))
    else:
        with _foreign_keys_waived(connection):
            _insert_each(connection, inserts)


@contextlib.contextmanager
def _foreign_keys_waived(connection: sa.Connection) -> Iterator[None]:
    if connection.dialect.name == "sqlite":
        driver: Any = connection.connection.dbapi_connection
        if not driver.in_transaction:
            # The pragma lasts until the transaction ends, so there must be one.
            connection.exec_driver_sql("BEGIN")
        connection.exec_driver_sql("PRAGMA defer_foreign_keys = ON")
        yield
        return
    before = connection.exec_driver_sql("SELECT @@foreign_key_checks").scalar_one()
    connection.exec_driver_sql("SET foreign_key_checks = 0")
    try:
        yield
    finally:
        connection.exec_driver_sql(f"SET foreign_key_checks = {before:d}")


def _advance_sequences(connection: sa.Connection, table: Table) -> None:
    """Keep PostgreSQL from handing out the ids that we have just used."""
    name = connection.dialect.identifier_preparer.format_table(table.sql)
    for column in table.sql.c:
        if column.info["reflected"].get("autoincrement"):
            sequence = sa.func.pg_get_serial_sequence(name, column.name)
            last = sa.func.greatest(sa.func.max(column), sa.func.nextval(sequence))
            connection.execute(sa.select(sa.func.setval(sequence, last)))


def _insert(table: Table) -> sa.Insert:
    identities = (c.info["reflected"].get("identity", {}) for c in table.sql.c)
    if any(identity.get("always") for identity in identities):
        return _InsertOverIdentity(table.sql)
    return sa.insert(table.sql)


class _InsertOverIdentity(sa.Insert):
    """Writes to a column that is GENERATED ALWAYS AS IDENTITY."""

    inherit_cache = True


@compiler.compiles(_InsertOverIdentity)
def _compile(insert: sa.Insert, sql_compiler: Any, **options: Any) -> str:
    text: str = sql_compiler.visit_insert(insert, **options)
    return text.replace(") VALUES (", ") OVERRIDING SYSTEM VALUE VALUES (", 1)
