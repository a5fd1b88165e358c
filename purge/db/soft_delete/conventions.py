"""The values that flag a row, and that make it live again, by its table's custom."""

import collections
import datetime
from typing import Any

import sqlalchemy as sa

from purge.db.conditions import Rules, TableRef, unless
from purge.db.dialects import flagging
from purge.db.dialects.base import Expression
from purge.schema.policy import DATE_COLUMN, FLAG_COLUMN, LIVE_STRINGS, Flag
from purge.schema.tables import Table

_SAMPLE_ROWS = 100


def flagged_values(
    connection: sa.Connection, table: Table, moment: datetime.datetime
) -> dict[str, Any]:
    """Return the SET clause that flags rows as deleted at this moment."""
    values = {FLAG_COLUMN: _set_flag(connection, table)}
    if table.dated:
        date = table.sql.c[DATE_COLUMN]
        exact = flagging.rounded_down(moment, flagging.tick(date))
        values[DATE_COLUMN] = flagging.as_stored(date, exact)
    return values


def live_values(
    connection: sa.Connection, rules: Rules, rows: TableRef, model_default: object
) -> dict[str, Any]:
    """Return the SET clause that makes rows live."""
    flag = rows.sql.c[FLAG_COLUMN]
    values: dict[str, Any] = {FLAG_COLUMN: 0}
    if rows.table.flag is Flag.STRING:
        values[FLAG_COLUMN] = _live_string(connection, rules, rows, model_default)
    elif isinstance(flag.type, sa.Boolean):
        values[FLAG_COLUMN] = False
    if rows.table.dated and rows.table.sql.c[DATE_COLUMN].nullable:
        values[DATE_COLUMN] = None
    return values


def _set_flag(connection: sa.Connection, table: Table) -> object:
    flag = table.sql.c[FLAG_COLUMN]
    if table.flag is Flag.BOOLEAN:
        return True if isinstance(flag.type, sa.Boolean) else 1
    names = ("id",) if "id" in table.sql.c else table.key
    id_ = table.sql.c[names[0]] if len(names) == 1 else None
    if table.flag is Flag.STRING:
        return _id_as_text(flag, id_)
    if id_ is not None and isinstance(id_.type, sa.Integer):
        fits = id_.between(1, sa.literal(flagging.largest_integer(flag)))
        return sa.case((fits, id_), else_=1)
    if any(index.unique and FLAG_COLUMN in index.columns for index in table.indexes):
        # With no id to tell deletions of one name apart, count them.
        highest = connection.scalar(sa.select(sa.func.max(flag)))
        if isinstance(highest, int) and 0 < highest < flagging.largest_integer(flag):
            return highest + 1
    return 1


def _id_as_text(flag: sa.Column[Any], id_: sa.Column[Any] | None) -> object:
    otherwise = "True" if _fits(flag, "True") else "1"
    if id_ is None or not isinstance(id_.type, sa.String | sa.Integer | sa.Uuid):
        return otherwise
    is_text = isinstance(id_.type, sa.String) and not isinstance(id_.type, sa.Enum)
    text: Expression = id_ if is_text else sa.cast(id_, sa.String())
    length = getattr(flag.type, "length", None)
    choices = []
    for spelling in (text, sa.func.replace(text, "-", "")):
        usable = sa.func.lower(spelling).not_in(LIVE_STRINGS)
        fits = sa.func.char_length(spelling) <= length if length else sa.true()
        choices.append((usable & fits, spelling))
    return sa.case(*choices, else_=otherwise)


def _live_string(
    connection: sa.Connection, rules: Rules, rows: TableRef, model_default: object
) -> str:
    """Services compare with one spelling alone, so find out which."""
    flag = rows.table.sql.c[FLAG_COLUMN]
    quoted = (flag.info["reflected"].get("default") or "").split("'")
    for default in (model_default, *quoted[1:2]):
        if isinstance(default, str) and default.lower() in LIVE_STRINGS:
            return default
    live = sa.select(flag).where(flag.is_not(None), unless(rules.flagged(rows)))
    seen = collections.Counter(connection.scalars(live.limit(_SAMPLE_ROWS)))
    for spelling, _ in seen.most_common(1):
        return str(spelling)
    return "False" if _fits(flag, "False") else "0"


def _fits(column: sa.Column[Any], text: str) -> bool:
    return len(text) <= (getattr(column.type, "length", None) or len(text))
