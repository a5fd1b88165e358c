"""Reads a data file as a stream, up to where a crash may have cut it."""

import contextlib
import errno
import itertools
import os
import pathlib
import zlib
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from typing import BinaryIO

from purge.db.export import folder, records
from purge.db.export.records import Batch, End, Page, Row
from purge.exception import InvalidInput

_GZIP = 31
_CHUNK = 2**16
#: How each member that a run writes begins: deflated, with no name and no time.
_MEMBER_START = b"\x1f\x8b\x08\x00\x00\x00\x00\x00"


class _Broken(Exception):
    """A gzip member ends early, or fails its checksum."""


def pages(
    path: pathlib.Path,
    warn: Callable[[str], None] = lambda warning: None,
    checkpoint: Callable[[], None] = lambda: None,
) -> Generator[Page, None, None]:
    """Yield the rows of each whole member."""
    batch: Batch | None = None
    ended, number = False, 0
    with opened(path) as file:
        for member, place, block in _whole_blocks(file, checkpoint):
            lines: Sequence[Batch | Row | End]
            lines = records.plain_rows(block) or list(_parsed(block, number))
            for table, run in itertools.groupby(lines, _table_of):
                found = list(run)
                if table is None:
                    for line in found:
                        batch = line if isinstance(line, Batch) else batch
                elif batch is None:
                    raise ValueError(f"line {number + 1}: no batch comes before it")
                else:
                    rows = [line.record for line in found if isinstance(line, Row)]
                    yield Page(batch, table, rows, member, place)
                number, place = number + len(found), place + len(found)
            ended = isinstance(lines[-1], End)
    if not ended:
        warn(unended(path))


def text(path: pathlib.Path, checkpoint: Callable[[], None]) -> Iterator[bytes]:
    """Yield the whole members as gunzip would, in pieces that end with a line."""
    with opened(path) as file:
        for _, _, block in _whole_blocks(file, checkpoint):
            yield block + b"\n"


def is_whole(path: pathlib.Path) -> bool:
    """Read every line, and tell whether the file has its end. Damage raises."""
    warnings: list[str] = []
    for _ in pages(path, warnings.append):
        pass
    return not warnings


def _parsed(block: bytes, lines_before: int) -> Iterator[Batch | Row | End]:
    for number, line in enumerate(block.split(b"\n"), lines_before + 1):
        try:
            yield records.parse(line)
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None


def _table_of(line: Batch | Row | End) -> str | None:
    return line.table if isinstance(line, Row) else None


def rows_at(
    path: pathlib.Path,
    member: int,
    places: Collection[int],
    checkpoint: Callable[[], None],
) -> Iterator[tuple[int, Row]]:
    """Yield the rows on these lines of a member that is known to be whole."""
    with opened(path) as file:
        file.seek(member)
        lines = (line for block in _blocks(file) for line in block.split(b"\n"))
        for place, line in enumerate(itertools.islice(lines, max(places) + 1)):
            if place in places:
                checkpoint()
                if not isinstance(row := records.parse(line), Row):
                    raise _Broken("it has changed while it was read")
                yield place, row


def unended(path: pathlib.Path) -> str:
    return (
        f"{path.name} has no end: its run crashed or is still running, or this copy is"
        " cut short; its whole batches are used"
    )


@contextlib.contextmanager
def opened(path: pathlib.Path) -> Iterator[BinaryIO]:
    """Open a data file, and blame it for what goes wrong meanwhile."""
    try:
        if not path.is_file():
            raise _damaged(path, "it is not a plain file")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        if error.errno == errno.EIO:
            raise _damaged(path, "the disk cannot read it") from error
        raise folder.unreadable(path, error) from error
    except records.LineTooLong:
        limit = records.LONGEST_LINE // 2**20
        raise _damaged(path, f"a line is longer than {limit} MiB") from None
    except (_Broken, ValueError) as error:
        raise _damaged(path, str(error) or "a gzip member is broken") from None


def _damaged(path: pathlib.Path, cause: str) -> InvalidInput:
    return InvalidInput(
        f"{path} is damaged ({cause}); replace it from a backup, or move it away to"
        " restore from the other files"
    )


def _whole_blocks(
    file: BinaryIO, checkpoint: Callable[[], None]
) -> Iterator[tuple[int, int, bytes]]:
    """Yield lines some at a time, with their member's start and their place in it."""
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
        place = 0
        for block in _blocks(file):
            checkpoint()
            yield start, place, block
            place += block.count(b"\n") + 1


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
    file.seek(start + 1)
    seen, length = b"", start + 1
    while data := file.read(_CHUNK):
        seen = seen[-len(_MEMBER_START) :] + data
        if _MEMBER_START in seen:
            return False
        if written := data.rstrip(b"\0"):
            length = file.tell() - len(data) + len(written)
    return start > 0 or _is_unfinished(file, length)


def _is_unfinished(file: BinaryIO, length: int) -> bool:
    """Tell whether a file's first bytes are the start of a run's first member.

    A file that was compressed again is one member too, so a crash must be proved.
    """
    file.seek(0)
    if not _MEMBER_START.startswith(file.read(len(_MEMBER_START)).rstrip(b"\0")):
        return False
    file.seek(0)
    inflater, size, tail = zlib.decompressobj(_GZIP), 0, b""
    while data := inflater.unconsumed_tail or file.read(
        min(_CHUNK, length - file.tell())
    ):
        try:
            text = inflater.decompress(data, _CHUNK)
        except zlib.error:
            return False
        size, tail = size + len(text), (tail + text)[-len(records.END_LINE) :]
    if tail == records.END_LINE:
        return False
    # A whole member ends with the size of its text, which a flipped bit changes little.
    file.seek(max(0, file.seek(0, os.SEEK_END) - 4))
    return not size / 2 < int.from_bytes(file.read(), "little") < size * 2
