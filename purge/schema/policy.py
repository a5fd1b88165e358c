"""The soft-delete conventions: which columns say that a row is deleted, and when."""

import enum
import re
from collections.abc import Mapping

import sqlalchemy as sa

from purge.schema.columns import Column

FLAG_COLUMN = "deleted"
DATE_COLUMN = "deleted_at"

#: The lower-cased values of a string flag that mean "not deleted".
LIVE_STRINGS = ("false", "f", "no", "n", "0", "")

_OTHER_MARK = re.compile(
    r"delet|remov|archiv|trash|discard|destroy|tombstone"
    r"|^(is_?)?(del|purged|(in)?active|alive|gone)($|_(at|on|flag|flg|time|date)$)",
    re.IGNORECASE,
)


class Flag(enum.Enum):
    """How a table's ``deleted`` column is read."""

    ABSENT = "absent"
    BOOLEAN = "boolean"
    INTEGER = "integer"
    STRING = "string"
    #: Of a type with no convention. Every row of the table counts as live.
    UNREADABLE = "unreadable"

    @property
    def readable(self) -> bool:
        return self not in (Flag.ABSENT, Flag.UNREADABLE)


def flag_of(columns: Mapping[str, Column]) -> Flag:
    if FLAG_COLUMN not in columns:
        return Flag.ABSENT
    type_ = columns[FLAG_COLUMN].type
    if isinstance(type_, sa.Boolean) or _is_tinyint_1(type_):
        return Flag.BOOLEAN
    if isinstance(type_, sa.Integer):
        return Flag.INTEGER
    if isinstance(type_, sa.String) and not isinstance(type_, sa.Enum):
        return Flag.STRING
    return Flag.UNREADABLE


def is_dated(columns: Mapping[str, Column]) -> bool:
    return DATE_COLUMN in columns and isinstance(columns[DATE_COLUMN].type, sa.DateTime)


def other_marks(columns: Mapping[str, Column]) -> list[str]:
    """Return the columns that look as if they mark deleted rows in some way."""
    return [
        name
        for name, column in columns.items()
        if any(map(_OTHER_MARK.search, [name, *getattr(column.type, "enums", ())]))
    ]


def _is_tinyint_1(type_: object) -> bool:
    return type(type_).__name__ == "TINYINT" and getattr(type_, "display_width", 0) == 1
