"""Purges the shadow tables."""

import dataclasses
from typing import Any

from purge.db.archive import fitness
from purge.db.archive.expiry import Expiry
from purge.db.engine.run import Run
from purge.db.request import Request, Selection
from purge.exception import InvalidInput
from purge.profiles.definition import Kind, LinkRule, Profile
from purge.report import Report
from purge.schema import ordering
from purge.schema.graph import Graph
from purge.schema.policy import ARCHIVE_DATES
from purge.schema.tables import SHADOW_PREFIX, Hazard


def purge_shadows(
    context: Any, request: Request, *, everything: bool = False
) -> Report:
    """Delete the archived rows that are as old as the request's cutoff.

    :param everything: Whether to delete all archived rows, dated or not.
    """
    run = Run(context, request)
    with run.reporting():
        graph = _shadow_graph(run.open(), everything)
        run.select(
            graph, Selection(dated_by=dict.fromkeys(graph.tables, ARCHIVE_DATES))
        )
        Expiry(
            run.session, run.start(), run.report, graph.links, everything=everything
        ).purge()
    return run.report


def _shadow_graph(graph: Graph, everything: bool) -> Graph:
    """Return the shadow tables, with a link from each part to its owner."""
    shadows = fitness.shadows_of(graph)
    if not shadows:
        raise InvalidInput(
            f"this database has no {SHADOW_PREFIX}<table> tables, so nothing is"
            " archived in it; check the connection"
        )
    # Declared as holding, since no unique key need say which row the owner is.
    links = [
        LinkRule(
            SHADOW_PREFIX + link.child,
            link.columns,
            SHADOW_PREFIX + link.parent,
            link.parent_columns,
            Kind.HOLDS,
        )
        for link in graph.links
        if link.is_part and not everything
    ]
    tables = {
        shadow.name: dataclasses.replace(
            shadow, foreign_keys=(), hazards=[*fitness.hazards(graph, shadow)]
        )
        for shadow in shadows.values()
    }
    # The rows of an owner that is left alone are not read, so its parts stay too.
    edges = [(link.parent, link.child) for link in links]
    for owner in [name for name, table in tables.items() if table.hazards]:
        for name in ordering.reachable([owner], edges).intersection(tables):
            cause = f"it is a part of {owner}, which is left alone"
            tables[name].hazards.append(Hazard(cause, f"mend {owner}"))
    profile = Profile(graph.profile.name, tuple(tables), links=tuple(links))
    return Graph(tables, profile)
