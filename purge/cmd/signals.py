"""Turns Ctrl-C and SIGTERM into a request to stop between batches."""

import contextlib
import signal
from collections.abc import Iterator

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StopRequest:
    def __init__(self) -> None:
        self._signal = 0

    def __call__(self) -> bool:
        return bool(self._signal)

    @property
    def exit_code(self) -> int:
        return 128 + self._signal if self._signal else 0

    def receive(self, number: int, frame: object) -> None:
        self._signal = self._signal or number
        # A second Ctrl-C ends the process at once. The server then rolls back.
        signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextlib.contextmanager
def deferred() -> Iterator[StopRequest]:
    request = StopRequest()
    before = [signal.signal(number, request.receive) for number in _SIGNALS]
    try:
        yield request
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)
