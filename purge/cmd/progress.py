"""Shows a run on standard error: a bar on a terminal, and log lines elsewhere."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

from purge.cmd import text
from purge.report import Progress

LOG = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def shown() -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty():
        yield _Lines()
        return

    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task("reading the schema", total=1)
        # Held rows are examined last, so the end is never quite in sight.
        yield lambda now: bar.update(
            task, completed=min(now.done, 0.99), description=_describe(now)
        )


class _Lines:
    """Logs the first rows that each table loses, and then a line now and then."""

    def __init__(self) -> None:
        self._logged = Progress("", "", 0, 0)
        self._purged = 0
        self._due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def __call__(self, now: Progress) -> None:
        news = now.purged > self._purged and now.detail != self._logged.detail
        self._purged = now.purged
        if news or time.monotonic() >= self._due:
            LOG.info("%s", _describe(now))
            self._logged = now
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES


def _describe(now: Progress) -> str:
    removed = (
        f" ({text.plural(now.purged, 'row')} removed so far)" if now.purged else ""
    )
    return f"{now.activity} {text.printable(now.detail)}{removed}"
