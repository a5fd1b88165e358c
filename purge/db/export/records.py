"""The lines of a data file. docs/reference/export-format.md defines them for good."""

import base64
import dataclasses
import datetime
import json
import math
from collections.abc import Sequence
from typing import Any, Self

import sqlalchemy as sa

from purge.db.dialects.copying import Copier, Raw, Record, Value

#: The longest line, with its newline, that is written or read.
LONGEST_LINE = 32 * 2**20

_ENCODER = json.JSONEncoder(
    ensure_ascii=False, check_circular=False, allow_nan=False, separators=(",", ":")
)


class LineTooLong(Exception):
    pass


class NotText(Exception):
    """A column holds a ``Raw`` value."""


@dataclasses.dataclass(frozen=True)
class Origin:
    """The database from which rows came."""

    backend: str
    #: The host and port, or nothing for a local file or socket.
    server: str
    database: str
    profile: str

    @classmethod
    def of(cls, connection: sa.Connection, copier: Copier, profile: str) -> Self:
        url = connection.engine.url
        server = ":".join(str(part) for part in (url.host, url.port) if part)
        return cls(copier.backend, server, copier.database(connection), profile)

    def __str__(self) -> str:
        return self.database + (f" on {self.server}" if self.server else "")


@dataclasses.dataclass(frozen=True)
class Batch:
    """The line that comes before the rows of one transaction."""

    origin: Origin
    #: When it began, with a time zone.
    time: datetime.datetime


@dataclasses.dataclass(frozen=True)
class Row:
    table: str
    record: Record


class End:
    """The line which says that the run closed the file."""


END_LINE = b'{"end":true}\n'


def batch_line(batch: Batch) -> bytes:
    time = batch.time.isoformat(timespec="microseconds")
    fields = {"time": time, **dataclasses.asdict(batch.origin)}
    return json.dumps({"batch": fields}, separators=(",", ":")).encode() + b"\n"


def row_line(table: str, names: Sequence[str], values: Sequence[Value]) -> bytes:
    row = dict(zip(names, values, strict=True))
    try:
        text = _ENCODER.encode({"table": table, "row": row})
    except (TypeError, ValueError):
        for name, value in row.items():
            if isinstance(value, Raw):
                raise NotText(name) from None
        tagged = {name: _tagged(value) for name, value in row.items()}
        text = _ENCODER.encode({"table": table, "row": tagged})
    line = text.encode() + b"\n"
    if len(line) > LONGEST_LINE:
        raise LineTooLong
    return line


def plain_lines(
    table: str, names: Sequence[str], rows: Sequence[Sequence[Value]]
) -> bytes | None:
    """Return the lines of many rows at once, or None if some need ``row_line``."""
    items = [{"table": table, "row": dict(zip(names, it, strict=True))} for it in rows]
    try:
        text = _ENCODER.encode(items)
    except (TypeError, ValueError):
        return None
    # A quote within a string is escaped, so this occurs only between two rows.
    lines = text[1:-1].replace('}},{"table":', '}}\n{"table":').encode() + b"\n"
    return lines if len(lines) <= LONGEST_LINE else None


def parse(line: bytes) -> Batch | Row | End:
    """Read a line, or raise ValueError. Keys that it does not know are ignored."""
    try:
        found = json.loads(line.decode())
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    match found:
        case {"table": str(table), "row": dict(row)} if row:
            if b"\\ud" in line or b"\\uD" in line:
                # JSON can spell half a character, which no database takes.
                json.dumps(found, ensure_ascii=False).encode()
            return Row(table, {name: _value(value) for name, value in row.items()})
        case {
            "batch": {
                "time": str(time),
                "backend": str(backend),
                "server": str(server),
                "database": str(database),
                "profile": str(profile),
            }
        } if (moment := datetime.datetime.fromisoformat(time)).tzinfo:
            return Batch(Origin(backend, server, database, profile), moment)
        case {"end": True}:
            return End()
    raise ValueError("it is no batch, row or end")


def _tagged(value: Value) -> object:
    if isinstance(value, bytes):
        return {"base64": base64.b64encode(value).decode()}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _value(found: Any) -> Value:
    if found is None or isinstance(found, str | float):
        return found
    match found:
        case int() if -(2**63) <= found < 2**64:
            return found
        case {"base64": str(text)}:
            return base64.b64decode(text, validate=True)
        case {"float": "inf" | "-inf" | "nan" as text}:
            return float(text)
    raise ValueError("it has a value of no known kind")
