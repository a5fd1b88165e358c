"""Says when a run's next transaction may start, and how large it may be."""

from purge.db.batching import Control
from purge.db.connection.session import Session, TooLarge
from purge.db.dialects.base import Dialect
from purge.db.request import Pacer, Pacing
from purge.db.throttle import Throttle
from purge.exception import DatabaseError


class BatchLimiter:
    def __init__(
        self, pacing: Pacing, dialect: Dialect, control: Control, throttle: Throttle
    ) -> None:
        self.pacer = Pacer(pacing)
        self._sleep = pacing.sleep
        self._dialect = dialect
        self._control = control
        self._throttle = throttle
        self._last_seconds: float | None = None

    def wait(self, session: Session) -> None:
        # Before a batch and not after it, so that a stop finds its rows recorded and
        # a run does not end with a sleep.
        if self._last_seconds is not None:
            rest = self._dialect.rest_after(self._last_seconds)
            self._control.wait(max(self._sleep, rest))
        self._throttle.wait(session)

    def committed(self, rows: int, seconds: float) -> None:
        self.pacer.observe(rows, seconds)
        self._last_seconds = seconds

    def refused(
        self, table: str, rows: int, error: TooLarge, *, is_smallest: bool
    ) -> None:
        """Keep to smaller transactions from now on, or fail if there are none."""
        if is_smallest:
            raise DatabaseError(
                f"the server refuses even the smallest transaction on {table}"
                f" ({error}); raise that limit of the server"
            ) from error
        self.pacer.refused(rows)
