"""Draws the engine's verdict on one row as a tree, of bounded size."""

from typing import Any

import sqlalchemy as sa

from purge.db import arguments, keys, opening
from purge.db.batching import Control
from purge.db.conditions import Scope
from purge.db.connection.session import Session
from purge.db.diagnostics import states, wording
from purge.db.diagnostics.explanation import Cause, Explanation
from purge.db.diagnostics.inquiry import Inquiry
from purge.db.dialects.base import Query, Values
from purge.db.engine.row_graph import Node, RowGraph
from purge.db.soft_delete import ancestry
from purge.db.sql import TableRef
from purge.exception import InvalidInput
from purge.profiles.loading import ProfileSource
from purge.schema.columns import as_moment
from purge.schema.graph import Link
from purge.schema.predicates import Condition, truth, unless

_EXAMPLES = 3
_DEEPEST = 8
#: Beyond this many rows, each gets one cause only.
_MOST_ROWS = 30


def explain(
    context: Any,
    table: str,
    key: object,
    age_in_days: float = 30,
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
) -> Explanation:
    """Say whether a purge at this age removes a row, and why. It only reads.

    :raises RowNotFound: if there is no such row.
    """
    engine = opening.engine_for(context, engine)
    cutoff = arguments.cutoff(age_in_days)
    control = Control()
    with (
        opening.opened(engine, profile, cutoff, control) as (session, scope),
        RowGraph() as ledger,
    ):
        rows = scope.table(keys.table_named(scope.plan.tables, str(table)).name)
        for hazard in filter(lambda it: it.hides_rows, rows.table.hazards):
            raise InvalidInput(f"no row of {rows.name} is deleted: {hazard}")
        identity = scope.plan.identity(rows.name)
        if not identity:
            raise InvalidInput(
                f"table {rows.name!r} has no key, flag or link, so no purge touches"
                " its rows; name a row of another table"
            )
        inquiry = Inquiry(session, scope, ledger)
        where = keys.one_row(session.rows, rows, key, identity)
        node = inquiry.judge(rows.name, where)
        if node is None:
            raise keys.vanished(rows)
        tree = _Tree(session, scope, inquiry, float(age_in_days)).grow(node)
        name = scope.plan.graph.profile.name
        return Explanation(cutoff, name, inquiry.goes(node), tree, inquiry.partial)


class _Tree:
    def __init__(
        self, session: Session, scope: Scope, inquiry: Inquiry, age_in_days: float
    ) -> None:
        self._session = session
        self._scope = scope
        self._inquiry = inquiry
        self._age = age_in_days
        self._seen: set[int] = set()
        self._rows = 0

    def grow(self, node: Node) -> Cause:
        cause = self._read(node)
        self._branch(node, cause, 0)
        return cause

    def _branch(self, node: Node, cause: Cause, depth: int) -> bool:
        """Add a row's causes. Return False if they only lead to rows shown already."""
        self._seen.add(node.id)
        held, others, count = self._inquiry.causes(node, _EXAMPLES)
        # A rule that keeps a row says more than the fate of its owner does.
        if not held and (not others or cause.state == "kept"):
            self._conclude(cause, goes=self._inquiry.goes(node))
            if cause.state == "kept":
                self._name_keep_rule(node, cause)
            return True
        if self._inquiry.is_pinned(node):
            count += self._add_pins(node, cause)
        for other in others:
            if cause.causes and (self._rows >= _MOST_ROWS or depth >= _DEEPEST):
                break
            if other.id not in self._seen:
                self._add(node, cause, other, held, depth)
        cause.more = max(0, count - len(cause.causes))
        return bool(cause.causes)

    def _add(
        self, node: Node, cause: Cause, other: Node, held: bool, depth: int
    ) -> None:
        skipped = 0
        while depth >= _DEEPEST and not self._inquiry.is_pinned(other):
            # The first cause is always nearer to the end of the chain.
            further_held, further, _ = self._inquiry.causes(other, 1)
            if not further:
                break
            node, other, held, skipped = other, further[0], further_held, skipped + 1
        below = self._read(other)
        link = self._link(other, node) if held else self._link(node, other)
        _relate(below, "holder" if held else "owner", link)
        below.skipped = skipped
        if other.id not in self._seen and self._branch(other, below, depth + 1):
            cause.causes.append(below)

    def _add_pins(self, node: Node, cause: Cause) -> int:
        """Add some of the referrers that are sure to stay, and count them all."""
        scope, total = self._scope, 0
        for link in scope.plan.links_to(node.table):
            if link.reparents:
                continue
            child, parent = scope.table(link.child), scope.alias(link.parent)
            joined = parent.sql.join(child.sql, child.refers_to(parent, link))
            staying = self._is(parent, node) & unless(
                scope.conditions.may_be_deleted(child)
            )
            counting = sa.select(sa.func.count()).select_from(joined).where(staying)
            ((count,),) = self._session.rows(counting)
            total += count
            if not count:
                continue
            repairable = scope.conditions.live_part(link, child) & ancestry.flaggable(
                scope, child
            )
            query = self._select(child).add_columns(truth(repairable))
            query = query.select_from(joined).where(staying)
            most = _EXAMPLES if self._rows < _MOST_ROWS else 1
            for row in self._session.rows(query.limit(most)):
                pin = self._cause(child, row[:-1])
                _relate(pin, "holder", link)
                self._conclude(pin, goes=False, repairable=bool(row[-1]))
                cause.causes.append(pin)
        return total

    def _conclude(self, cause: Cause, *, goes: bool, repairable: bool = False) -> None:
        if goes:
            cause.reason = "it was deleted before the cutoff, and nothing holds it"
        else:
            cause.reason, cause.remedy = wording.why_it_stays(
                self._scope.plan, cause, self._age, repairable=repairable
            )

    def _name_keep_rule(self, node: Node, cause: Cause) -> None:
        scope, rows = self._scope, self._scope.table(node.table)
        for rule in rows.policy.keep_rules:
            query = (
                scope.conditions.kept_for(rule, rows)
                .where(self._is(rows, node))
                .limit(1)
            )
            for (name,) in self._session.rows(query):
                remedy = rule.remedy.format(name)
                cause.reason = rule.reason.format(name)
                cause.remedy = f"{remedy[0].upper()}{remedy[1:]}."
                return

    def _link(self, child: Node, parent: Node) -> Link | None:
        scope = self._scope
        links = scope.plan.links_to(parent.table)
        for link in sorted(links, key=lambda link: not link.is_part):
            if link.child != child.table or link.reparents:
                continue
            ours, theirs = scope.table(link.child), scope.alias(link.parent)
            query: Query = (
                sa.select(sa.literal_column("1"))
                .select_from(ours.sql.join(theirs.sql, ours.refers_to(theirs, link)))
                .where(self._is(ours, child), self._is(theirs, parent))
            )
            if self._session.rows(query.limit(1)):
                return link
        return None

    def _read(self, node: Node) -> Cause:
        rows = self._scope.table(node.table)
        query = self._select(rows).where(self._is(rows, node)).limit(1)
        for row in self._session.rows(query):
            return self._cause(rows, row)
        raise keys.vanished(rows)

    def _is(self, rows: TableRef, node: Node) -> Condition:
        return sa.or_(sa.false(), *rows.with_ids([self._inquiry.identity(node)]))

    def _select(self, rows: TableRef) -> Query:
        scope = self._scope
        by_state = states.conditions(scope, rows)
        return sa.select(
            sa.case(*((condition, name) for name, condition in by_state.items())),
            *([rows.deletion_date()]),
            *rows.exact(scope.plan.identity(rows.name)),
        )

    def _cause(self, rows: TableRef, row: Values) -> Cause:
        self._rows += 1
        state, date, *identity = row
        pairs = zip(self._scope.plan.identity(rows.name), identity, strict=True)
        key = {name: str(value) for name, value in pairs if value is not None}
        # A revived row may have kept the date of a deletion that was undone.
        deleted_at = None if state == "live" else as_moment(date)
        return Cause(rows.name, key, state, deleted_at)


def _relate(cause: Cause, role: str, link: Link | None) -> None:
    cause.role = role
    if link is not None:
        cause.link, cause.kind = str(link), link.kind.value
