"""Keeps the garbage collector out of start-up and exit, a quarter of an idle run."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def hastened() -> Iterator[None]:
    """Wrap a whole process. Its imports make many objects, and no garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()


def finish() -> None:
    """Collect garbage again, since long work is about to begin."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
