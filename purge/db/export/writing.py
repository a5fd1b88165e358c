"""Appends to a data file, a gzip member at a time."""

import contextlib
import datetime
import os
import pathlib
import secrets
import zlib

from purge.db.export import folder, records

# The rows are locked while they are compressed, so speed counts for more than size.
_LEVEL = 1
_GZIP = 31


class DataFile:
    """Has one writer at a time, so that only its last member can ever be torn."""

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
