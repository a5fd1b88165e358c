"""Counts each table's rows by state and age, beside the engine's own dry run."""

import contextlib
import datetime
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db import arguments
from purge.db.batching import Control
from purge.db.conditions import Rules, count_of
from purge.db.connection.session import Session
from purge.db.diagnostics import states
from purge.db.diagnostics.status import AGE_LIMITS, BRACKETS, Status, TableStatus
from purge.db.dialects import flagging, sizes
from purge.db.engine import runner
from purge.db.engine.hooks import DeleteHook
from purge.db.scan import KeysetScan
from purge.profiles.definition import VERSION_TABLES
from purge.profiles.loading import ProfileSource
from purge.report import Progress, Report
from purge.schema.policy import DATE_COLUMN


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
    dry_run = runner.run(
        context,
        result.cutoff,
        None,
        [_Counting(result, now, on_progress)],
        engine=engine,
        profile=profile,
        dry_run=True,
        on_progress=on_progress,
    )
    result.profile, result.warnings = dry_run.profile, dry_run.warnings
    result.seconds = dry_run.seconds
    for name, found in dry_run.tables.items():
        table = result.tables[name]
        table.purgeable, table.repairable = found.purged, found.repairable
        table.held, table.held_by = found.held, found.held_by
    return result


class _Counting(runner.Variation):
    """Borrows the dry run's connection and rules, before it starts."""

    def __init__(
        self,
        result: Status,
        now: datetime.datetime,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        self._result = result
        self._limits = [now - datetime.timedelta(days=days) for days in AGE_LIMITS]
        self._control = Control(on_progress=on_progress)

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[DeleteHook]]:
        room = session.read(sizes.table_sizes)
        for name, table in sorted(rules.plan.tables.items()):
            ours = table.sql.schema is None and name not in VERSION_TABLES
            if ours or name in report.tables:
                counted = self._result.tables[name] = self._count(session, rules, name)
                counted.size_bytes = room.get(name)
                counted.skipped = states.why_skipped(rules.plan, name)
        yield ()

    def _count(self, session: Session, rules: Rules, name: str) -> TableStatus:
        rows, dialect = rules.source(name), rules.dialect
        if rows.table.hides_rows:
            return TableStatus()
        by_state = states.conditions(rules, rows)
        figures = [count_of(condition) for condition in by_state.values()]
        if rows.table.can_expire:
            date = rows.sql.c[DATE_COLUMN]
            dated = rules.flagged(rows) & dialect.has_date(date)
            older = (dated & dialect.at_or_before(date, it) for it in self._limits)
            figures.append(sa.func.min(sa.case((dated, dialect.exact(date)))))
            figures += map(count_of, (dated, *older))
        query = sa.select(*figures).select_from(rows.sql)

        total, walk = TableStatus(), KeysetScan(rules, name)
        while window := walk.next(session):
            self._control.tell("counting", name)
            (row,) = session.rows(query.where(window.contains(rules, rows)))
            counts = dict(zip(by_state, row, strict=False))
            part = TableStatus(rows=sum(counts.values()), **counts)
            if rows.table.can_expire:
                oldest, *at_least = row[len(by_state) :]
                part.oldest_deletion = flagging.as_moment(oldest)
                steps = (a - b for a, b in itertools.pairwise([*at_least, 0]))
                part.backlog = dict(zip(BRACKETS, steps, strict=True))
            total.add(part)
        return total
