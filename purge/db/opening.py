"""Opens a database for a call that needs its rules, and removes nothing."""

import contextlib
import datetime
from collections.abc import Iterator

import sqlalchemy as sa

from purge.db import dialects
from purge.db.batching import Control
from purge.db.conditions import Rules
from purge.db.connection.session import Session
from purge.db.plan import Plan
from purge.profiles.loading import ProfileSource, load_profile
from purge.schema import discovery


@contextlib.contextmanager
def opened(
    engine: sa.Engine,
    profile: ProfileSource | None,
    cutoff: datetime.datetime,
    control: Control,
) -> Iterator[tuple[Session, Rules]]:
    """Yield a session, and the rules of a purge without filters."""
    chosen = None if profile is None else load_profile(profile)
    dialect = dialects.for_url(engine.url)
    with Session(engine, dialect, control.wait) as session:
        graph = discovery.graph_of(session.read(dialect.read_schema), chosen)
        yield session, Rules(Plan(graph), dialect, cutoff)


def with_every_table(rules: Rules) -> Rules:
    """Return the rules of a purge that names the on-request tables too."""
    graph = rules.plan.graph
    names = [n for n in graph.listed if graph.tables[n].flag.readable]
    names = [name for name in names if name not in graph.unsafe]
    return Rules(Plan(graph, names), rules.dialect, rules.cutoff)
