"""Private temporary files, which keep memory flat."""

import contextlib
import pickle
import sqlite3
import tempfile
from collections.abc import Iterator

import sqlalchemy as sa

from purge.db.connection.session import Session
from purge.db.dialects.base import Query, Values
from purge.exception import DatabaseError


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Explain the failure of a temporary SQLite database."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise _failure(error) from error


def spooled(session: Session, query: Query, size: int) -> Iterator[list[Values]]:
    """Yield a query's rows in pages, where no key can cut it into short queries."""

    def copy(connection: sa.Connection) -> int:
        file.seek(0)
        pages = 0
        with connection.execute(query.execution_options(yield_per=size)) as result:
            for page in result.partitions():
                pickle.dump(list(map(tuple, page)), file)
                pages += 1
        file.seek(0)
        return pages

    try:
        with tempfile.TemporaryFile() as file:
            for _ in range(session.read(copy)):
                yield pickle.load(file)
    except OSError as error:
        raise _failure(error) from error


def _failure(error: Exception) -> DatabaseError:
    return DatabaseError(
        f"a temporary file failed ({error}); set TMPDIR to a writable folder with room"
    )
