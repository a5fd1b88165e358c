"""Guesses, from names and types, at references that nothing declares."""

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from purge.checker import scope
from purge.schema.graph import Graph, Link
from purge.schema.tables import Table

_KEYS = {"id": ("id", "uuid"), "uuid": ("uuid", "id")}


def likely_links(graph: Graph) -> Iterator[Link]:
    """Yield the unlinked columns that are named after a table which loses rows."""
    purgeable = scope.purgeable(graph)
    linked = {(link.child, name) for link in graph.links for name in link.columns}
    for table in graph.tables.values():
        if scope.is_shadow(table.name) or scope.is_outside(graph, table.name):
            continue
        for column in table.sql.c:
            stem, _, suffix = column.name.lower().rpartition("_")
            if suffix not in _KEYS or (table.name, column.name) in linked:
                continue
            parent = next((n for n in _namesakes(table, stem) if n in graph.tables), "")
            if parent not in purgeable:
                continue
            for key in _KEYS[suffix]:
                if _could_name(column, graph.tables[parent].sql.c.get(key)):
                    yield Link(table.name, (column.name,), parent, (key,))
                    break


def _namesakes(table: Table, stem: str) -> Iterator[str]:
    if stem == "parent":
        yield table.name
    # volumes.volume_id is the row's own name, but volumes.source_volume_id is not.
    if table.name not in _spellings(stem):
        words = stem.split("_")
        for start in range(len(words)):
            yield from _spellings("_".join(words[start:]))


def _spellings(noun: str) -> tuple[str, ...]:
    return f"{noun}s", f"{noun}es", f"{noun.removesuffix('y')}ies", noun


def _could_name(column: sa.Column[Any], key: sa.Column[Any] | None) -> bool:
    return key is not None and any(
        isinstance(column.type, family) and isinstance(key.type, family)
        for family in (sa.Integer, sa.String, sa.Uuid)
    )
