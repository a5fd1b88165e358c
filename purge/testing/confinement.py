"""Keeps a project's migrations away from every database but the scratch one."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa


class OtherDatabase(BaseException):
    """Something reached for another database, and was stopped.

    Not an Exception, so that no retry loop in someone's env.py swallows it.
    """


@contextlib.contextmanager
def confined_to(url: sa.URL) -> Iterator[None]:
    """Stop this thread's engines from opening or using any other database."""
    thread = threading.current_thread()

    def admit(*names: object) -> None:
        # A scratch database's name is random, and so identifies it.
        if threading.current_thread() is thread and url.database not in names:
            raise OtherDatabase

    def connecting(dialect: Any, record: Any, args: Any, keywords: Any) -> None:
        admit(*args, *keywords.values())

    def executing(connection: sa.Connection, *details: Any) -> None:
        # A pooled connection may have been opened before we came.
        admit(connection.engine.url.database)

    listeners: dict[str, Any] = {
        "do_connect": connecting,
        "before_cursor_execute": executing,
    }
    with contextlib.ExitStack() as stack:
        for event, listener in listeners.items():
            sa.event.listen(sa.Engine, event, listener)
            stack.callback(sa.event.remove, sa.Engine, event, listener)
        yield
