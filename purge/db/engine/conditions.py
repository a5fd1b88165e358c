"""What a run may do with a row, by its state and the reasons to keep it, as SQL.

Whether another row holds it is not asked here; ``engine/row_graph.py`` decides that.
Every statement that chooses, counts or deletes rows is built from these conditions.
"""

import dataclasses
import datetime
from collections.abc import Callable, Iterator, Sequence

import sqlalchemy as sa
from typing_extensions import Self

from purge.db.connection.session import Session
from purge.db.dialects.base import Dialect, Query, Values
from purge.db.engine import projects
from purge.db.engine.keeping import Ids, Keeping, Reason
from purge.db.engine.plan import Plan
from purge.db.sql.rows import TableRef
from purge.profiles.definition import KeepRule
from purge.schema.graph import Link
from purge.schema.predicates import Condition, matches, unless

#: Returns a condition for rows that must stay, or ``sa.false()`` for a whole table.
KeepCondition = Callable[[TableRef], Condition]


@dataclasses.dataclass(frozen=True)
class Conditions:
    _plan: Plan
    cutoff: datetime.datetime
    _keeping: Keeping
    _keep_conditions: tuple[KeepCondition, ...] = ()
    _sees_other_rows: bool = True

    def keeping(self, condition: KeepCondition) -> Self:
        """Return conditions by which more rows stay. None can be taken away again."""
        return dataclasses.replace(
            self, _keep_conditions=(*self._keep_conditions, condition)
        )

    def by_own_columns(self) -> Self:
        """Return conditions that ignore what other rows say for keeping a row."""
        return dataclasses.replace(self, _keep_conditions=(), _sees_other_rows=False)

    def reads_other_rows(self, rows: TableRef, link: Link | None = None) -> bool:
        """Tell whether it takes other rows to judge a selected row, or a link's part.

        A DELETE must not read them, since InnoDB would lock them. So these rows are
        first locked, and then deleted by their keys.
        """
        if any(keeps(rows) is not sa.false() for keeps in self._keep_conditions):
            return True
        if link is not None:
            return bool(self._keeping.against_owner(rows, link))
        return bool(
            self._plan.selection.force
            or self._plan.selection.projects
            or self._plan.whole_owners(rows.name)
            or self._keeping.by_other_rows(rows)
        )

    # The state of a row

    def past_cutoff(self, rows: TableRef) -> Condition:
        past = rows.policy.deleted_by(rows, self.cutoff)
        return self.selected(rows) | past if self._plan.selection.force else past

    def expired(self, rows: TableRef) -> Condition:
        """Match the rows that were deleted by the cutoff, and that no rule keeps."""
        if rows.policy.only_with_owner and not self._plan.selection.force:
            return sa.false()
        reasons = [*self._reasons(rows), *self._of_hooks(rows)]
        return sa.and_(self.past_cutoff(rows), *map(unless, reasons))

    def kept(self, rows: TableRef) -> Condition:
        """Match the rows that would be expired, but for a rule that keeps them."""
        if rows.policy.only_with_owner:
            return self.past_cutoff(rows)
        reasons = self._reasons(rows)
        return self.past_cutoff(rows) & sa.or_(*reasons) if reasons else sa.false()

    def selected(self, rows: TableRef) -> Condition:
        """Match the rows that the request asks for, as ``--table`` does."""
        if rows.name not in self._plan.selected:
            return sa.false()
        wanted = list(matches(rows.sql, self._plan.selected[rows.name]))
        if self._plan.selection.condition is not None:
            wanted.append(self._plan.selection.condition(rows))
        return sa.and_(*wanted, self.in_project(rows))

    def in_project(self, rows: TableRef) -> Condition:
        """Match the rows of the project that the request names, or else all."""
        ids = self._plan.selection.projects
        return projects.belongs_to(self._plan, rows, ids) if ids else sa.true()

    # The ways in which a row is deleted

    def deletable_alone(self, rows: TableRef) -> Condition:
        """Match the rows that need no owner to be deleted.

        Such a row is deleted if it is selected, or refers to a row that is deleted.
        """
        if rows.name not in self._plan.purgeable:
            return sa.false()
        narrowed = self.selected if self._plan.selection.parts_only else self.in_project
        return sa.and_(narrowed(rows), self.expired(rows), *self._no_whole_owner(rows))

    def cascades(self, link: Link, rows: TableRef) -> Condition:
        """Match the parts that are deleted when their owner by this link is."""
        if link in self._plan.whole_links:
            return self.may_cascade(link, rows)
        return sa.and_(self.may_cascade(link, rows), *self._no_whole_owner(rows))

    def may_cascade(self, link: Link, rows: TableRef) -> Condition:
        """Return what ``cascades`` asks of the part itself.

        Its owner by this link is judged apart, so only another owner can keep it here.
        """
        if not self._plan.cascades(link):
            return sa.false()
        if self._plan.ignores_mark(link):
            return self._may_follow(link, rows)
        is_due = self.past_cutoff(rows) | rows.policy.is_undated(rows)
        return is_due & self._may_follow(link, rows)

    def always_cascades(self, link: Link, rows: TableRef) -> bool:
        """Tell whether ``may_cascade`` is true of every row."""
        return self.may_cascade(link, rows) is sa.true()

    def live_part(self, link: Link, rows: TableRef) -> Condition:
        """Match the parts that hold their owner only for want of a repair."""
        policy = rows.policy
        can_be_marked = policy.is_writable and not rows.table.update_hazards
        plan = self._plan
        if plan.ignores_mark(link) or not (plan.cascades(link) and can_be_marked):
            return sa.false()
        unmarked = unless(policy.is_deleted(rows) | policy.is_in_use(rows))
        return unmarked & self._may_follow(link, rows)

    def may_be_deleted(self, rows: TableRef) -> Condition:
        """Match the expired rows, and the parts that could be deleted with an owner.

        References are not checked, so a matching row may still be held. Any other row
        is sure to stay.
        """
        if rows.name not in self._plan.purgeable:
            return sa.false()
        if self._plan.is_shared(rows.name):
            return self._may_follow(None, rows)
        links = self._plan.graph.links_from(rows.name)
        return sa.or_(self.expired(rows), *(self.may_cascade(k, rows) for k in links))

    def _no_whole_owner(self, rows: TableRef) -> list[Condition]:
        return [~owned for owned in self._whole_owners(rows)]

    def _whole_owners(self, rows: TableRef) -> Iterator[Condition]:
        """Yield each way in which a row can be a part of an expired whole owner."""
        for link in self._plan.whole_links:
            if link.child != rows.name:
                continue
            # The alias can be shared, since the parts of a whole table form no cycle.
            owner = self._plan.table(link.parent, rows.dialect).shared_alias()
            ways = list(self._whole_owners(owner))
            if link.parent in self._plan.graph.profile.whole:
                # An owner that another table keeps still needs all of its parts.
                ways.append(self.by_own_columns().expired(owner))
            yield rows.has_parent(owner, link, sa.or_(*ways))

    # The reasons to keep a row

    def reasons_to_keep(self, rows: TableRef) -> list[Reason]:
        """Return each rule that can keep these rows, their own before their owners'."""
        return self._keeping.reasons(rows)

    def is_protected(self, rows: TableRef) -> Condition:
        """Match the rows, in any state, that a rule of their own or an owner keeps."""
        return sa.or_(sa.false(), *self._protections(None, rows))

    def has_deep_keeper(
        self, connection: sa.Connection, table: str, ids: Sequence[Values], family: Ids
    ) -> bool:
        return self._keeping.has_deep_keeper(connection, table, ids, family)

    def kept_for(self, rule: KeepRule, rows: TableRef) -> Query:
        """Select the names that a KEEP_WHILE rule gives for the rows that it keeps."""
        names = self._keeping.names(rule, rows)
        return names.where(self.past_cutoff(rows)).distinct()

    def _reasons(self, rows: TableRef) -> list[Condition]:
        reasons = self._keeping.by_own_columns(rows)
        if self._sees_other_rows:
            reasons += self._keeping.by_other_rows(rows)
        return reasons

    def _may_follow(self, link: Link | None, rows: TableRef) -> Condition:
        """Match the parts that nothing keeps once their owner by a link is deleted."""
        reasons = [*self._protections(link, rows), *self._of_hooks(rows)]
        return sa.and_(*map(unless, reasons)) if reasons else sa.true()

    def _protections(self, link: Link | None, rows: TableRef) -> list[Condition]:
        reasons = self._keeping.by_own_columns(rows)
        if self._sees_other_rows:
            reasons += self._keeping.against_owner(rows, link)
        return reasons

    def _of_hooks(self, rows: TableRef) -> list[Condition]:
        conditions = (keeps(rows) for keeps in self._keep_conditions)
        return [condition for condition in conditions if condition is not sa.false()]


@dataclasses.dataclass(frozen=True)
class Scope:
    """What a run works on: a plan, in one kind of database, under one cutoff."""

    plan: Plan
    dialect: Dialect
    conditions: Conditions

    @classmethod
    def of(
        cls,
        plan: Plan,
        dialect: Dialect,
        cutoff: datetime.datetime,
        session: Session | None,
    ) -> Self:
        """Make a scope, with every reason to keep a row that the plan's graph has.

        :param session: It is read only where kept rows have parts that form a cycle.
            None is for a caller that never asks which rows are expired or kept.
        """
        keeping = Keeping(plan, dialect, cutoff)
        if session is not None:
            keeping.follow_cycles(session)
        return cls(plan, dialect, Conditions(plan, cutoff, keeping))

    def keeping(self, condition: KeepCondition) -> Self:
        return dataclasses.replace(self, conditions=self.conditions.keeping(condition))

    def table(self, name: str) -> TableRef:
        return self.plan.table(name, self.dialect)

    def alias(self, name: str) -> TableRef:
        return self.table(name).alias()
