"""Gives each error the exit code that the service's own command has for it."""

import contextlib
import logging
from collections.abc import Iterator

from purge.exception import PurgeError

LOG = logging.getLogger(__name__)


class Failure(Exception):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


@contextlib.contextmanager
def exiting_with(code: int, *kinds: type[PurgeError]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        raise Failure(str(error), code) from error


@contextlib.contextmanager
def otherwise(code: int) -> Iterator[None]:
    """Cover all that is left, bugs too: Python's own code, 1, can mean success."""
    try:
        with exiting_with(code, PurgeError):
            yield
    except (Failure, BrokenPipeError):
        raise
    except Exception as error:
        LOG.exception("crashed")
        raise Failure(f"unexpected {type(error).__name__}: {error}", code) from error
