"""How large a batch is, and how long a run may take."""

import dataclasses
import math
from collections.abc import Sequence

from purge.db import arguments
from purge.exception import InvalidInput

#: The lag to tolerate where replicas are named. MySQL counts it in whole seconds.
DEFAULT_LAG = 1.5

_FIRST_BATCH = 2500
_SMALLEST_BATCH = 50
_MOST_GROWTH = 2
_MOST_WORKERS = 32
_A_DAY = 86_400


@dataclasses.dataclass(frozen=True)
class Pacing:
    """The settings that change how a run goes, and never what it removes."""

    #: Rows in a transaction, parts included. None: as many as fit ``batch_seconds``.
    batch_size: int | None = None
    batch_seconds: float = 0.25
    #: No transaction passes this, unless one cycle of rows alone does.
    max_transaction_rows: int = 10_000
    sleep: float = 0
    max_runtime: float | None = None
    workers: int = 1
    #: The URLs of MySQL replicas whose lag to watch. They hold passwords.
    replicas: Sequence[str] = dataclasses.field(default=(), repr=False)
    max_lag: float | None = None
    max_load: int = 50
    max_pause: float = 3600

    def __post_init__(self) -> None:
        limit = arguments.count("max_transaction_rows", self.max_transaction_rows)
        if self.batch_size is not None:
            arguments.count(
                "batch_size", self.batch_size, limit, " (max_transaction_rows)"
            )
        arguments.number("batch_seconds", self.batch_seconds, 0.001, 3600)
        arguments.number("sleep", self.sleep, 0, _A_DAY)
        if self.max_runtime is not None:
            arguments.number("max_runtime", self.max_runtime, 0.001, math.inf)
        arguments.count("workers", self.workers, _MOST_WORKERS)
        if not isinstance(self.replicas, list | tuple) or not all(
            isinstance(url, str) for url in self.replicas
        ):
            raise InvalidInput("replicas must be a list of URLs, as text")
        if self.max_lag is not None:
            arguments.number("max_lag", self.max_lag, 0.001, _A_DAY)
        arguments.count("max_load", self.max_load)
        arguments.number("max_pause", self.max_pause, 0, math.inf)


class Pacer:
    """Sizes batches so that each transaction takes about the target time."""

    def __init__(self, pacing: Pacing) -> None:
        self._pacing = pacing
        #: The hard limit of a transaction. A server that refuses one lowers it.
        self.limit = pacing.max_transaction_rows
        self.restart()

    def restart(self, *, scans: bool = False) -> None:
        """Start afresh for other work.

        Where each batch ``scans`` a table that lacks an index, a smaller batch
        takes no less time, and only makes for more scans.
        """
        self._size = self._pacing.batch_size or _FIRST_BATCH
        self._smallest = self.limit if scans else _SMALLEST_BATCH
        self._quickest = math.inf
        self._has_shrunk = False

    @property
    def size(self) -> int:
        """The number of rows to aim for."""
        return min(self._size, self.limit)

    @property
    def ceiling(self) -> int:
        """The most rows to accept in a batch that came out larger than was aimed."""
        leeway = 1 if self._pacing.batch_size else _MOST_GROWTH
        return min(self._size * leeway, self.limit)

    def observe(self, rows: int, seconds: float) -> None:
        self._quickest = min(self._quickest, seconds)
        self._has_shrunk |= self._size <= _SMALLEST_BATCH
        target = self._pacing.batch_seconds
        if self._has_shrunk:
            # Over a slow line, the round trips alone can outlast the target.
            target = max(target, 2 * self._quickest)
        # A small, quick batch is mostly overhead, and says nothing of a full one.
        if self._pacing.batch_size or (rows < self.size / 2 and seconds < target):
            return
        fitting = int(rows * target / max(seconds, 1e-6))
        self._size = min(max(fitting, self._smallest), self.size * _MOST_GROWTH)

    def refused(self, rows: int) -> None:
        """Note that the server found a transaction of this many rows too large."""
        self.limit = max(1, min(self.limit, rows // 2))
