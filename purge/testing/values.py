"""Makes up values that a reflected column accepts."""

import datetime
import ipaddress
import random
import re
import string
import uuid
from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

_EPOCH = datetime.datetime(2020, 1, 1)
_UUID_LENGTH = 36
_LARGEST_INTEGERS = {"TINYINT": 2**7 - 1, "SMALLINT": 2**15 - 1, "MEDIUMINT": 2**23 - 1}

# "state IN ('a', 'b')", and what PostgreSQL rewrites that to.
_ONE_OF = re.compile(
    r"""\(*[`"]?(?P<column>\w+)[`"]?\)?(?:::[\w ]+?)?\s*"""
    r"(?:IN\s*\((?P<list>[^()]*)\)|= ANY \(+ARRAY\[(?P<array>[^\]]*)\][\w :\[\])]*)\)*",
    re.IGNORECASE,
)
_LITERAL = re.compile(r"'((?:[^']|'')*)'|(-?\b\d+\b)")


def checked_choices(checks: Iterable[str]) -> dict[str, list[Any]]:
    """Read the CHECK constraints that stand in for enums: column to its values."""
    choices = {}
    for found in filter(None, map(_ONE_OF.fullmatch, checks)):
        literals = _LITERAL.findall(found["list"] or found["array"] or "")
        if literals:
            choices[found["column"]] = [
                int(number) if number else text.replace("''", "'")
                for text, number in literals
            ]
    return choices


def largest_integer(type_: sa.types.TypeEngine[Any]) -> int:
    return _LARGEST_INTEGERS.get(type(type_).__name__, 2**31 - 1)


def moment(type_: sa.types.TypeEngine[Any], utc: datetime.datetime) -> Any:
    """Return a naive UTC time as a column of this type wants it."""
    return utc.replace(tzinfo=datetime.UTC) if getattr(type_, "timezone", 0) else utc


def make_value(
    type_: sa.types.TypeEngine[Any], serial: int, rng: random.Random, length: int | None
) -> Any:
    """Return a value that differs from serial to serial, as far as the type allows."""
    name = type(type_).__name__
    if isinstance(type_, sa.Enum):
        return rng.choice(type_.enums)
    if name == "SET":
        return {rng.choice(vars(type_)["values"])}
    if isinstance(type_, sa.Boolean) or getattr(type_, "display_width", 0) == 1:
        return rng.random() < 0.5
    if isinstance(type_, sa.Integer):
        return (serial - 1) % largest_integer(type_) + 1
    if isinstance(type_, sa.Float):
        return float(serial)
    if isinstance(type_, sa.Numeric):
        return serial % 10 ** ((type_.precision or 9) - (type_.scale or 0))
    if isinstance(type_, sa.DateTime):
        return moment(type_, _EPOCH + datetime.timedelta(seconds=serial))
    if isinstance(type_, sa.Date):
        return _EPOCH.date() + datetime.timedelta(days=serial)
    if isinstance(type_, sa.Time):
        return (_EPOCH + datetime.timedelta(seconds=serial)).time()
    if isinstance(type_, sa.Uuid):
        return _uuid(rng) if type_.as_uuid else str(_uuid(rng))
    if isinstance(type_, sa.JSON):
        return {"serial": serial}
    if isinstance(type_, sa.ARRAY):
        return []
    if "BLOB" in name or "BINARY" in name or isinstance(type_, sa.LargeBinary):
        return rng.randbytes(length if length and name == "BINARY" else 16)[:length]
    if name == "INTERVAL":
        return datetime.timedelta(seconds=serial)
    if name in ("INET", "CIDR"):
        return str(ipaddress.IPv4Address("10.0.0.0") + serial)
    if name == "MACADDR":
        return rng.randbytes(6).hex(":")
    if name == "YEAR":
        return 1970 + serial % 100
    if name == "BIT":
        return serial % 2
    if name == "LONGTEXT":
        return f'"{_uuid(rng)}"'  # MariaDB's JSON is this type, with a CHECK.
    return _text(rng, length, padded=isinstance(type_, sa.CHAR))


def _uuid(rng: random.Random) -> uuid.UUID:
    return uuid.UUID(int=rng.getrandbits(128), version=4)


def _text(rng: random.Random, length: int | None, *, padded: bool) -> str:
    if length is None or length >= _UUID_LENGTH:
        # PostgreSQL would pad a short CHAR itself, and return another value.
        return str(_uuid(rng)).ljust(length if padded and length else 0, "0")
    # Lower case only: MySQL's unique keys ignore case.
    return "".join(rng.choices(string.ascii_lowercase + string.digits, k=length))
