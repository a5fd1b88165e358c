"""Commits one batch at a time for a run: paces it, limits it and records it."""

import threading
from collections.abc import Callable, Sequence

import sqlalchemy as sa

from purge.db.batching import Control
from purge.db.conditions import Rules
from purge.db.connection.session import Conflict, Session, TooLarge
from purge.db.engine.experience import BatchStatistics
from purge.db.engine.hooks import DeleteHook
from purge.db.engine.outcome import Outcome, took_effect
from purge.db.engine.retests import Retests
from purge.db.engine.transaction import DeleteTransaction
from purge.db.gate import BatchLimiter
from purge.report import Report, TableReport


class Batches:
    def __init__(
        self,
        rules: Rules,
        gate: BatchLimiter,
        control: Control,
        report: Report,
        max_rows: int | None,
        sinks: Sequence[DeleteHook] = (),
    ) -> None:
        self.rules = rules
        self.retests = Retests(rules)
        self.control = control
        self.pacer = gate.pacer
        self._gate = gate
        self._report = report
        self._max_rows = max_rows
        self.sinks = sinks
        #: By table. An earlier run may have gained it.
        self.experience: dict[str, BatchStatistics] = {}
        self._own: dict[str, int] = {}
        self._recording = threading.Lock()

    def allowance(self, table: str, wanted: int) -> int:
        """Return how many of the wanted rows ``max_rows`` still lets a table lose."""
        if self._max_rows is None:
            return wanted
        return min(wanted, self._max_rows - self._own.get(table, 0))

    def goes_unread(self, table: str) -> bool:
        """Whether nothing can refer to a table's rows, and no sink takes them."""
        taken = any(table in sink.tables for sink in self.sinks)
        return self.rules.plan.is_leaf(table) and not taken

    def commit(
        self,
        session: Session,
        table: str,
        size: int,
        work: Callable[[DeleteTransaction], None],
    ) -> Outcome:
        """Remove about ``size`` rows in one transaction, or raise Conflict."""
        self._gate.wait(session)
        try:
            outcome = self._write(session, work)
        except TooLarge as error:
            is_smallest = size <= 1 or self.pacer.limit == 1
            self._gate.refused(table, size, error, is_smallest=is_smallest)
            raise
        self.control.tell("purging", table)
        return outcome

    def _write(
        self, session: Session, work: Callable[[DeleteTransaction], None]
    ) -> Outcome:
        attempts: list[DeleteTransaction] = []

        def transaction(connection: sa.Connection) -> Outcome:
            if attempts:
                attempts.pop().settle(committed=False)
            attempts.append(DeleteTransaction(connection, self.retests, self.sinks))
            work(attempts[0])
            return attempts[0].finish()

        def was_committed(connection: sa.Connection, outcome: Outcome) -> bool:
            return took_effect(connection, self.rules, outcome)

        committed = None
        try:
            outcome = session.write(transaction, was_committed)
            committed = True
            self._record(outcome, session.seconds)
            return outcome
        except Conflict:
            committed = False
            raise
        finally:
            for attempt in attempts:
                attempt.settle(committed=committed)

    def _record(self, outcome: Outcome, seconds: float) -> None:
        report = self._report
        with self._recording:
            self._gate.committed(outcome.rows, seconds)
            report.transactions += 1
            report.longest_transaction_seconds = max(
                report.longest_transaction_seconds, seconds
            )
            for table, count in outcome.purged.items():
                report.tables[table].purged += count
            for table, count in (+outcome.reparented).items():
                report.tables.setdefault(table, TableReport()).reparented += count
            for table, count in outcome.own.items():
                self._own[table] = self._own.get(table, 0) + count
