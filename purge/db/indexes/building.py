"""Builds and drops one index at a time, giving way to the service's own work.

A ``Session`` cannot do this: it runs everything in a transaction, and tries again so
soon that writers would be held up by one wait for a lock after another.
"""

import dataclasses
import logging
import time
from collections.abc import Callable, Iterator

import sqlalchemy as sa
from sqlalchemy.schema import ExecutableDDLElement

from purge.db import dialects
from purge.db.connection import faults, session
from purge.db.dialects import indexing
from purge.db.dialects.base import Fault
from purge.exception import DatabaseError
from purge.schema.tables import Columns, Schema, Table

LOG = logging.getLogger(__name__)

_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 8.0


@dataclasses.dataclass(frozen=True)
class Change:
    """Makes one index exist and work, or makes it go."""

    table: Table
    name: str
    columns: Columns
    wanted: bool

    def statements(
        self, indexer: indexing.Indexer, *, exists: bool, works: bool
    ) -> Iterator[ExecutableDDLElement]:
        index = self.table.sql, self.name, self.columns
        if exists and not (self.wanted and works):
            yield indexer.drop(*index)
        if self.wanted and not works:
            yield indexer.create(*index)


def without(
    schema: Schema, is_left_out: Callable[[Table, str, Columns], bool]
) -> Schema:
    """Return a schema as it would be without some of its indexes."""
    return {
        name: dataclasses.replace(
            table,
            indexes=tuple(
                index
                for index in table.indexes
                if not is_left_out(table, index.name or "", index.columns)
            ),
        )
        for name, table in schema.items()
    }


def apply(connection: sa.Connection, change: Change) -> None:
    """Make a change. Except on SQLite, this commits the connection's transaction."""
    url = connection.engine.url
    dialect, indexer = dialects.for_url(url), indexing.indexer_for(url)
    deadline = time.monotonic() + session.PATIENCE_SECONDS
    pause = _FIRST_PAUSE
    while True:
        try:
            return _attempt(connection, indexer, change)
        except faults.ERRORS as error:
            fault = faults.classify(error, dialect)
            if fault is not Fault.CONTENTION or time.monotonic() > deadline:
                raise _failure(error, fault, url, change) from error
        LOG.info("%s is in use; trying again in %g s", change.table.name, pause)
        time.sleep(pause)
        pause = min(pause * 2, _LONGEST_PAUSE)


def _attempt(
    connection: sa.Connection, indexer: indexing.Indexer, change: Change
) -> None:
    # Looked up afresh: the last attempt, or another operator, may have changed it.
    table = change.table.sql
    exists = sa.inspect(connection).has_index(table.name, change.name, table.schema)
    broken = any(
        (found.table, found.name) == (change.table.name, change.name)
        for found in indexer.half_built(connection)
    )
    with indexer.prepared(connection, session.PATIENCE_SECONDS):
        for statement in change.statements(
            indexer, exists=exists or broken, works=exists and not broken
        ):
            connection.execute(statement)


class Refused(DatabaseError):
    """The server will not change this one index. Others may fare better."""


def _failure(error: Exception, fault: Fault, url: sa.URL, change: Change) -> Exception:
    remedy = {
        Fault.CONTENTION: "run again once the table's long transactions have ended",
        Fault.DENIED: "use a writable server, and an account that may alter the table",
        Fault.DISCONNECTED: "run again once the server is up",
    }.get(fault, "mend that, and run again")
    kind = Refused if fault is Fault.OTHER else DatabaseError
    return kind(
        f"cannot {'build' if change.wanted else 'drop'} {change.name} on"
        f" {change.table.name} ({faults.cause(error, url)}); {remedy}"
    )
