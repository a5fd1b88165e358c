"""Writes each row to a file, and syncs it to disk before the row's delete commits.

Each transaction appends one gzip member to a file that it has to itself.
"""

import contextlib
import datetime
import functools
import os
import pathlib
import queue
import secrets
import zlib
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from purge.db import keys
from purge.db.connection import faults
from purge.db.connection.session import NotCopied
from purge.db.dialects import copying
from purge.db.dialects.base import Query, Values
from purge.db.engine.hooks import DeleteHook, HookTransaction
from purge.db.engine.run import Run
from purge.db.export import folder, records
from purge.db.sql import RowSet
from purge.schema.tables import Table

# The rows are locked while they are compressed, so speed counts for more than size.
_LEVEL = 1
_GZIP = 31
_ROWS_IN_MEMORY = 200
_REMEDY = "correct that, or purge it without --export"


@contextlib.contextmanager
def export_hook(run: Run, directory: str | os.PathLike[str]) -> Iterator[DeleteHook]:
    """Yield the hook that exports, or refuse a folder that cannot be written."""
    path, session, report = folder.path_of(directory), run.session, run.report
    folder.check_writable(path)
    copier = copying.for_dialect(run.dialect)
    session.read(copier.require_unicode)
    session.read(copier.prepare)
    origin = session.read(lambda it: records.Origin.of(it, copier, report.profile))
    report.export = str(path)
    if not report.dry_run:
        folder.prepare(path)
    hook = _Hook(path, origin, copier, run.scope.plan.purgeable)
    with contextlib.closing(hook):
        yield hook


class _DataFile:
    """A file has one writer at a time, so only its last member can ever be torn."""

    def __init__(self, directory: pathlib.Path) -> None:
        now = datetime.datetime.now(datetime.UTC)
        name = f"{now:%Y%m%dT%H%M%SZ}-{secrets.token_hex(8)}{folder.SUFFIX}"
        self._path = directory / name
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
        self._descriptor = os.open(self._path, flags, 0o600)
        self._compressor = zlib.compressobj(_LEVEL, wbits=_GZIP)
        self._size = self._sealed = 0
        #: Whether the file ends in a torn member that could not be cut off.
        self.is_torn = False

    def write(self, lines: bytes) -> None:
        self._append(self._compressor.compress(lines))

    def seal(self) -> None:
        """End the member. When this returns, it is safe on disk."""
        self._append(self._compressor.flush())
        os.fsync(self._descriptor)
        if not self._sealed:
            folder.sync(self._path.parent)
        self._sealed = self._size
        self._compressor = zlib.compressobj(_LEVEL, wbits=_GZIP)

    def drop_unsealed(self) -> None:
        self._compressor = zlib.compressobj(_LEVEL, wbits=_GZIP)
        try:
            if self._size != self._sealed:
                os.ftruncate(self._descriptor, self._sealed)
                self._size = self._sealed
        except OSError:
            self.is_torn = True

    def close(self) -> None:
        # Every row is safe already. A file without its end only draws a warning.
        try:
            if not self._sealed:
                self._path.unlink()
            elif not self.is_torn:
                self.write(records.END_LINE)
                self.seal()
        except OSError:
            self.drop_unsealed()
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _append(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            written = os.write(self._descriptor, rest)
            self._size += written
            rest = rest[written:]


class _Hook(DeleteHook):
    """Lends each open transaction a file of its own."""

    def __init__(
        self,
        directory: pathlib.Path,
        origin: records.Origin,
        copier: copying.Copier,
        tables: Sequence[str],
    ) -> None:
        self.tables = frozenset(tables)
        self.directory = directory
        self.origin = origin
        self.copier = copier
        self.select = functools.cache(self._select)
        self._idle: queue.SimpleQueue[_DataFile] = queue.SimpleQueue()

    def begin(self, connection: sa.Connection) -> HookTransaction:
        return _Transaction(connection, self)

    def borrow(self) -> _DataFile:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return _DataFile(self.directory)

    def give_back(self, file: _DataFile) -> None:
        file.drop_unsealed()
        if file.is_torn:
            file.close()
        else:
            self._idle.put(file)

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()

    def _select(self, table: Table) -> Query:
        query = sa.select(*map(self.copier.readable, table.sql.c))
        return query.execution_options(yield_per=_ROWS_IN_MEMORY)


class _Transaction(HookTransaction):
    def __init__(self, connection: sa.Connection, hook: _Hook) -> None:
        self._connection = connection
        self._hook = hook
        self._file: _DataFile | None = None

    def before_delete(self, rows: RowSet) -> int:
        try:
            return self._write(rows)
        except (*faults.ERRORS, UnicodeError) as error:
            if not self._hook.copier.is_bad_data(error):
                raise
            # SQLite also quotes the text, which may be long or private.
            cause = faults.cause(error, self._connection.engine.url)
            raise NotCopied(
                f"a value in {rows.table.name} cannot be read as text"
                f" ({cause.partition(' with text ')[0]}); {_REMEDY}"
            ) from error

    def _write(self, rows: RowSet) -> int:
        copier, table, count = self._hook.copier, rows.table, 0
        query = rows.locking(self._hook.select(table))
        names = table.sql.c.keys()
        with (
            copier.faithful(self._connection),
            self._connection.execute(query) as result,
        ):
            for page in result.partitions():
                lines = records.plain_lines(table.name, names, page)
                lines = lines or b"".join(self._line(table, names, it) for it in page)
                with self._writing():
                    self._opened().write(lines)
                count += len(page)
        return count

    def before_commit(self) -> None:
        if self._file is not None:
            with self._writing():
                self._file.seal()

    def after_end(self, *, committed: bool | None) -> None:
        # A sealed member stays even if the commit seems to have failed. A spare copy
        # does no harm, and a server that fails over can be wrong about that.
        if self._file is not None:
            self._hook.give_back(self._file)
            self._file = None

    def _line(self, table: Table, names: Sequence[str], row: Values) -> bytes:
        try:
            return records.row_line(table.name, names, row)
        except records.LineTooLong:
            limit = records.LONGEST_LINE // 2**20
            cause = f"it passes the export's limit of {limit} MiB a row"
        except records.NotText as column:
            cause = (
                f"its column {column} has a value that would not come back from text"
            )
        values = dict(zip(names, row, strict=True))
        key = keys.describe({name: values[name] for name in table.key}) or "no key"
        raise NotCopied(f"{cause}; {_REMEDY}", f"{table.name} ({key})")

    def _opened(self) -> _DataFile:
        if self._file is None:
            self._file = self._hook.borrow()
            now = datetime.datetime.now(datetime.UTC)
            self._file.write(records.batch_line(records.Batch(self._hook.origin, now)))
        return self._file

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise folder.write_failure(self._hook.directory, error) from error
