"""What the rules look at: the live schema, its tables, and links that it may lack."""

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from purge.db import dialects, opening
from purge.db.connection.session import Session
from purge.profiles import loading
from purge.schema import ordering
from purge.schema.graph import Graph, Link
from purge.schema.tables import SHADOW_PREFIX, Schema, Table

_KEYS = {"id": ("id", "uuid"), "uuid": ("uuid", "id")}


def read_graph(
    engine: opening.EngineSource, profile: loading.ProfileSource | None = None
) -> Graph:
    """Read the schema as a purge would see it. Nothing is written.

    :param engine: The service's database.
    :param profile: A profile's name, module or path. By default the schema is
        recognised, or else a profile is derived from its foreign keys.
    :returns: The tables and links, with the profile applied.
    :raises InvalidInput: If the profile cannot be loaded, or does not fit the schema.
    :raises DatabaseError: If the database fails.
    """
    chosen = None if profile is None else loading.load_profile(profile)
    engine = opening.engine_of(engine)
    dialect = dialects.for_url(engine.url)
    with Session(engine, dialect) as session:
        schema = session.read(dialect.read_schema)
        graph = opening.graph_of(session, dialect, schema, chosen)
        graph.flagged_elsewhere = session.read(dialect.flagged_elsewhere)
    return graph


def read_schema(engine: sa.Engine) -> Schema:
    dialect = dialects.for_url(engine.url)
    with Session(engine, dialect) as session:
        return session.read(dialect.read_schema)


def is_shadow(name: str) -> bool:
    # By its name alone: a shadow still holds archived rows once its table is dropped.
    return name.startswith(SHADOW_PREFIX)


def is_outside(graph: Graph, name: str) -> bool:
    """Whether a table is another schema's, and so not this profile's to list."""
    return graph.tables[name].sql.schema is not None


def to_be_listed(graph: Graph) -> list[str]:
    """Return the listed tables, then those that a corrected list would add.

    The rules look at both, so that correcting the list brings no new finding.
    """
    return graph.listed + [
        name
        for name in graph.unlisted
        if not is_shadow(name) and not is_outside(graph, name)
    ]


def purgeable(graph: Graph) -> set[str]:
    """Return the tables that can lose rows, on their own account or with others."""
    return graph.losing_rows(to_be_listed(graph))


def orderable_edges(graph: Graph) -> list[ordering.Edge]:
    """Return each child and parent to be listed, but for those within a cycle."""
    edges = dict.fromkeys((link.child, link.parent) for link in graph.links)
    groups = ordering.children_first(to_be_listed(graph), edges)
    group_of = {name: group[0] for group in groups for name in group}
    return [
        (child, parent)
        for child, parent in edges
        if {child, parent} <= group_of.keys() and group_of[child] != group_of[parent]
    ]


def likely_links(graph: Graph) -> Iterator[Link]:
    """Yield the unlinked columns that are named after a table which loses rows."""
    parents = purgeable(graph)
    linked = {(link.child, name) for link in graph.links for name in link.columns}
    for table in graph.tables.values():
        if is_shadow(table.name) or is_outside(graph, table.name):
            continue
        for column in table.sql.c:
            stem, _, suffix = column.name.lower().rpartition("_")
            if suffix not in _KEYS or (table.name, column.name) in linked:
                continue
            parent = next((n for n in _namesakes(table, stem) if n in graph.tables), "")
            if parent not in parents:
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
