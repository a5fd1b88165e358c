"""Reads all rows of a database, and tells which of them an earlier reading lost."""

import collections
import contextlib
from collections.abc import Collection, Iterator

import sqlalchemy as sa

from purge.profiles.definition import Profile
from purge.schema.graph import Graph
from purge.schema.tables import Table
from purge.testing import rows
from purge.testing.model import Row, RowId, Rows
from purge.testing.rows import read_graph


def take(engine: sa.Engine, graph: Graph) -> Rows:
    with engine.connect() as connection:
        return {
            name: [
                dict(zip(columns, row, strict=True))
                for row in connection.execute(table.sql.select())
            ]
            for name, table in graph.tables.items()
            for columns in [table.sql.c.keys()]
        }


@contextlib.contextmanager
def rows_restored(engine: sa.Engine) -> Iterator[None]:
    """Afterwards put back the rows of now, such as those that migrations made."""
    graph = read_graph(engine, Profile(name="none", tables=()))
    before = [(name, row) for name, rows in take(engine, graph).items() for row in rows]
    try:
        yield
    finally:
        with engine.begin() as connection:
            rows.replace_rows(connection, graph.tables, before)


def fingerprint(row: Row, columns: Collection[str] | None = None) -> str:
    """Return a row in a form that can be counted, whatever its columns hold."""
    return repr([row[name] for name in (row if columns is None else columns)])


def missing(graph: Graph, before: Rows, after: Rows) -> set[RowId]:
    """Return the rows of ``before`` that ``after`` lacks, changed or not."""
    gone: set[RowId] = set()
    for name, table in graph.tables.items():
        unmatched = dict(enumerate(before[name]))
        candidates = after[name]
        # Equal rows first: without a key, two rows may share an identity.
        for columns in (None, _identity(graph, table)):
            places = collections.defaultdict(list)
            for position, row in unmatched.items():
                places[fingerprint(row, columns)].append(position)
            changed = []
            for row in candidates:
                if found := places[fingerprint(row, columns)]:
                    del unmatched[found.pop()]
                else:
                    changed.append(row)
            candidates = changed
        gone.update(RowId(name, position) for position in unmatched)
    return gone


def describe(table: Table, row: Row) -> str:
    """Name a row by its key, or else by all that it holds."""
    names = table.key or [name for name, value in row.items() if value is not None]
    return "(" + ", ".join(f"{name}={row[name]!r}" for name in names) + ")"


def _identity(graph: Graph, table: Table) -> Collection[str]:
    if table.key:
        return table.key
    links = graph.links_from(table.name)
    movable = {n for link in links if link.reparents for n in link.columns}
    return [column.name for column in table.sql.c if column.name not in movable]
