"""Decides between batches whether a run goes on, and tells the caller how it goes."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from purge.exception import DatabaseError
from purge.report import BaseReport, Progress

_POLL_SECONDS = 0.05


class Stopped(Exception):
    """The run ends here, between two transactions."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


class Control:
    def __init__(
        self,
        report: BaseReport | None = None,
        max_runtime: float | None = None,
        should_stop: Callable[[], bool] | None = None,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> None:
        self._report = report or BaseReport()
        self._is_dry = getattr(report, "dry_run", False)
        self._started = time.monotonic()
        self._max_runtime = max_runtime
        self._should_stop = should_stop
        self._on_progress = on_progress
        self._aborted = False
        self._telling = threading.Lock()
        #: The share of the run that is done.
        self.done = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """See to it that the caller gets the report, however the run ends."""
        try:
            yield
        except Stopped as stop:
            self._report.stopped = stop.reason
        except DatabaseError as error:
            self._report.stopped, error.report = "error", self._report
            raise
        finally:
            self._report.seconds = self.elapsed

    def abort(self) -> None:
        """Stop the other workers, since one has failed."""
        self._aborted = True

    def checkpoint(self) -> None:
        if self._should_stop is not None and self._should_stop():
            raise Stopped("requested")
        if self._max_runtime is not None and self.elapsed >= self._max_runtime:
            raise Stopped("max_runtime")
        if self._aborted:
            raise Stopped("error")

    def wait(self, seconds: float) -> None:
        """Sleep, but no longer than it takes to notice a stop."""
        until = time.monotonic() + seconds
        self.checkpoint()
        while (left := until - time.monotonic()) > 0:
            time.sleep(min(left, _POLL_SECONDS))
            self.checkpoint()

    def pause(self, reason: str, seconds: float) -> None:
        self.tell("paused", reason)
        self._report.paused_seconds += seconds
        self.wait(seconds)

    def tell(self, activity: str, detail: str) -> None:
        if self._on_progress is not None:
            with self._telling:
                rows = 0 if self._is_dry else self._report.total
                self._on_progress(Progress(activity, detail, rows, self.done))
