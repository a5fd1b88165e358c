"""Counts each table's rows by state and age, beside the engine's own dry run."""

import datetime
import itertools
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from purge.db import arguments
from purge.db.batching import Control
from purge.db.conditions import Scope
from purge.db.connection.session import Session
from purge.db.diagnostics import states
from purge.db.diagnostics.status import AGE_LIMITS, BRACKETS, Status, TableStatus
from purge.db.dialects import sizes
from purge.db.engine.run import Run
from purge.db.request import Request
from purge.db.scan import KeysetScan
from purge.profiles.definition import VERSION_TABLES
from purge.profiles.loading import ProfileSource
from purge.report import Progress, Report
from purge.schema.columns import as_moment
from purge.schema.predicates import count_of


def status(
    context: Any,
    age_in_days: float = 30,
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Status:
    """Return each table's rows by state and age, and what a purge would do to them.

    It only reads, a range of keys at a time.
    """
    result = Status(arguments.cutoff(age_in_days))
    now = result.cutoff + datetime.timedelta(days=float(age_in_days))
    run = Run(
        context,
        Request(
            result.cutoff, None, engine, profile, dry_run=True, on_progress=on_progress
        ),
    )
    with run.reporting():
        run.select(run.open())
        _Counting(result, now, run.control).count_tables(
            run.session, run.scope, run.report
        )
        run.delete()
    dry_run = run.report
    result.profile, result.warnings = dry_run.profile, dry_run.warnings
    result.seconds = dry_run.seconds
    for name, found in dry_run.tables.items():
        table = result.tables[name]
        table.purgeable, table.repairable = found.purged, found.repairable
        table.held, table.held_by = found.held, found.held_by
    return result


class _Counting:
    def __init__(
        self,
        result: Status,
        now: datetime.datetime,
        control: Control,
    ) -> None:
        self._result = result
        self._limits = [now - datetime.timedelta(days=days) for days in AGE_LIMITS]
        self._control = control

    def count_tables(self, session: Session, scope: Scope, report: Report) -> None:
        room = session.read(sizes.table_sizes)
        for name, table in sorted(scope.plan.tables.items()):
            ours = table.sql.schema is None and name not in VERSION_TABLES
            if ours or name in report.tables:
                counted = self._result.tables[name] = self._count(session, scope, name)
                counted.size_bytes = room.get(name)
                counted.skipped = states.why_skipped(scope.plan, name)

    def _count(self, session: Session, scope: Scope, name: str) -> TableStatus:
        rows, dialect = scope.table(name), scope.dialect
        if rows.table.hides_rows:
            return TableStatus()
        by_state = states.conditions(scope, rows)
        figures = [count_of(condition) for condition in by_state.values()]
        if rows.policy.can_expire:
            date = rows.policy.date(rows)
            dated = rows.policy.is_deleted(rows) & dialect.has_date(date)
            older = (dated & dialect.at_or_before(date, it) for it in self._limits)
            figures.append(sa.func.min(sa.case((dated, dialect.exact(date)))))
            figures += map(count_of, (dated, *older))
        query = sa.select(*figures).select_from(rows.sql)

        total, walk = TableStatus(), KeysetScan(scope.table(name))
        while window := walk.next(session):
            self._control.tell("counting", name)
            (row,) = session.rows(query.where(window.contains(rows)))
            counts = dict(zip(by_state, row, strict=False))
            part = TableStatus(rows=sum(counts.values()), **counts)
            if rows.policy.can_expire:
                oldest, *at_least = row[len(by_state) :]
                part.oldest_deletion = as_moment(oldest)
                steps = (a - b for a, b in itertools.pairwise([*at_least, 0]))
                part.backlog = dict(zip(BRACKETS, steps, strict=True))
            total.add(part)
        return total
