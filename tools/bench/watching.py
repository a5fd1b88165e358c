"""The two connections beside a contender: a live writer, and an observer."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import threading
import time
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from purge.db import dialects
from purge.db.connection import faults
from purge.db.dialects.base import Fault
from tools.bench import images
from tools.bench.cache import Built

_WRITE_SECONDS = 1 / 20
# InnoDB refreshes its table of transactions only if it has gone unread for 0.1 s.
_LOOK_SECONDS = 0.125

# Others' transactions that have written: what tells them apart, and their age.
_MYSQL_TRANSACTIONS = sa.text(
    "SELECT trx_id, 0 FROM information_schema.innodb_trx"
    " WHERE trx_rows_modified > 0 AND trx_mysql_thread_id != :writer"
)
_POSTGRESQL_TRANSACTIONS = sa.text(
    "SELECT backend_xid::text, extract(epoch FROM clock_timestamp() - xact_start)"
    " FROM pg_stat_activity WHERE backend_xid IS NOT NULL AND pid != :writer"
    " AND backend_type = 'client backend' AND xact_start IS NOT NULL"
)


@dataclasses.dataclass
class Seen:
    stall: float = 0.0
    longest_transaction: float = 0.0
    #: How often the writer was rolled back, and had to try again.
    deadlocks: int = 0


@contextlib.contextmanager
def watched(built: Built, url: sa.URL) -> Iterator[Seen]:
    seen, over = Seen(), threading.Event()
    with (
        images.connected(url) as writer,
        images.connected(url) as observer,
        concurrent.futures.ThreadPoolExecutor() as threads,
    ):
        if writer.dialect.name == "mysql":
            writer.exec_driver_sql("SET innodb_lock_wait_timeout = 100000")
            query, own_id = _MYSQL_TRANSACTIONS, sa.func.connection_id()
        else:
            query, own_id = _POSTGRESQL_TRANSACTIONS, sa.func.pg_backend_pid()
        query = query.bindparams(writer=writer.scalar(sa.select(own_id)))
        updates = _updates(built)
        # The first write opens the table and the log, which is no contender's doing.
        writer.execute(next(updates))
        jobs = [
            threads.submit(_write, writer, updates, seen, over),
            threads.submit(_observe, observer, query, seen, over),
        ]
        try:
            yield seen
        finally:
            over.set()
        for job in jobs:
            job.result()


def _updates(built: Built) -> Iterator[sa.Update]:
    shape = built.dataset.shape
    # A new value each time, or the server would have nothing to write.
    for number, key in enumerate(itertools.cycle(built.live_keys), int(time.time())):
        values = shape.change(number)
        table = sa.table(shape.written, *map(sa.column, ["id", *values]))
        yield sa.update(table).where(table.c.id == key).values(values)


def _write(
    connection: sa.Connection,
    updates: Iterator[sa.Update],
    seen: Seen,
    over: threading.Event,
) -> None:
    for update in updates:
        started = time.monotonic()
        while not _went_through(connection, update):
            seen.deadlocks += 1
        seconds = time.monotonic() - started
        seen.stall = max(seen.stall, seconds)
        if over.wait(max(0, _WRITE_SECONDS - seconds)):
            return


def _went_through(connection: sa.Connection, update: sa.Update) -> bool:
    try:
        if connection.execute(update).rowcount != 1:
            raise LookupError("a live row has gone")
    except sa.exc.DBAPIError as error:
        # A service would try again, and its caller would wait for that too.
        fault = faults.classify(error, dialects.for_url(connection.engine.url))
        if fault is not Fault.CONTENTION:
            raise
        return False
    return True


def _observe(
    connection: sa.Connection, query: sa.TextClause, seen: Seen, over: threading.Event
) -> None:
    began: dict[Any, float] = {}
    while not over.wait(_LOOK_SECONDS):
        now = time.monotonic()
        for transaction, age in connection.execute(query):
            first = began.setdefault(transaction, now - float(age))
            seen.longest_transaction = max(seen.longest_transaction, now - first)
