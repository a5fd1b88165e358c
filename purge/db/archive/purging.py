"""Purges the shadow tables."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any, Unpack

from purge.db import arguments
from purge.db.archive import fitness
from purge.db.archive.expiry import Expiry
from purge.db.conditions import Rules
from purge.db.connection.session import Session
from purge.db.engine import runner
from purge.db.engine.batches import Batches
from purge.exception import InvalidInput
from purge.profiles.definition import Kind, LinkRule, Profile
from purge.report import Report
from purge.schema import ordering
from purge.schema.graph import Graph
from purge.schema.tables import SHADOW_PREFIX, Hazard


def purge_shadow_rows(
    context: Any,
    age_in_days: float,
    max_rows: int | None = None,
    **options: Unpack[runner.Options],
) -> Report:
    """Delete, for good, the archived rows that are ``age_in_days`` old or more.

    A row is dated by ``deleted_at``, else ``updated_at``, else ``created_at``, and
    stays for as long as its archived owner does.
    """
    return purge_shadows(context, arguments.cutoff(age_in_days), max_rows, **options)


def purge_shadows(
    context: Any,
    cutoff: datetime.datetime | None,
    max_rows: int | None = None,
    **options: Unpack[runner.Options],
) -> Report:
    """Purge up to a moment that has a time zone. None takes all rows, dated or not."""
    if options.get("tables") is not None or options.get("where"):
        raise InvalidInput("shadow tables are purged by date; omit tables and where")
    moment = arguments.cutoff(0) if cutoff is None else cutoff.astimezone(datetime.UTC)
    variation = _ShadowPurge(everything=cutoff is None)
    return runner.run(context, moment, max_rows, [variation], **options)


@dataclasses.dataclass
class _ShadowPurge(runner.Variation):
    everything: bool

    def graph(self, graph: Graph) -> Graph:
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
            if link.kind is Kind.PART and not self.everything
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

    def rules(self, rules: Rules) -> Rules:
        tables = rules.plan.tables
        return rules.dated_by({it: fitness.date_columns(tables[it]) for it in tables})

    def work(
        self,
        sessions: Sequence[Session],
        batches: Batches,
        report: Report,
        limit: int | None,
    ) -> Expiry:
        links = batches.rules.plan.graph.links
        return Expiry(sessions[0], batches, report, links, everything=self.everything)
