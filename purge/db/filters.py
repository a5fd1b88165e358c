"""Turns ``where`` values into the types of their columns. They stay values."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from purge.exception import InvalidInput

_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def _whole_number(text: str) -> int:
    value = int(text)
    if not -(2**63) <= value < 2**63:
        raise ValueError(text)
    return value


def _moment(text: str) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(text)
    if moment.tzinfo is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)


def _text(text: str) -> str:
    if "\0" in text:
        raise ValueError(text)
    return text.encode().decode()


def _reader(type_: sa.types.TypeEngine[Any]) -> tuple[Callable[[str], Any], str] | None:
    if isinstance(type_, sa.Boolean) or getattr(type_, "display_width", None) == 1:
        return lambda text: _TRUTHS[text.lower()], "true or false"
    if isinstance(type_, sa.Integer):
        return _whole_number, "a whole number"
    if isinstance(type_, sa.Numeric | sa.Float):
        return decimal.Decimal, "a number"
    if isinstance(type_, sa.DateTime):
        return _moment, "a date like 2026-01-31T12:00:00"
    if isinstance(type_, sa.Date):
        return datetime.date.fromisoformat, "a date like 2026-01-31"
    if isinstance(type_, sa.Enum):
        choices = {choice: choice for choice in type_.enums}
        return choices.__getitem__, f"one of {', '.join(choices)}"
    if isinstance(type_, sa.Uuid):
        as_uuid = type_.as_uuid
        return (
            lambda text: uuid.UUID(text) if as_uuid else str(uuid.UUID(text)),
            "a UUID",
        )
    if isinstance(type_, sa.String):
        return _text, "text"
    return None


def typed(column: sa.Column[Any], value: object) -> object:
    """Return the value as the column's type.

    MySQL would read any stray text as the number 0, and so match the wrong rows.
    """
    if value is None:
        return None
    name = f"{column.table.name}.{column.name}"
    reader = _reader(column.type)
    if reader is None:
        raise InvalidInput(
            f"{name} is of a type that cannot be filtered on; use another"
        )
    read, expected = reader
    try:
        return read(str(value))
    except (ValueError, KeyError, ArithmeticError):
        raise InvalidInput(
            f"the value for {name} must be {expected}, not {str(value)[:60]!r}"
        ) from None
