"""Runs one connection's transactions, and commits, retries or cancels them."""

import contextlib
import logging
import random
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import sqlalchemy as sa
from typing_extensions import Self

from purge.db.connection import faults, watchdog
from purge.db.dialects.base import Dialect, Fault
from purge.exception import DatabaseError

LOG = logging.getLogger(__name__)

T = TypeVar("T")

#: How long a database may stay unreachable or locked before the run fails.
PATIENCE_SECONDS = 60.0
_FIRST_WAIT = 0.02
_LONGEST_WAIT = 2.0


class Conflict(Exception):
    """A transaction was rolled back: its rows are locked, or have changed."""


class TooLarge(Conflict):
    """A transaction was rolled back: it exceeded a limit of the server."""


class ReferredTo(Conflict):
    """A transaction was rolled back: a foreign key refused one of its deletes."""


class NotCopied(Conflict):
    """A transaction was rolled back: no true copy of one of its rows can be kept."""

    def __init__(self, reason: str, row: str | None = None) -> None:
        """``reason`` has the cause and the remedy; ``row`` names the row, if known."""
        super().__init__(reason)
        self.row = row


class Session:
    def __init__(
        self,
        engine: sa.Engine,
        dialect: Dialect,
        wait: Callable[[float], None] = time.sleep,
        check: watchdog.Check | None = None,
    ) -> None:
        """``check`` is the run's, if this is the run's own database.

        Elsewhere, a stop cancels only a slow read. A write there belongs with one in
        the run's database, as Nova's API rows do with their instance.
        """
        self._engine = engine
        self._dialect = dialect
        self.wait = wait
        self._check = check
        self._checked_at = time.monotonic()
        self._connection: sa.Connection | None = None
        self._cleanup = contextlib.ExitStack()
        self._seconds_blocked = 0.0
        #: The length of the latest transaction.
        self.seconds = 0.0
        #: Whether the latest write has failed, and yet may have been committed.
        self.is_in_doubt = False

    def __enter__(self) -> Self:
        self._dialect.verify_exists(self._engine.url)
        try:
            self._connect()
        except faults.ERRORS as error:
            self._disconnect()
            failure = faults.explain_connecting(error, self._dialect, self._engine.url)
            raise failure from error
        return self

    def __exit__(self, *exception: object) -> None:
        self._disconnect()

    def read(self, work: Callable[[sa.Connection], T]) -> T:
        """Run a function that only reads, until it succeeds."""
        # Many short reads in a row must not hold up a stop either.
        if self._check and time.monotonic() > self._checked_at + watchdog.GRACE_SECONDS:
            self._checked_at = time.monotonic()
            self._check()

        def attempt() -> T:
            with self._transaction(write=False) as connection:
                return work(connection)

        return self._persevere(attempt)

    def rows(self, query: sa.Executable) -> list[tuple[Any, ...]]:
        """Run a query, and return all its rows."""

        def fetch(connection: sa.Connection) -> list[tuple[Any, ...]]:
            try:
                return [*map(tuple, connection.execute(query).all())]
            except UnicodeDecodeError as error:
                # The driver has stopped halfway through the result.
                connection.invalidate()
                raise DatabaseError(
                    f"a key has bytes that are not text ({error.object[:60]!r});"
                    " correct or delete that row, and run again"
                ) from error

        return self.read(fetch)

    def write(
        self,
        work: Callable[[sa.Connection], T],
        took_effect: Callable[[sa.Connection, T], bool],
    ) -> T:
        """Run a function as one transaction, or raise Conflict with nothing changed.

        If the connection is lost during COMMIT, ``took_effect`` is asked on a new
        one whether the server committed, so that nothing is counted twice or never.
        A stop may cancel the function, but neither the COMMIT nor that question.
        """
        waits = _waits()
        contended, is_own = False, self._check is not None
        while True:
            results: list[T] = []
            self.is_in_doubt = False
            try:
                with self._transaction(write=True, may_cancel=is_own) as connection:
                    id_ = self._dialect.transaction_id(connection)
                    results.append(work(connection))
            except faults.ERRORS as error:
                fault = self._note(error)
                if fault is Fault.DISCONNECTED:
                    if results and self._committed(took_effect, results[0], id_):
                        return results[0]
                elif fault is Fault.CONTENTION and not contended:
                    contended = True
                else:
                    raise self._giving_up(error, fault) from error
                self._back_off(waits, error)
            else:
                self._seconds_blocked = 0
                return results[0]
            finally:
                # The caller may have to read, to count what was committed.
                self._checked_at = time.monotonic()

    def _committed(
        self, took_effect: Callable[[sa.Connection, T], bool], result: T, id_: object
    ) -> bool:
        def ask() -> bool | None:
            with self._transaction(write=True, may_cancel=False) as connection:
                by_rows = took_effect(connection, result)
                return self._dialect.was_committed(connection, id_, by_rows=by_rows)

        self.is_in_doubt = True
        for seconds in _waits():
            if (answer := self._persevere(ask)) is not None:
                self.is_in_doubt = False
                return answer
            self.wait(seconds)
        raise DatabaseError(
            "a COMMIT got no answer, and the server still has its transaction open;"
            " run again once that has ended"
        )

    def _persevere(self, attempt: Callable[[], T]) -> T:
        waits = _waits()
        while True:
            try:
                return attempt()
            except faults.ERRORS as error:
                if self._note(error) not in (Fault.CONTENTION, Fault.DISCONNECTED):
                    raise self._failure(error) from error
                self._back_off(waits, error)

    def _giving_up(self, error: Exception, fault: Fault) -> Exception:
        if fault is Fault.TOO_LARGE:
            return TooLarge(faults.cause(error, self._engine.url))
        if fault in (Fault.CONTENTION, Fault.REFERRED_TO):
            # A locked row is routine, but the run fails if every batch conflicts.
            self._seconds_blocked += 2 * self.seconds + _FIRST_WAIT
            if self._seconds_blocked < PATIENCE_SECONDS:
                kind = ReferredTo if fault is Fault.REFERRED_TO else Conflict
                return kind(faults.cause(error, self._engine.url))
        return self._failure(error)

    def _note(self, error: Exception) -> Fault:
        fault = faults.classify(error, self._dialect)
        level = logging.WARNING if fault is Fault.DISCONNECTED else logging.DEBUG
        LOG.log(level, "rolled back: %s", faults.cause(error, self._engine.url))
        if self._connection is not None and (
            fault is Fault.DISCONNECTED or self._connection.invalidated
        ):
            # SQLAlchemy would reconnect by itself, but without our settings.
            self._connection.invalidate()
            self._disconnect()
        return fault

    def _back_off(self, waits: Iterator[float], error: Exception) -> None:
        seconds = next(waits, None)
        if seconds is None:
            raise self._failure(error) from error
        self.wait(seconds)

    def _failure(self, error: Exception) -> Exception:
        return faults.explain(error, self._dialect, self._engine.url)

    @contextlib.contextmanager
    def _transaction(
        self, *, write: bool, may_cancel: bool = True
    ) -> Iterator[sa.Connection]:
        connection = self._connection or self._connect()
        watch, started = watchdog.Watch(*self._cancelling), time.monotonic()
        try:
            # The watch ends before the COMMIT begins.
            with (
                connection.begin(),
                watchdog.checking(self._check),
                watch if may_cancel else contextlib.nullcontext(),
            ):
                self._dialect.begin(connection, write=write)
                yield connection
        except faults.ERRORS:
            # SQLite keeps a transaction open when it refuses to commit it.
            driver = None if connection.invalidated else connection.connection
            if driver is not None and getattr(driver, "in_transaction", False):
                driver.rollback()
            raise
        finally:
            self.seconds = time.monotonic() - started
            if watch.stop is not None:
                if self._dialect.has_server:
                    # A cancel may be on its way still, or have hit a setting.
                    connection.invalidate()
                    self._disconnect()
                # Even if the ROLLBACK has failed.
                raise watch.stop

    def _connect(self) -> sa.Connection:
        with contextlib.ExitStack() as cleanup:
            connection = cleanup.enter_context(self._engine.connect())
            cleanup.enter_context(self._dialect.session(connection))
            self._cancelling = self._dialect.cancelling(connection)
            self._cleanup = cleanup.pop_all()
        self._connection = connection
        return connection

    def _disconnect(self) -> None:
        self._connection = None
        # If its settings cannot be restored, the connection is broken and is dropped.
        with contextlib.suppress(*faults.ERRORS):
            self._cleanup.close()


def _waits() -> Iterator[float]:
    """Yield ever longer waits, with jitter, until patience runs out."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    seconds = _FIRST_WAIT
    while time.monotonic() < deadline:
        yield seconds * random.uniform(0.5, 1)
        seconds = min(seconds * 2, _LONGEST_WAIT)
