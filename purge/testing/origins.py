"""Finds the alembic revision that brought a fault."""

import os
from collections.abc import Hashable

from alembic.script import Script

from purge import checker
from purge.checker.findings import Finding, Rule
from purge.profiles.definition import Profile
from purge.schema.graph import Graph
from purge.testing import databases, rows
from purge.testing.migrations import Alembic

#: These find that something is absent, which it may always have been.
_ABSENCES = (
    Rule.UNKNOWN_TABLE,
    Rule.STALE_LINK,
    Rule.STALE_EXEMPTION,
    Rule.STALE_SETTING,
)


class Origins:
    """Replays the migrations, and notes since when each table and finding is there."""

    def __init__(self, alembic: Alembic, backend: str, profile: Profile) -> None:
        self._first = alembic.revisions[0]
        self._since: dict[Hashable, Script] = {}
        with databases.scratch_database(backend) as scratch, scratch.engine() as engine:
            for revision in alembic.walk(engine):
                present = _contents(rows.read_graph(engine, profile))
                self._since = {it: self._since.get(it, revision) for it in present}

    def of_table(self, table: str) -> str | None:
        revision = self._since.get(table)
        return f"{table} came with {describe(revision)}" if revision else None

    def of_finding(self, finding: Finding) -> str | None:
        revision = self._since.get(identity(finding))
        if revision is None or finding.rule is Rule.DUPLICATE_TABLE:
            return None
        if finding.rule not in _ABSENCES:
            return f"brought by {describe(revision)}"
        if revision is self._first:
            return "no revision has it"
        return f"dropped by {describe(revision)}"


def identity(finding: Finding) -> Hashable:
    """Return what stays the same from backend to backend, unlike the wording."""
    columns = () if finding.rule is Rule.ORDER else finding.columns
    return finding.rule, finding.table, finding.parent, columns


def describe(revision: Script) -> str:
    title = " ".join(revision.doc.split())
    name = os.path.basename(revision.path)
    return f"revision {revision.revision} ({f'{title}; ' if title else ''}{name})"


def _contents(graph: Graph) -> list[Hashable]:
    return [*graph.tables, *map(identity, checker.check(graph).findings)]
