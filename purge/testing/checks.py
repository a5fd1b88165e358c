"""The harness's tests, as functions that both the mixin and the plugin call."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator

import sqlalchemy as sa

from purge import checker
from purge.checker.findings import Finding, Rule, Severity
from purge.exception import InvalidInput, PurgeError
from purge.schema.flags import Flag
from purge.testing import databases, origins, rows, snapshots
from purge.testing.project import Project

Check = Callable[[Project, str], None]

_COVERAGE = {Rule.UNLISTED_TABLE, Rule.UNKNOWN_TABLE, Rule.DUPLICATE_TABLE}
_ORDER = {Rule.ORDER, Rule.CYCLE}
_ROWS_AT_EACH_REVISION = 6


class PurgeWarning(UserWarning):
    """The checker gave warnings that the profile does not accept."""


def failure_of(check: Check, project: Project, backend: str) -> str | None:
    """Run a check, and return what its failure says. It may raise SkipTest."""
    try:
        databases.require(backend)
        check(project, backend)
    except (AssertionError, PurgeError) as error:
        return str(error)
    return None


def list_covers_every_table(project: Project, backend: str) -> None:
    if not project.has_profile:
        raise AssertionError(
            "the harness has no profile; save this first one as a module, review it,"
            f" and name it:\n\n{checker.first_profile(project.graph(backend).tables)}"
        )
    _demand_none(project, backend, _COVERAGE)


def children_come_before_parents(project: Project, backend: str) -> None:
    _demand_none(project, backend, _ORDER)


def other_rules_hold(project: Project, backend: str) -> None:
    _demand_none(project, backend, set(Rule) - _COVERAGE - _ORDER)
    found = checker.check(project.graph(backend)).warnings
    if found:
        lines = [line for finding in found for line in finding.lines()]
        warnings.warn("\n".join(["", *lines]), PurgeWarning, stacklevel=1)


def purge_removes_the_right_rows(project: Project, backend: str) -> None:
    name = project.profile.name
    found = project.purge_faults(backend)
    if not found:
        return
    lines = [f"a purge with profile {name} went wrong on {backend}"]
    for fault in found:
        history = project.origins(backend) if fault.table else None
        origin = history.of_table(fault.table) if history and fault.table else None
        spread = _spread(
            project,
            (fault.kind, fault.table),
            lambda other: [(it.kind, it.table) for it in project.purge_faults(other)],
        )
        lines += ["", str(fault), *_notes(origin, spread)]
    raise AssertionError("\n".join(lines))


def purge_works_at_every_revision(project: Project, backend: str) -> None:
    """Operators purge before they upgrade, with the newest profile."""
    if project.alembic is None:
        raise InvalidInput("walking the revisions needs alembic_config; set it")
    project.graph(backend)  # Else a schema with no flag at all would pass.
    name = project.profile.name
    revisions_of: dict[str, list[str]] = {}
    with databases.scratch_database(backend) as scratch, scratch.engine() as engine:
        for revision in project.alembic.walk(engine):
            for fault in _faults_at_a_revision(project, engine):
                revisions_of.setdefault(fault, []).append(origins.describe(revision))
    if not revisions_of:
        return
    failed = {revision for each in revisions_of.values() for revision in each}
    lines = [
        f"profile {name} fails at {len(failed)} of"
        f" {len(project.alembic.revisions)} revisions on {backend}"
    ]
    for fault, (first, *later) in revisions_of.items():
        lines += ["", fault, f"  first at: {first}"]
        lines += [f"  last at: {last}" for last in later[-1:]]
    raise AssertionError("\n".join(lines))


def _faults_at_a_revision(project: Project, engine: sa.Engine) -> Iterator[str]:
    graph = rows.read_graph(engine, project.profile)
    if all(table.flag is Flag.ABSENT for table in graph.tables.values()):
        return  # Nothing is soft-deleted yet.
    # No profile can mend an old schema, so the other rules are for the newest.
    for finding in checker.check(graph).errors:
        if finding.rule is Rule.UNLISTED_TABLE:
            remedy = "list or exempt it; if it was dropped since, set SPANS_RELEASES"
            yield "\n".join(dataclasses.replace(finding, remedy=remedy).lines())
    with snapshots.rows_restored(engine):
        found = project.try_purging(
            engine, rows_per_table=_ROWS_AT_EACH_REVISION, must_purge=False
        )
    yield from map(str, found)


def _demand_none(project: Project, backend: str, rules: Collection[Rule]) -> None:
    name = project.profile.name

    def findings(backend: str) -> list[Finding]:
        return [
            finding
            for finding in checker.check(project.graph(backend)).findings
            if finding.rule in rules
            and (
                finding.severity is Severity.ERROR or project.settings.fail_on_warnings
            )
        ]

    found = findings(backend)
    if not found:
        return
    history = project.origins(backend)
    subjects = ", ".join(dict.fromkeys(finding.table for finding in found))
    lines = [f"profile {name} does not fit the {backend} schema: {subjects}"]
    for finding in found:
        spread = _spread(
            project,
            origins.identity(finding),
            lambda other: list(map(origins.identity, findings(other))),
        )
        origin = history.of_finding(finding) if history else None
        lines += ["", *finding.lines(), *_notes(origin, spread)]
    corrected = checker.corrected_list(project.graph(backend))
    if corrected and not {*_COVERAGE, *_ORDER}.isdisjoint(rules):
        lines += ["", "Paste this into the profile:", "", corrected]
    raise AssertionError("\n".join(lines))


def _spread(
    project: Project, fault: Hashable, faults_on: Callable[[str], Collection[Hashable]]
) -> str:
    """Say on which backends a fault shows."""
    verdicts: dict[str, list[str]] = {"fails on": [], "not on": [], "not tried on": []}
    for backend in project.settings.backends:
        verdict = "not tried on"
        try:
            if databases.absence(backend) is None:
                verdict = "fails on" if fault in faults_on(backend) else "not on"
        except PurgeError:
            pass  # That backend's own tests say why.
        verdicts[verdict].append(backend)
    return "; ".join(f"{how} {', '.join(it)}" for how, it in verdicts.items() if it)


def _notes(origin: str | None, spread: str) -> list[str]:
    return [*([f"  origin: {origin}"] if origin else []), f"  backends: {spread}"]
