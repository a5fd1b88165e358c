"""How a table marks, dates and keeps deleted rows. The engine asks only here.

By oslo.db's convention, a row is deleted when its ``deleted`` column is set, and
``deleted_at`` says when. To support another way of marking deletion, add a profile
setting, read it in ``TablePolicy.of``, and answer for it in the methods here.
"""

import collections
import dataclasses
import datetime
import enum
import functools
import re
from typing import Any, Protocol, Self

import sqlalchemy as sa

from purge.profiles.definition import KeepRule, Profile
from purge.schema import columns
from purge.schema.predicates import Condition, Expression, Filter, matches, unless
from purge.schema.tables import Columns, Table

FLAG_COLUMN = "deleted"
_DATE_COLUMN = "deleted_at"
#: An archived row is dated by the first of these that is set.
ARCHIVE_DATES = (_DATE_COLUMN, "updated_at", "created_at")
#: The lower-cased values of a string flag that mean "not deleted".
_LIVE_STRINGS = ("false", "f", "no", "n", "0", "")
_OTHER_MARK = re.compile(
    r"delet|remov|archiv|trash|discard|destroy|tombstone"
    r"|^(is_?)?(del|purged|(in)?active|alive|gone)($|_(at|on|flag|flg|time|date)$)",
    re.IGNORECASE,
)
_SAMPLE_ROWS = 100


class Flag(enum.Enum):
    """How a table's flag column is read."""

    ABSENT = "absent"
    BOOLEAN = "boolean"
    INTEGER = "integer"
    STRING = "string"
    #: The column has a type with no convention, so every row counts as live.
    UNREADABLE = "unreadable"


class _Dialect(Protocol):
    has_typed_columns: bool

    def has_date(self, column: Expression) -> Condition: ...

    def at_or_before(
        self, column: Expression, moment: datetime.datetime
    ) -> Condition: ...


class Rows(Protocol):
    """The table, or an alias of it, in a statement for some database."""

    @property
    def sql(self) -> sa.FromClause: ...

    @property
    def dialect(self) -> _Dialect: ...


@dataclasses.dataclass(frozen=True, eq=False)
class TablePolicy:
    table: Table
    flag: Flag
    flag_column: str = FLAG_COLUMN
    #: The column into which a deletion writes its date. The table may lack it.
    date_column: str = _DATE_COLUMN
    #: If set, every row counts as deleted, at the first of these dates that it has.
    dated_by: Columns | None = None
    #: The profile's KEEP_ROWS, KEEP_WHILE and PARTS_IN_USE for this table.
    keep_rows: Filter = dataclasses.field(default_factory=dict)
    keep_rules: tuple[KeepRule, ...] = ()
    in_use: Filter = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        table: Table,
        profile: Profile | None = None,
        keep_rules: tuple[KeepRule, ...] = (),
    ) -> Self:
        """Work out a table's policy from its columns, and from what a profile says.

        Settings for columns that this release lacks are left out.
        """
        policy = cls(table, _flag_of(table))
        if profile is None:
            return policy
        keep_rows, in_use = (
            {
                n: it
                for n, it in setting.get(table.name, {}).items()
                if n in table.columns
            }
            for setting in (profile.keep, profile.in_use)
        )
        rules = keep_rules if policy.can_expire else ()
        return dataclasses.replace(
            policy, keep_rows=keep_rows, keep_rules=rules, in_use=in_use
        )

    def by_dates(self, dates: Columns) -> Self:
        """Return a policy by which rows expire on their dates, whatever their flags."""
        return dataclasses.replace(self, dated_by=tuple(filter(self._is_date, dates)))

    # What the table has

    @property
    def has_mark(self) -> bool:
        """Whether the table marks deleted rows, even in a way that cannot be read."""
        return self.flag is not Flag.ABSENT

    @property
    def is_readable(self) -> bool:
        """Whether its deleted rows can be told from its live ones."""
        return self.flag not in (Flag.ABSENT, Flag.UNREADABLE)

    @functools.cached_property
    def dates(self) -> Columns:
        """The columns that date a deletion. The first that has a value counts."""
        usual = tuple(filter(self._is_date, [self.date_column]))
        return usual if self.dated_by is None else self.dated_by

    @property
    def can_expire(self) -> bool:
        return self.is_readable and bool(self.dates)

    @property
    def mark_columns(self) -> Columns:
        """The columns that a soft delete writes."""
        return self.flag_column, self.date_column

    @property
    def deciding_columns(self) -> Columns:
        """The columns that decide whether a row has expired or is kept."""
        by_rules = ([*it.where, it.joins[0].on[1]] for it in self.keep_rules)
        return (
            *([self.flag_column] if self.is_readable else []),
            *(self.dates if self.can_expire else ()),
            *self.keep_rows,
            *(name for names in by_rules for name in names),
        )

    @property
    def other_marks(self) -> list[str]:
        """The columns of a table without a mark that look as if they were one."""
        return [
            name
            for name, column in self.table.columns.items()
            if not self.has_mark
            and any(map(_OTHER_MARK.search, [name, *getattr(column.type, "enums", ())]))
        ]

    def _is_date(self, name: str) -> bool:
        column = self.table.columns.get(name)
        return column is not None and isinstance(column.type, sa.DateTime)

    # Reading a row's mark

    def is_deleted(self, rows: Rows) -> Condition:
        if self.dated_by is not None:
            return sa.true()
        if not self.is_readable:
            return sa.false()
        column = rows.sql.c[self.flag_column]
        # In SQLite any column can hold text, so an integer flag may well say 'False'.
        if self.flag is Flag.STRING or not rows.dialect.has_typed_columns:
            return sa.func.lower(sa.func.trim(column)).not_in(_LIVE_STRINGS)
        is_boolean = isinstance(column.type, sa.Boolean)
        return column == sa.true() if is_boolean else column != 0

    def is_live(self, rows: Rows) -> Condition:
        return unless(self.is_deleted(rows))

    def is_undated(self, rows: Rows) -> Condition:
        """Match the rows that are deleted, but do not say when."""
        dated = (rows.dialect.has_date(rows.sql.c[name]) for name in self.dates)
        return sa.and_(self.is_deleted(rows), *map(unless, dated))

    def deleted_by(self, rows: Rows, moment: datetime.datetime) -> Condition:
        """Match the rows that were deleted at or before a moment."""
        past: Condition | None = None
        for date in (rows.sql.c[name] for name in reversed(self.dates)):
            known = rows.dialect.has_date(date)
            by_this = rows.dialect.at_or_before(date, moment) & known
            past = by_this if past is None else by_this | (unless(known) & past)
        return sa.false() if past is None else past & self.is_deleted(rows)

    def date(self, rows: Rows) -> Expression:
        """Return the date of a row's deletion, or NULL if the table keeps none."""
        return rows.sql.c[self.dates[0]] if self.dates else sa.null()

    def kept_by_value(self, rows: Rows) -> list[Condition]:
        """Return a condition for each column of KEEP_ROWS. Any one keeps a row."""
        return list(matches(rows.sql, self.keep_values))

    @functools.cached_property
    def keep_values(self) -> Filter:
        """KEEP_ROWS, with each value in its column's type."""
        return {
            name: [columns.typed(self.table.sql.c[name], value) for value in values]
            for name, values in self.keep_rows.items()
        }

    def is_in_use(self, rows: Rows) -> Condition:
        """Match the parts that must not be marked, even if their owner is deleted."""
        return sa.or_(sa.false(), *matches(rows.sql, self.in_use))

    # Writing a row's mark

    @property
    def date_step(self) -> datetime.timedelta:
        """The least difference between two dates of deletion that the table keeps."""
        if not self.dates:
            return datetime.timedelta.resolution
        return self.table.columns[self.date_column].date_step

    def deleted_values(
        self, connection: sa.Connection, moment: datetime.datetime
    ) -> dict[str, Any]:
        """Return the SET clause that marks rows as deleted at a moment."""
        values = {self.flag_column: self._set_flag(connection)}
        if self.dates:
            values[self.date_column] = self.table.columns[self.date_column].stored(
                moment
            )
        return values

    def live_values(
        self, connection: sa.Connection, rows: Rows, model: sa.Table | None
    ) -> dict[str, Any]:
        """Return the SET clause that makes rows live.

        :param model: The table as the service's ORM declares it, if that is known.
        """
        values: dict[str, Any] = {self.flag_column: 0}
        if self.flag is Flag.STRING:
            values[self.flag_column] = self._live_string(connection, rows, model)
        elif isinstance(self.table.columns[self.flag_column].type, sa.Boolean):
            values[self.flag_column] = False
        if self.dates and self.table.columns[self.date_column].nullable:
            values[self.date_column] = None
        return values

    def _set_flag(self, connection: sa.Connection) -> object:
        """Services write the row's id, so that a unique name can be used again."""
        table, flag = self.table, self.table.sql.c[self.flag_column]
        if self.flag is Flag.BOOLEAN:
            return True if isinstance(flag.type, sa.Boolean) else 1
        names = ("id",) if "id" in table.columns else table.key
        id_ = table.sql.c[names[0]] if len(names) == 1 else None
        if self.flag is Flag.STRING:
            return _id_as_text(flag, id_)
        largest = table.columns[flag.name].largest_integer
        if id_ is not None and isinstance(id_.type, sa.Integer):
            return sa.case((id_.between(1, sa.literal(largest)), id_), else_=1)
        if any(index.unique and flag.name in index.columns for index in table.indexes):
            # With no id to tell the deletions of one name apart, count them.
            highest = connection.scalar(sa.select(sa.func.max(flag)))
            if isinstance(highest, int) and 0 < highest < largest:
                return highest + 1
        return 1

    def _live_string(
        self, connection: sa.Connection, rows: Rows, model: sa.Table | None
    ) -> str:
        """A service compares with one spelling alone, so find out which."""
        flag = self.table.sql.c[self.flag_column]
        declared = None if model is None else model.c.get(flag.name)
        by_model = getattr(getattr(declared, "default", None), "arg", None)
        quoted = (flag.info["reflected"].get("default") or "").split("'")
        for default in (by_model, *quoted[1:2]):
            if isinstance(default, str) and default.lower() in _LIVE_STRINGS:
                return default
        live = sa.select(flag).where(flag.is_not(None), self.is_live(rows))
        seen = collections.Counter(connection.scalars(live.limit(_SAMPLE_ROWS)))
        for spelling, _ in seen.most_common(1):
            return str(spelling)
        return "False" if _fits(flag, "False") else "0"


def _flag_of(table: Table) -> Flag:
    if FLAG_COLUMN not in table.columns:
        return Flag.ABSENT
    type_ = table.columns[FLAG_COLUMN].type
    is_tinyint = type(type_).__name__ == "TINYINT"
    if isinstance(type_, sa.Boolean) or (
        is_tinyint and getattr(type_, "display_width", 0) == 1
    ):
        return Flag.BOOLEAN
    if isinstance(type_, sa.Integer):
        return Flag.INTEGER
    if isinstance(type_, sa.String) and not isinstance(type_, sa.Enum):
        return Flag.STRING
    return Flag.UNREADABLE


def _id_as_text(flag: sa.Column[Any], id_: sa.Column[Any] | None) -> object:
    otherwise = "True" if _fits(flag, "True") else "1"
    if id_ is None or not isinstance(id_.type, sa.String | sa.Integer | sa.Uuid):
        return otherwise
    is_text = isinstance(id_.type, sa.String) and not isinstance(id_.type, sa.Enum)
    text: Expression = id_ if is_text else sa.cast(id_, sa.String())
    length = getattr(flag.type, "length", None)
    choices = []
    for spelling in (text, sa.func.replace(text, "-", "")):
        usable = sa.func.lower(sa.func.trim(spelling)).not_in(_LIVE_STRINGS)
        fits = sa.func.char_length(spelling) <= length if length else sa.true()
        choices.append((usable & fits, spelling))
    return sa.case(*choices, else_=otherwise)


def _fits(column: sa.Column[Any], text: str) -> bool:
    return len(text) <= (getattr(column.type, "length", None) or len(text))
