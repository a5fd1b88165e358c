"""One run, from the plan to the report.

The sweep removes what is plainly free. The survey then reads what is left into a
ledger, whose verdict the drain carries out. A dry run is the survey alone.
"""

import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

from purge.db import tempstore
from purge.db.connection.session import Session
from purge.db.engine import emptiness, tally, verdict
from purge.db.engine.batches import Batches
from purge.db.engine.collector import Collector
from purge.db.engine.fast_path import FastPath
from purge.db.engine.ordered_delete import OrderedDelete
from purge.db.engine.row_graph import RowGraph
from purge.db.scan import KeysetScan
from purge.report import Report

#: How long to wait before each further try at rows that were in use.
_WAITS_FOR_BUSY_ROWS = (0.2, 1.0)
_FORESEEN_AT_ONCE = 1000


class Run:
    def __init__(
        self,
        sessions: Sequence[Session],
        batches: Batches,
        report: Report,
        max_rows: int | None,
    ) -> None:
        self._sessions = sessions
        self._session = sessions[0]
        self._batches = batches
        self._rules = batches.rules
        self._plan = batches.rules.plan
        self._control = batches.control
        self._report = report
        self._max_rows = max_rows
        self._drained = False
        empty = batches.retests.vacancies.tables = self._empty_tables()
        self._sweeps = [
            FastPath(batches, name, empty)
            for name in self._plan.sweep_order()
            if name not in empty
        ]

    def purge(self) -> None:
        try:
            self._purge()
        finally:
            self._report.unfinished = list(self._unfinished())

    def _unfinished(self) -> Iterator[str]:
        for sweep in () if self._report.complete else self._sweeps:
            table = self._report.tables[sweep.table]
            judged = sweep.swept and (self._drained or not sweep.leftovers)
            if table.busy or table.limited or not judged:
                yield sweep.table

    def _purge(self) -> None:
        self._sweep_all(FastPath.purge)
        waits = iter(_WAITS_FOR_BUSY_ROWS)
        tables = self._report.tables.values()
        while True:
            self._drain()
            self._drained = True
            unfinished = [sweep for sweep in self._sweeps if not sweep.walk.finished]
            if any(table.busy for table in tables) and (wait := next(waits, None)):
                self._control.wait(wait)
            elif unfinished and not any(table.limited for table in tables):
                # A limit was reached, but so far with nothing to show that more remain.
                for sweep in unfinished:
                    sweep.look_ahead(self._session)
            else:
                break
        for sweep in self._sweeps:
            self._recount_undated(sweep)
        self._report.complete = not any(t.busy or t.limited for t in tables)

    def dry_run(self) -> None:
        self._sweep_all(FastPath.count)
        foreseen = {name for sink in self._batches.sinks for name in sink.foresees}
        counted = frozenset(
            name
            for name in self._plan.selected.keys() - foreseen
            if self._max_rows is None and self._plan.is_leaf(name)
        )
        for sweep in self._sweeps:
            if sweep.table in counted:
                self._report.tables[sweep.table].purged = sweep.tally.own
                sweep.leftovers = sweep.tally.expired > sweep.tally.own
        with self._surveyed(counted) as (ledger, survey):
            self._foresee(ledger, survey)
            verdict.record_dry_run(ledger, self._plan, self._report, self._max_rows)
        self._report.upper_bound = self._max_rows is not None
        self._report.complete = not any(t.limited for t in self._report.tables.values())

    def _foresee(self, ledger: RowGraph, survey: Collector) -> None:
        for sink in self._batches.sinks:
            for facts in map(survey.facts, sorted(sink.foresees)):
                for nodes in ledger.going(facts.rows.name, _FORESEEN_AT_ONCE):
                    ids = [facts.identity_of(node.row) for node in nodes]
                    for where in self._rules.identified(facts.rows, ids):
                        sink.foresee(facts.rows.table, where)

    def _sweep_all(self, work: Callable[[FastPath, Session], Iterator[None]]) -> None:
        sizes = self._session.read(self._rules.dialect.estimate_rows)
        shares = self._shares(sizes)
        done = 0.0
        for sweep in self._sweeps:
            share, size = shares[sweep.table], max(1, sizes.get(sweep.table, 0))

            def walk(
                session: Session,
                s: FastPath = sweep,
                start: float = done,
                share: float = share,
                size: int = size,
            ) -> None:
                for _ in work(s, session):
                    self._control.done = start + share * min(
                        1, s.walk.rows_passed / size
                    )
                    self._control.tell(
                        "examining" if self._report.dry_run else "purging", s.table
                    )

            self._batches.pacer.restart(scans=sweep.scans)
            with self._recording(sweep):
                self._in_parallel(walk)
            sweep.swept = True
            done += share

    def _empty_tables(self) -> set[str]:
        plan = self._plan
        children = (k.child for name in plan.purgeable for k in plan.links_to(name))
        names = sorted({*plan.selected, *children})
        return emptiness.empty_among(self._session, map(plan.tables.__getitem__, names))

    def _shares(self, sizes: dict[str, int]) -> dict[str, float]:
        """Return each table's share of the work, with a whole owner's parts in its."""
        work = {sweep.table: 1 for sweep in self._sweeps}
        for name, size in sizes.items():
            owners = self._plan.whole_owners(name) & work.keys()
            if owners or name in work:
                work[min(owners, default=name)] += size
        return {name: size / sum(work.values()) for name, size in work.items()}

    @contextlib.contextmanager
    def _recording(self, sweep: FastPath) -> Iterator[None]:
        table, started = self._report.tables[sweep.table], time.monotonic()
        try:
            yield
        finally:
            table.seconds += time.monotonic() - started
            table.undated, table.kept = sweep.tally.undated, sweep.tally.kept

    def _in_parallel(self, work: Callable[[Session], None]) -> None:
        if len(self._sessions) == 1:
            work(self._session)
            return
        with concurrent.futures.ThreadPoolExecutor(len(self._sessions)) as pool:
            futures = [pool.submit(work, session) for session in self._sessions]
            try:
                for future in concurrent.futures.as_completed(futures):
                    future.result()
            except BaseException:
                self._control.abort()
                raise

    def _drain(self) -> None:
        if any(sweep.leftovers for sweep in self._sweeps):
            self._control.checkpoint()
            with self._surveyed() as (ledger, survey):
                drain = OrderedDelete(
                    self._session, self._batches, ledger, survey.facts
                )
                drain.run()
                drain.record_left(self._report)

    @contextlib.contextmanager
    def _surveyed(
        self, counted: frozenset[str] = frozenset()
    ) -> Iterator[tuple[RowGraph, Collector]]:
        with tempstore.guarded(), contextlib.closing(RowGraph()) as ledger:
            survey = Collector(
                self._session, self._rules, self._control, ledger, counted
            )
            for sweep in self._sweeps:
                if sweep.leftovers:
                    survey.add_expired(sweep.table, sweep.walk.position)
            survey.add_referrers()
            ledger.solve()
            verdict.record_held(ledger, self._plan, self._report)
            yield ledger, survey

    def _recount_undated(self, sweep: FastPath) -> None:
        """Undated rows that were counted may since have gone with their owners."""
        links = self._plan.graph.links_from(sweep.table)
        if not sweep.tally.undated or not any(map(self._plan.can_carry, links)):
            return
        walk, undated = KeysetScan(self._rules, sweep.table, sweep.walk.position), 0
        counter = tally.Counter(self._rules, sweep.table)
        while window := walk.next(self._session):
            self._control.checkpoint()
            undated += counter.count(self._session, window).undated
        self._report.tables[sweep.table].undated = undated
