"""Writes each row to a file, safe on disk before its delete commits."""

import contextlib
import datetime
import logging
import os
import pathlib
import queue
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from purge.db import keys
from purge.db.dialects import copying
from purge.db.dialects.base import Values
from purge.db.engine.runner import Variation
from purge.db.engine.selection import Selection
from purge.db.engine.sinks import Delivery, Sink
from purge.db.export import folder, records
from purge.db.export.writing import DataFile
from purge.db.rules import Rules
from purge.db.session import Conflict, Session
from purge.report import Report
from purge.schema.tables import Table

LOG = logging.getLogger(__name__)

_ROWS_IN_MEMORY = 200
_OVERSIZED_TO_NAME = 10


class Exporting(Variation):
    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._directory = folder.path_of(directory)

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[Sink]]:
        folder.check_writable(self._directory)
        copier = copying.for_dialect(rules.dialect)
        session.read(copier.require_unicode)
        origin = session.read(lambda it: records.Origin.of(it, copier, report.profile))
        report.export = str(self._directory)
        if not report.dry_run:
            folder.prepare(self._directory)
        with contextlib.closing(_Files(self._directory, origin, rules, report)) as sink:
            yield [sink]


class _Files(Sink):
    """Lends each open transaction a file of its own."""

    def __init__(
        self,
        directory: pathlib.Path,
        origin: records.Origin,
        rules: Rules,
        report: Report,
    ) -> None:
        self.tables = frozenset(rules.plan.purgeable)
        self.directory = directory
        self.origin = origin
        self.copier = copying.for_dialect(rules.dialect)
        self._report = report
        self._idle: queue.SimpleQueue[DataFile] = queue.SimpleQueue()
        self._oversized: set[str] = set()

    def begin(self, connection: sa.Connection) -> Delivery:
        return _Batch(connection, self)

    def borrow(self) -> DataFile:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return DataFile(self.directory)

    def give_back(self, file: DataFile) -> None:
        file.drop_unsealed()
        if file.is_torn:
            file.close()
        else:
            self._idle.put(file)

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()

    def too_large(self, table: Table, row: Values) -> Conflict:
        values = dict(zip(table.sql.c.keys(), row, strict=True))
        key = keys.describe({name: values[name] for name in table.key}) or "no key"
        warning = (
            f"a row of {table.name} ({key}) stays, with its family: it passes the"
            f" export's limit of {records.LONGEST_LINE // 2**20} MiB a row; purge it"
            " without --export"
        )
        if warning not in self._oversized and len(self._oversized) < _OVERSIZED_TO_NAME:
            self._oversized.add(warning)
            self._report.warnings.append(warning)
            LOG.warning("%s", warning)
        return Conflict(warning)


class _Batch(Delivery):
    def __init__(self, connection: sa.Connection, sink: _Files) -> None:
        self._connection = connection
        self._sink = sink
        self._file: DataFile | None = None

    def add(self, rows: Selection) -> int:
        copier, table, count = self._sink.copier, rows.table, 0
        query = rows.locking(sa.select(*map(copier.readable, table.sql.c)))
        query = query.execution_options(yield_per=_ROWS_IN_MEMORY)
        names = table.sql.c.keys()
        with (
            copier.faithful(self._connection),
            self._connection.execute(query) as result,
        ):
            for page in result.partitions():
                lines = [self._line(table, names, row) for row in page]
                with self._writing():
                    self._opened().write(b"".join(lines))
                count += len(lines)
        return count

    def seal(self) -> None:
        if self._file is not None:
            with self._writing():
                self._file.seal()

    def settle(self, *, committed: bool | None) -> None:
        # What is sealed stays, even if the commit seems to have failed: a copy too
        # many does no harm, and a server that fails over can be wrong about that.
        if self._file is not None:
            self._sink.give_back(self._file)
            self._file = None

    def _line(self, table: Table, names: Sequence[str], row: Values) -> bytes:
        try:
            return records.row_line(table.name, names, row)
        except records.LineTooLong:
            raise self._sink.too_large(table, row) from None

    def _opened(self) -> DataFile:
        if self._file is None:
            self._file = self._sink.borrow()
            now = datetime.datetime.now(datetime.UTC)
            self._file.write(records.batch_line(records.Batch(self._sink.origin, now)))
        return self._file

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise folder.write_failure(self._sink.directory, error) from error
