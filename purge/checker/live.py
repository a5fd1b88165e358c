"""Reads what the rules need from a live database. It writes nothing."""

import sqlalchemy as sa

from purge.db import dialects
from purge.db.connection.session import Session
from purge.profiles import loading
from purge.schema import discovery
from purge.schema.graph import Graph


def read_graph(
    engine: sa.Engine, profile: loading.ProfileSource | None = None
) -> Graph:
    """Return the schema as a purge would see it, or raise what a purge would."""
    chosen = None if profile is None else loading.load_profile(profile)
    dialect = dialects.for_url(engine.url)
    with Session(engine, dialect) as session:
        return discovery.graph_of(session.read(dialect.read_schema), chosen)
