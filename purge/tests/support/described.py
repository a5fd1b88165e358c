"""Tables as the catalog would describe them, for tests that need no database."""

import sqlalchemy as sa

from purge.profiles.definition import Profile
from purge.schema.columns import Column
from purge.schema.graph import Graph
from purge.schema.tables import ForeignKey, Index, Table


def table(name, *parents, key=("id",), hazards=(), **types):
    """Describe a table with a foreign key ``<parent>_id`` to each parent.

    It has the usual flag and date, unless ``types`` gives another type, or None.
    """
    usual = {"id": sa.Integer(), "deleted": sa.Integer(), "deleted_at": sa.DateTime()}
    types = usual | {f"{it}_id": sa.Integer() for it in parents} | types
    columns = {
        column: Column({"name": column, "type": type_, "nullable": True})
        for column, type_ in types.items()
        if type_ is not None
    }
    keys = tuple(ForeignKey(None, (f"{it}_id",), it, ("id",)) for it in parents)
    indexes = (Index(None, key, unique=True),) if key else ()
    return Table(name, columns, keys, indexes, hazards=list(hazards))


def graph(*tables, links=(), **settings):
    """Join tables and a profile that lists them all."""
    schema = {it.name: it for it in tables}
    return Graph(schema, Profile("test", tuple(schema), links=tuple(links), **settings))
