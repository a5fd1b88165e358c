"""Runs one task's cycles, one after another, until the service stops."""

import logging
import threading
import time

from oslo_context.context import RequestContext

from purge.exception import DatabaseError, PurgeError
from purge.service.central import Central
from purge.service.coordination import Coordinator, Share
from purge.service.errors import AlreadyRunning
from purge.service.figures import Figures, Outcome
from purge.service.rpc import CentralClient
from purge.service.tasks import Cycle, Task

LOG = logging.getLogger(__name__)

# The clock may be set while we wait for a time of day.
_LONGEST_NAP = 60


class Schedule:
    def __init__(
        self,
        name: str,
        task: Task,
        central: Central | CentralClient,
        coordinator: Coordinator,
        figures: Figures,
        stopping: threading.Event,
    ) -> None:
        self.name = name
        self._task = task
        self._central = central
        self._coordinator = coordinator
        self._figures = figures
        self._stopping = stopping

    def run(self) -> None:
        while self._wait_until_allowed():
            started = time.monotonic()
            if outcome := self._attempt():
                self._figures.record(self.name, outcome, time.monotonic() - started)
            # Cycles that a long one has crowded out are not made up for.
            due = started + self._task.conf.run_interval
            self._stopping.wait(due - time.monotonic())

    def _wait_until_allowed(self) -> bool:
        """Return whether to go on."""
        told = False
        while not self._stopping.is_set() and (seconds := self._delay()) > 0:
            if not told:
                LOG.info("%s waits %.0f s for its window", self.name, seconds)
                told = True
            self._stopping.wait(min(seconds, _LONGEST_NAP))
        return not self._stopping.is_set()

    def _delay(self) -> float:
        try:
            return float(self._task.seconds_until_allowed())
        except Exception:
            LOG.exception("%s cannot tell whether it may run", self.name)
            return _LONGEST_NAP

    def _attempt(self) -> Outcome | None:
        """Run a cycle. Return None if the work is being done elsewhere."""
        try:
            return self._cycle()
        except AlreadyRunning as error:
            LOG.info("a cycle of %s is skipped: %s", self.name, error)
            return None
        except PurgeError as error:
            # Its message names the cause and the remedy.
            LOG.error("a cycle of %s failed: %s", self.name, error)
            report = error.report if isinstance(error, DatabaseError) else None
            if report and report.total:
                LOG.warning("%d rows were removed before that", report.total)
        except (Exception, SystemExit):
            LOG.exception("a cycle of %s failed", self.name)
        return Outcome(failed=True)

    def _cycle(self) -> Outcome | None:
        # It becomes the thread's context, so its request ID is in each log line.
        context = RequestContext(is_admin=True, roles=["admin"])
        share = self._coordinator.share(self.name)
        if self._task.divisible:
            return self._work(context, share)
        if share.position:
            LOG.debug("another node runs %s", self.name)
            return None
        # While nodes come and go, two may each take themselves for the first.
        with self._coordinator.exclusive(f"{self.name}.cycle"):
            return self._work(context, Share())

    def _work(self, context: RequestContext, share: Share) -> Outcome:
        cycle = Cycle(context, self._central, share, self._stopping.is_set)
        return Outcome(removed=int(self._task.run(cycle) or 0))
