"""One process of the service: its central, and a thread for each task."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from oslo_service import service, systemd

from purge.service import rpc
from purge.service.central import Central
from purge.service.coordination import Coordinator
from purge.service.figures import Figures
from purge.service.schedule import Schedule
from purge.service.tasks import Task

LOG = logging.getLogger(__name__)

#: How long a stopping node waits on another process, which may be down.
_PATIENCE_SECONDS = 5
_POLL_SECONDS = 0.05


class Node(service.ServiceBase):  # type: ignore[misc, unused-ignore]
    def __init__(
        self,
        tasks: Mapping[str, Task],
        central: Central,
        coordinator: Coordinator,
        figures: Figures,
        stopping: threading.Event,
        transport: Any,
        topic: str,
    ) -> None:
        """Without a transport, tasks call the central of their own process."""
        self._central = central
        self._coordinator = coordinator
        self._stopping = stopping
        self._topic = topic
        self._transport = transport
        self._client = rpc.CentralClient(transport, topic) if transport else None
        self._server: Any = None
        self._schedules = [
            Schedule(
                name, task, self._client or central, coordinator, figures, stopping
            )
            for name, task in tasks.items()
        ]
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        LOG.info("started, with %s", ", ".join(it.name for it in self._schedules))
        # In a thread, since it lasts as long as the broker is down.
        _in_thread(self._open)
        # Before oslo.service 4.9 the launcher does not.
        systemd.notify_once()

    def wait(self) -> None:
        # Python runs signal handlers in this thread alone, and only when it wakes.
        while not self._stopping.is_set():
            time.sleep(_POLL_SECONDS * 10)

    def stop(self) -> None:
        LOG.info("stopping after the batch in progress")
        self._stopping.set()
        closing = _in_thread(self._close)
        self._central.wait()
        patience = time.monotonic() + _PATIENCE_SECONDS
        for thread in self._threads:
            while thread.is_alive():
                awaits = self._client and self._client.is_awaited_by(thread)
                if awaits and time.monotonic() > patience:
                    LOG.warning("not waiting for the answer to %s", thread.name)
                    break
                thread.join(_POLL_SECONDS)
        closing.join(_PATIENCE_SECONDS)
        _in_thread(self._coordinator.stop).join(_PATIENCE_SECONDS)
        LOG.info("stopped")

    def reset(self) -> None:
        """SIGHUP: oslo.log reopens its files by itself, and nothing else changes."""

    def _open(self) -> None:
        # A call made before any server has declared the topic's queue would be lost.
        while self._transport and not self._server and not self._stopping.is_set():
            self._listen()
        for schedule in self._schedules:
            self._threads.append(_in_thread(schedule.run, schedule.name))

    def _listen(self) -> None:
        server = rpc.server(self._transport, self._topic, self._central)
        try:
            server.start()
        except Exception as error:
            LOG.error("cannot listen on the broker (%s); check transport_url", error)
            self._stopping.wait(_PATIENCE_SECONDS)
        else:
            self._server = server
            LOG.info("central listens on the topic %s", self._topic)

    def _close(self) -> None:
        if self._server:
            self._server.stop()
            self._server.wait()


def _in_thread(work: Callable[[], None], name: str | None = None) -> threading.Thread:
    def logged() -> None:
        try:
            work()
        except Exception as error:
            LOG.error("%s", error, exc_info=LOG.isEnabledFor(logging.DEBUG))

    thread = threading.Thread(target=logged, name=name, daemon=True)
    thread.start()
    return thread
