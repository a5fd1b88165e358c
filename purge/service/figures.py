"""Keeps each task's last cycle in a file of Prometheus text."""

import dataclasses
import logging
import os
import pathlib
import threading
import time

from purge import metrics
from purge.exception import InvalidInput

LOG = logging.getLogger(__name__)

_PREFIX = "purge_service_"
_HELP = {
    "cycles_total": "Cycles run since the service started.",
    "failed_cycles_total": "Cycles that failed since the service started.",
    "removed_total": "Zones or rows removed since the service started.",
    "last_cycle_removed": "Zones or rows that the last cycle removed.",
    "last_cycle_success": "1 if the last cycle succeeded, else 0.",
    "last_cycle_duration_seconds": "How long the last cycle took.",
    "last_cycle_timestamp_seconds": "When the last cycle ended.",
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    removed: int = 0
    failed: bool = False


class Figures:
    def __init__(self, path: str | None) -> None:
        self._path = pathlib.Path(path).expanduser() if path else None
        self._tasks: dict[str, dict[str, float]] = {}
        self._lock = threading.Lock()
        if self._path and (
            self._path.is_dir() or not os.access(self._path.parent, os.W_OK | os.X_OK)
        ):
            raise InvalidInput(
                f"metrics_file {path} cannot be written; name a file in a folder that"
                " this user may write to"
            )

    def record(self, task: str, outcome: Outcome, seconds: float) -> None:
        with self._lock:
            figures = self._tasks.setdefault(task, dict.fromkeys(_HELP, 0))
            figures["cycles_total"] += 1
            figures["failed_cycles_total"] += outcome.failed
            figures["removed_total"] += outcome.removed
            figures.update(
                last_cycle_removed=outcome.removed,
                last_cycle_success=not outcome.failed,
                last_cycle_duration_seconds=round(seconds, 3),
                last_cycle_timestamp_seconds=round(time.time(), 3),
            )
            if self._path:
                self._write(self._path)

    def _write(self, path: pathlib.Path) -> None:
        text = metrics.render(
            metrics.Metric(
                _PREFIX + name,
                help_,
                [({"task": task}, it[name]) for task, it in self._tasks.items()],
                "counter" if name.endswith("_total") else "gauge",
            )
            for name, help_ in _HELP.items()
        )
        # A scrape sees the old file or the new one, and never this one.
        draft = path.with_name(f".{path.name}.tmp")
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        except OSError as error:
            LOG.warning("cannot write %s (%s)", path, error.strerror)
