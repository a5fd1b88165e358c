"""Flags the live parts that hold an expired owner, batch by batch."""

import collections
import datetime
import logging
from collections.abc import Callable, Iterator
from typing import Any

import sqlalchemy as sa

from purge.db import arguments, opening
from purge.db.batching import BatchLimiter, Control
from purge.db.conditions import Scope
from purge.db.connection import faults
from purge.db.connection.session import Conflict, Session, TooLarge
from purge.db.dialects import flagging
from purge.db.dialects.base import Query, Values
from purge.db.request import Pacing
from purge.db.scan import KeysetScan
from purge.db.soft_delete import ancestry
from purge.db.soft_delete.repair_report import RepairReport, TableRepair
from purge.db.throttle import Throttle
from purge.profiles.loading import ProfileSource
from purge.report import Progress
from purge.schema import discovery

LOG = logging.getLogger(__name__)

#: The most keys that are in memory at once.
_PAGE = 10_000
_KEYS_SHOWN = 10

#: Rows by their identities, each with its number of copies: 1 if there is a key.
_Batch = dict[Values, int]


def repair(
    context: Any,
    age_in_days: float = 30,
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    dry_run: bool = False,
    should_stop: Callable[[], bool] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    **pacing_options: Any,
) -> RepairReport:
    """Flag, with the owner's date, the live parts that hold an expired owner.

    It commits batch by batch, and takes the pacing keywords of a purge.

    :raises DatabaseError: if the database failed; its ``report`` has what was done.
    """
    engine = opening.engine_for(context, engine)
    report = RepairReport(arguments.cutoff(age_in_days), dry_run)
    pacing = Pacing(**pacing_options)
    control = Control(report, pacing.max_runtime, should_stop, on_progress)
    with (
        control.reporting(),
        opening.opened(engine, profile, report.cutoff, control) as (session, scope),
        Throttle(pacing, scope.dialect, control) as throttle,
    ):
        scope = opening.with_every_table(scope)
        gate = BatchLimiter(pacing, scope.dialect, control, throttle)
        _Repair(session, scope, control, gate, report).run()
    return report


class _Clash(Exception):
    """A transaction was rolled back: a unique key refused one of its flags."""


class _Repair:
    def __init__(
        self,
        session: Session,
        scope: Scope,
        control: Control,
        gate: BatchLimiter,
        report: RepairReport,
    ) -> None:
        self._session = session
        self._scope = scope
        self._control = control
        self._gate = gate
        self._sizer = gate.sizer
        self._report = report

    def run(self) -> None:
        scope, report = self._scope, self._report
        report.profile = scope.plan.graph.profile.name
        graph = scope.plan.graph
        for warning in (
            *discovery.warnings_for(graph),
            *discovery.unsafe_warnings(graph),
        ):
            LOG.warning("%s", warning)
            report.warnings.append(warning)
        # Owners first, which shortens the climb from their parts.
        report.tables = {
            name: TableRepair()
            for group in reversed(scope.plan.groups)
            for name in group
            if scope.plan.policies[name].is_readable
            and not all(k.never_flagged for k in ancestry.owner_links(scope, name))
        }
        for done, name in enumerate(report.tables):
            self._control.done = done / len(report.tables)
            self._sizer.restart()
            self._mend_table(name)
        report.complete = not any(t.busy or t.clashes for t in report.tables.values())

    def _mend_table(self, table: str) -> None:
        scope, rows = self._scope, self._scope.table(table)
        names = scope.plan.identity(table)
        query = (
            sa.select(*rows.exact(names), sa.func.count())
            .where(ancestry.suspect(scope, rows))
            .group_by(*rows.columns(names))
            .order_by(*rows.columns(names))
            .limit(_PAGE)
        )
        walk = KeysetScan(scope.table(table))
        while window := walk.next(self._session, _PAGE):
            self._mend_window(table, query.where(window.contains(rows)))

    def _mend_window(self, table: str, query: Query) -> None:
        """A table without a key is one window, and may take several pages."""
        passed = 0
        while True:
            self._control.checkpoint()
            self._control.tell("examining", table)
            page = self._session.rows(query.offset(passed or None))
            flagged = sum(self._take(table, batch) for batch in self._batches(page))
            if len(page) < _PAGE:
                return
            passed += len(page) - flagged

    def _batches(self, page: list[Values]) -> Iterator[_Batch]:
        batch: _Batch = {}
        size = 0
        for row in page:
            if batch and size + row[-1] > self._sizer.size:
                yield batch
                batch, size = {}, 0
            batch[row[:-1]] = row[-1]
            size += row[-1]
        if batch:
            yield batch

    def _take(self, table: str, suspects: _Batch) -> int:
        """Sort out the rows that are due, without a lock, and see to those."""
        self._control.checkpoint()
        due = self._session.read(
            lambda c: ancestry.dates_due(c, self._scope, table, [*suspects], lock=False)
        )
        batch = {identity: suspects[identity] for identity in due}
        if batch and not self._report.dry_run:
            return self._mend(table, batch)
        self._report.tables[table].flagged += sum(batch.values())
        return 0

    def _mend(self, table: str, batch: _Batch) -> int:
        """Flag a batch, by halves if need be. Return how many entries were flagged."""
        try:
            return self._commit(table, batch)
        except (Conflict, _Clash) as refusal:
            if isinstance(refusal, TooLarge):
                size = sum(batch.values())
                self._gate.refused(table, size, refusal, is_smallest=len(batch) == 1)
            elif len(batch) == 1:
                self._leave(table, batch, clash=isinstance(refusal, _Clash))
                return 0
        entries, middle = list(batch.items()), len(batch) // 2
        halves = entries[:middle], entries[middle:]
        return sum(self._mend(table, dict(half)) for half in halves)

    def _commit(self, table: str, batch: _Batch) -> int:
        self._gate.wait(self._session)
        flagged, rows = self._session.write(
            lambda connection: self._flag(connection, table, batch),
            lambda connection, result: self._took_effect(connection, table, result[0]),
        )
        self._gate.committed(sum(batch.values()), self._session.seconds)
        self._report.transactions += 1
        self._report.tables[table].flagged += rows
        self._control.tell("repairing", table)
        return len(flagged)

    def _flag(
        self, connection: sa.Connection, table: str, batch: _Batch
    ) -> tuple[list[Values], int]:
        scope, rows = self._scope, self._scope.table(table)
        due = ancestry.dates_due(connection, scope, table, [*batch], lock=True)
        by_date: dict[datetime.datetime, list[Values]] = collections.defaultdict(list)
        for identity, date in due.items():
            by_date[date].append(identity)
        update = sa.update(rows.table.sql).where(ancestry.flaggable(scope, rows))
        count = 0
        try:
            for date, identities in by_date.items():
                values = rows.policy.deleted_values(connection, date)
                for found in rows.with_ids(identities):
                    statement = update.where(found).values(values)
                    count += connection.execute(statement).rowcount
        except faults.ERRORS as error:
            if flagging.is_duplicate(error):
                raise _Clash from error
            raise
        return list(due), count

    def _took_effect(
        self, connection: sa.Connection, table: str, flagged: list[Values]
    ) -> bool:
        # Locking waits for a commit that is still on its way.
        return not ancestry.dates_due(
            connection, self._scope, table, flagged, lock=True
        )

    def _leave(self, table: str, batch: _Batch, *, clash: bool) -> None:
        ((identity, copies),) = batch.items()
        result = self._report.tables[table]
        if clash:
            result.clashes += copies
        else:
            result.busy += copies
        shown = result.clash_keys if clash else result.busy_keys
        if len(shown) < _KEYS_SHOWN:
            names = self._scope.plan.identity(table)
            shown.append(dict(zip(names, map(str, identity), strict=True)))
