"""Commits one batch at a time for a run: paces it, limits it and records it."""

import threading
from collections.abc import Callable, Sequence

import sqlalchemy as sa

from purge.db.control import Control
from purge.db.engine import removal
from purge.db.engine.outcome import Outcome, took_effect
from purge.db.engine.removal import Removal
from purge.db.engine.sinks import Sink
from purge.db.pacing import Pacer, Pacing
from purge.db.rules import Rules
from purge.db.session import Conflict, Session, TooLarge
from purge.db.throttle import Throttle
from purge.exception import DatabaseError
from purge.report import Report, TableReport


class Batches:
    def __init__(
        self,
        rules: Rules,
        pacing: Pacing,
        control: Control,
        throttle: Throttle,
        report: Report,
        max_rows: int | None,
        sinks: Sequence[Sink] = (),
    ) -> None:
        self.rules = rules
        self.control = control
        self.pacer = Pacer(pacing)
        self._sleep = pacing.sleep
        self._throttle = throttle
        self._report = report
        self._max_rows = max_rows
        self.sinks = sinks
        self._own: dict[str, int] = {}
        self._recording = threading.Lock()
        self._last_seconds = 0.0

    def allowance(self, table: str, wanted: int) -> int:
        """Return how many of the wanted rows ``max_rows`` still lets a table lose."""
        if self._max_rows is None:
            return wanted
        return min(wanted, self._max_rows - self._own.get(table, 0))

    def goes_unread(self, table: str) -> bool:
        return removal.goes_unread(self.rules.plan, self.sinks, table)

    def commit(
        self, session: Session, table: str, size: int, work: Callable[[Removal], None]
    ) -> Outcome:
        """Remove about ``size`` rows in one transaction, or raise Conflict."""
        self._rest(session)
        try:
            outcome = self._write(session, work)
        except TooLarge as error:
            if size <= 1 or self.pacer.limit == 1:
                raise DatabaseError(
                    f"the server refuses even the smallest transaction on {table}"
                    f" ({error}); raise that limit of the server"
                ) from error
            self.pacer.refused(size)
            raise
        self.control.tell("purging", table)
        return outcome

    def _write(self, session: Session, work: Callable[[Removal], None]) -> Outcome:
        attempts: list[Removal] = []

        def transaction(connection: sa.Connection) -> Outcome:
            if attempts:
                attempts.pop().settle(committed=False)
            attempts.append(Removal(connection, self.rules, self.sinks))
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

    def _rest(self, session: Session) -> None:
        # Before a batch and not after it, so that a stop finds its rows recorded and
        # a run does not end with a sleep.
        if self._report.transactions:
            rest = self.rules.dialect.rest_after(self._last_seconds)
            self.control.wait(max(self._sleep, rest))
        self._throttle.wait(session)

    def _record(self, outcome: Outcome, seconds: float) -> None:
        report = self._report
        with self._recording:
            self.pacer.observe(outcome.rows, seconds)
            self._last_seconds = seconds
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
