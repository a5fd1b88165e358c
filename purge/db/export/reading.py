"""Reads a data file as a stream, up to where a crash may have cut it."""

import errno
import os
import pathlib
import zlib
from collections.abc import Callable, Generator, Iterator
from typing import BinaryIO

from purge.db.export import folder, records
from purge.db.export.records import Batch, End, Row
from purge.exception import InvalidInput

_GZIP = 31
_CHUNK = 2**16
#: How each member that a run writes begins: deflated, with no name and no time.
_MEMBER_START = b"\x1f\x8b\x08\x00\x00\x00\x00\x00"


class _Broken(Exception):
    """A gzip member ends early, or fails its checksum."""


def rows_of(
    path: pathlib.Path, warn: Callable[[str], None], checkpoint: Callable[[], None]
) -> Generator[tuple[Batch, Row], None, None]:
    """Yield the rows of each whole member, each with its batch."""
    batch: Batch | None = None
    ended, number = False, 0
    try:
        if not path.is_file():
            raise _damaged(path, "it is not a plain file")
        with path.open("rb") as file:
            for line in _lines(file, checkpoint):
                number += 1
                found = records.parse(line)
                ended = isinstance(found, End)
                if isinstance(found, Batch):
                    batch = found
                elif isinstance(found, Row):
                    if batch is None:
                        raise ValueError("no batch comes before it")
                    yield batch, found
    except OSError as error:
        if error.errno == errno.EIO:
            raise _damaged(path, "the disk cannot read it") from error
        raise folder.unreadable(path, error) from error
    except records.LineTooLong:
        limit = records.LONGEST_LINE // 2**20
        raise _damaged(path, f"a line is longer than {limit} MiB") from None
    except _Broken as error:
        raise _damaged(path, str(error)) from None
    except ValueError as error:
        raise _damaged(path, f"line {number}: {error}") from None
    if not ended:
        warn(
            f"{path.name} has no end: its run crashed or is still going, or this copy"
            " is cut short; its whole batches are used"
        )


def _damaged(path: pathlib.Path, cause: str) -> InvalidInput:
    return InvalidInput(
        f"{path} is damaged ({cause}); replace it from a backup, or move it away to"
        " restore from the other files"
    )


def _lines(file: BinaryIO, checkpoint: Callable[[], None]) -> Iterator[bytes]:
    size = os.fstat(file.fileno()).st_size
    while (start := file.tell()) < size:
        # No row counts until its member has proved whole, so each is read twice.
        try:
            for _ in _blocks(file):
                checkpoint()
        except _Broken:
            if _is_torn_tail(file, start):
                return
            raise _Broken(f"the gzip member at byte {start} is broken") from None
        file.seek(start)
        for block in _blocks(file):
            checkpoint()
            yield from block.split(b"\n")


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    """Yield a member's lines, some at a time, without the last one's newline."""
    unfinished = bytearray()
    for chunk in _inflated(file):
        first_end = chunk.find(b"\n")
        length = len(unfinished) + (len(chunk) if first_end < 0 else first_end)
        if length >= records.LONGEST_LINE:
            raise records.LineTooLong
        whole, newline, rest = chunk.rpartition(b"\n")
        if newline:
            yield bytes(unfinished) + whole
            unfinished.clear()
        unfinished += rest
    if unfinished:
        yield bytes(unfinished)


def _inflated(file: BinaryIO) -> Iterator[bytes]:
    """Yield the member that starts here in small pieces, and stop just after it."""
    inflater = zlib.decompressobj(_GZIP)
    while not inflater.eof:
        data = inflater.unconsumed_tail or file.read(_CHUNK)
        try:
            chunk = inflater.decompress(data, _CHUNK)
        except zlib.error:
            raise _Broken from None
        if not (data or chunk or inflater.eof):
            raise _Broken
        yield chunk
    file.seek(-len(inflater.unused_data), os.SEEK_CUR)


def _is_torn_tail(file: BinaryIO, start: int) -> bool:
    """Tell whether a broken member is the last, as a crash would leave it."""
    file.seek(start)
    head = file.read(2).rstrip(b"\0")
    if start == 0 and not _MEMBER_START.startswith(head):
        return False
    file.seek(start + 1)
    seen = b""
    while data := file.read(_CHUNK):
        seen = seen[-len(_MEMBER_START) :] + data
        if _MEMBER_START in seen:
            return False
    return True
