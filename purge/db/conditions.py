"""What a single row's own columns say of its fate, as SQL. Pure: no I/O.

Everything that decides which rows go is built from these conditions.
"""

import copy
import dataclasses
import datetime
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Dialect, Expression, Query, Values
from purge.db.plan import Plan
from purge.profiles.definition import NOT_NULL, KeepRule
from purge.schema import policy
from purge.schema.graph import Link
from purge.schema.tables import Columns, Table

T = TypeVar("T")

# Rows without a key are matched one by one with OR, and parsers limit its depth.
_KEYLESS_ROWS_IN_A_STATEMENT = 200


@dataclasses.dataclass(frozen=True)
class TableRef:
    """A table, or an alias of it, in a statement."""

    table: Table
    sql: sa.FromClause

    @property
    def name(self) -> str:
        return self.table.name

    def columns(self, names: Columns) -> list[Expression]:
        return [self.sql.c[name] for name in names]


def truth(condition: Condition) -> Expression:
    """Return 1 where a condition is true, and 0 where it is false or unknown."""
    return sa.case((condition, sa.literal_column("1")), else_=sa.literal_column("0"))


def unless(condition: Condition) -> Condition:
    """Negate a condition so that "unknown" comes out true, as NOT would not."""
    return truth(condition) == sa.literal_column("0")


def count_of(condition: Condition) -> Expression:
    return sa.func.count(sa.case((condition, sa.literal_column("1"))))


def chunks(items: Sequence[T], size: int) -> Iterator[list[T]]:
    for start in range(0, len(items), size):
        yield list(items[start : start + size])


class Rules:
    #: False only where no report is shown and no copy is kept.
    accounts_for_parts = True

    def __init__(self, plan: Plan, dialect: Dialect, cutoff: datetime.datetime) -> None:
        self.plan = plan
        self.dialect = dialect
        self.cutoff = cutoff
        self._keepers: tuple[Callable[[TableRef], Condition], ...] = ()
        self._has_keep_rules = True
        self._dates: Mapping[str, Columns] = {}

    def keeping(self, stays: Callable[[TableRef], Condition]) -> Self:
        """Return rules by which a row also stays while a condition is true of it."""
        rules = copy.copy(self)
        rules._keepers = (*self._keepers, stays)
        return rules

    def without_keepers(self) -> Self:
        rules = copy.copy(self)
        rules._keepers, rules._has_keep_rules = (), False
        return rules

    def has_keeper(self, rows: TableRef) -> bool:
        return any(keeper(rows) is not sa.false() for keeper in self._keepers)

    def dated_by(self, dates: Mapping[str, Columns]) -> Self:
        """Return rules by which these tables' rows expire whatever their flags say.

        A row's date is that in the first of its table's columns that has one.
        """
        rules = copy.copy(self)
        rules._dates = {**self._dates, **dates}
        return rules

    def source(self, name: str) -> TableRef:
        table = self.plan.tables[name]
        return TableRef(table, table.sql)

    def alias(self, name: str) -> TableRef:
        table = self.plan.tables[name]
        return TableRef(table, table.sql.alias())

    def twin(self, name: str) -> TableRef:
        """Return an alias that is the same each time, and so costs nothing."""
        table = self.plan.tables[name]
        return TableRef(table, table.twin)

    # States

    def expired(self, rows: TableRef) -> Condition:
        needed = map(unless, self._needed(rows))
        return sa.and_(self.past_cutoff(rows), self.not_kept(rows), *needed)

    def kept(self, rows: TableRef) -> Condition:
        """Would be expired, but for a KEEP_ROWS or KEEP_WHILE rule."""
        keep = [*_matches(rows, self.plan.keep(rows.name)), *self._needed(rows)]
        return self.past_cutoff(rows) & sa.or_(*keep) if keep else sa.false()

    def _needed(self, rows: TableRef) -> Iterator[Condition]:
        for rule in self.plan.keep_rules(rows.name) if self._has_keep_rules else ():
            needing = self.needing(rule, rows).correlate(rows.sql)
            yield sa.and_(*_matches(rows, rule.where), needing.exists())

    def needing(self, rule: KeepRule, rows: TableRef) -> Query:
        """Select the rows for whose sake a KEEP_WHILE rule keeps these, by name."""
        conditions, before = [self.flagged(rows)], rows
        for join in rule.joins:
            other = self.alias(join.table)
            ours, theirs = other.sql.c[join.on[0]], before.sql.c[join.on[1]]
            conditions += [ours == self.dialect.comparable(theirs, ours)]
            conditions += _matches(other, join.where)
            if join.live:
                conditions.append(unless(self.flagged(other)))
            if join.not_since_deletion:
                seen = other.sql.c[join.not_since_deletion]
                conditions.append(
                    seen.is_(None) | (seen <= rows.sql.c[policy.DATE_COLUMN])
                )
            before = other
        return sa.select(before.sql.c[rule.names or join.on[0]]).where(*conditions)

    def kept_for(self, rule: KeepRule, rows: TableRef) -> Query:
        """Select the names that a rule gives for the rows that it keeps, each once."""
        kept = self.past_cutoff(rows), *_matches(rows, rule.where)
        return self.needing(rule, rows).where(*kept).distinct()

    def in_use(self, rows: TableRef) -> Condition:
        """Is a part that PARTS_IN_USE forbids to flag."""
        declared = self.plan.graph.profile.in_use.get(rows.name, {})
        present = {name: it for name, it in declared.items() if name in rows.sql.c}
        return sa.or_(sa.false(), *_matches(rows, present))

    def undated(self, rows: TableRef) -> Condition:
        dated = map(self.dialect.has_date, self._date_columns(rows))
        return sa.and_(self.flagged(rows), *map(unless, dated))

    def selected(self, rows: TableRef) -> Condition:
        """Passes ``tables`` and ``where``."""
        if rows.name not in self.plan.selected:
            return sa.false()
        return sa.and_(sa.true(), *_matches(rows, self.plan.selected[rows.name]))

    # Ways to go

    def own(self, rows: TableRef) -> Condition:
        """May go without an owner, if it is selected or follows a row that goes."""
        if rows.name not in self.plan.purgeable:
            return sa.false()
        return sa.and_(self.expired(rows), *self._not_bound(rows))

    def carried(self, link: Link, rows: TableRef) -> Condition:
        """Goes when the owner that it has by this link goes."""
        if link in self.plan.whole_links:
            return self.carriable(link, rows)
        return sa.and_(self.carriable(link, rows), *self._not_bound(rows))

    def carriable(self, link: Link, rows: TableRef) -> Condition:
        """What ``carried`` asks of the row itself.

        A DELETE tests this alone: in InnoDB its subqueries would lock other rows.
        """
        if not self.plan.can_carry(link):
            return sa.false()
        if link.never_flagged or rows.table.flag is policy.Flag.ABSENT:
            return self.not_kept(rows)
        return (self.past_cutoff(rows) | self.undated(rows)) & self.not_kept(rows)

    def carries_all(self, link: Link) -> bool:
        """Whether ``carriable`` is true of every row."""
        rows = self.source(link.child)
        unflagged = link.never_flagged or rows.table.flag is policy.Flag.ABSENT
        kept = self.plan.keep(link.child) or self.has_keeper(rows)
        return self.plan.can_carry(link) and unflagged and not kept

    def live_part(self, link: Link, rows: TableRef) -> Condition:
        """Holds its owner only for want of a flag, which a repair would give it."""
        flaggable = self.plan.can_carry(link) and rows.table.flag.readable
        if link.never_flagged or not flaggable:
            return sa.false()
        return unless(self.flagged(rows) | self.in_use(rows)) & self.not_kept(rows)

    def mortal(self, rows: TableRef) -> Condition:
        """Could go in one way or another. Any other row is sure to stay."""
        if rows.name not in self.plan.purgeable:
            return sa.false()
        links = self.plan.graph.links_from(rows.name)
        return sa.or_(self.expired(rows), *(self.carriable(k, rows) for k in links))

    # Finding rows

    def joined(self, link: Link, child: TableRef, parent: TableRef) -> Condition:
        pairs = zip(
            child.columns(link.columns),
            parent.columns(link.parent_columns),
            strict=True,
        )
        return sa.and_(*(c == self.dialect.comparable(p, c) for c, p in pairs))

    def exact(self, rows: TableRef, names: Columns) -> list[Expression]:
        """Return columns to select, whose values can be used to find rows again."""
        return [
            self.dialect.exact(column).label(None) for column in rows.columns(names)
        ]

    def having(
        self, rows: TableRef, names: Columns, values: Sequence[Values]
    ) -> Iterator[Condition]:
        """Match rows by their values, in as many statements as that needs."""
        usable = [row for row in values if None not in row]
        for chunk in chunks(usable, self.dialect.max_values // len(names)):
            yield self.dialect.one_of(rows.columns(names), chunk)

    def identified(self, rows: TableRef, ids: Sequence[Values]) -> Iterator[Condition]:
        """Match rows by their identities, in as many statements as that needs."""
        names = self.plan.identity(rows.name)
        if rows.table.key:
            yield from self.having(rows, names, ids)
            return
        columns = [self.dialect.exact(column) for column in rows.columns(names)]
        most = max(1, self.dialect.max_values // max(1, len(names)))
        for chunk in chunks(ids, min(most, _KEYLESS_ROWS_IN_A_STATEMENT)):
            yield sa.or_(
                *(sa.and_(sa.true(), *map(_equals, columns, row)) for row in chunk)
            )

    def flagged(self, rows: TableRef) -> Condition:
        if rows.name in self._dates:
            return sa.true()
        if not rows.table.flag.readable:
            return sa.false()
        return self.dialect.is_set(rows.sql.c[policy.FLAG_COLUMN], rows.table.flag)

    def past_cutoff(self, rows: TableRef) -> Condition:
        past: Condition | None = None
        for date in reversed(self._date_columns(rows)):
            known = self.dialect.has_date(date)
            by_this = self.dialect.at_or_before(date, self.cutoff) & known
            past = by_this if past is None else by_this | (unless(known) & past)
        return sa.false() if past is None else past & self.flagged(rows)

    def not_kept(self, rows: TableRef) -> Condition:
        rules = _matches(rows, self.plan.keep(rows.name))
        others = (keeper(rows) for keeper in self._keepers)
        stays = (it for it in (*rules, *others) if it is not sa.false())
        return sa.and_(sa.true(), *map(unless, stays))

    def _date_columns(self, rows: TableRef) -> list[Expression]:
        usual = (policy.DATE_COLUMN,) if rows.table.dated else ()
        return rows.columns(self._dates.get(rows.name, usual))

    def _not_bound(self, rows: TableRef) -> list[Condition]:
        return [~owned for owned in self._bound(rows)]

    def _bound(self, rows: TableRef) -> Iterator[Condition]:
        """Yield each way in which the row can be a part of an expired whole owner."""
        for link in self.plan.whole_links:
            if link.child != rows.name:
                continue
            # No subquery lies within its like: a whole table's parts form no cycle.
            owner = self.twin(link.parent)
            ways = list(self._bound(owner))
            if link.parent in self.plan.graph.profile.whole:
                ways.append(self.without_keepers().expired(owner))
            yield (
                sa.exists()
                .select_from(owner.sql)
                .where(self.joined(link, rows, owner), sa.or_(*ways))
                .correlate_except(owner.sql)
            )


def _matches(
    rows: TableRef, wanted: Mapping[str, Sequence[object]]
) -> Iterator[Condition]:
    for name, values in wanted.items():
        column = rows.sql.c[name]
        if NOT_NULL in values:
            yield column.is_not(None)
            continue
        listed = column.in_([value for value in values if value is not None])
        yield listed | column.is_(None) if None in values else listed


def _equals(column: Expression, value: Any) -> Condition:
    return (
        column.is_(None) if value is None else column == sa.literal(value, column.type)
    )
