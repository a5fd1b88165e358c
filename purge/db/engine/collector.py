"""Reads expired rows, and all that refers to them, into a ledger. It only reads."""

import collections
import functools
from collections.abc import Iterator

import sqlalchemy as sa

from purge.db.batching import Control
from purge.db.conditions import Rules, TableRef, count_of, unless
from purge.db.connection.session import Session
from purge.db.dialects.base import Condition, Query, Values
from purge.db.engine.facts import RowSnapshot
from purge.db.engine.row_graph import Node, RowGraph
from purge.db.scan import KeyRange, KeysetScan
from purge.profiles.definition import Kind
from purge.schema.graph import Link

#: The most rows that are in memory at once.
_PAGE = 5000
_PARENTS = 1000


class Collector:
    def __init__(
        self,
        session: Session,
        rules: Rules,
        control: Control,
        ledger: RowGraph,
        counted: frozenset[str] = frozenset(),
    ) -> None:
        """``counted`` names leaf tables whose own, selected rows are left out.

        Those are sure to go and hold nothing, so a dry run just counts them.
        """
        self._session = session
        self._rules = rules
        self._control = control
        self._ledger = ledger
        self._counted = counted
        self.facts = functools.cache(functools.partial(RowSnapshot, rules))

    def add_expired(self, table: str, through: Values | None) -> None:
        """Add a table's selected, expired rows, up to a key."""
        rules, facts = self._rules, self.facts(table)
        rows = facts.rows
        wanted = rules.expired(rows) & rules.selected(rows) & self._uncounted(rows)
        query = self._select(facts).where(wanted)
        walk = KeysetScan(rules, table, through)
        while window := walk.next(self._session, _PAGE):
            found = query.where(window.contains(rules, rows))
            pages = [self._read(found)] if rows.table.key else self._pages(found, facts)
            for page in pages:
                self._ledger.add_seeds(facts, page)
            self._control.tell("examining", table)

    def add_referrers(self) -> None:
        """Add what refers to each row that might go, and so on downwards."""
        plan = self._rules.plan
        leaves = [name for name in plan.purgeable if plan.is_leaf(name)]
        while (nodes := self._ledger.next_candidates(_PARENTS, leaves)) is not None:
            by_table = collections.defaultdict(list)
            for node in nodes:
                by_table[node.table].append(node)
            for table, parents in by_table.items():
                for link in plan.links_to(table):
                    self._follow(link, parents)
                self._control.tell("examining", table)

    def _follow(self, link: Link, parents: list[Node]) -> None:
        rules, facts = self._rules, self.facts(link.child)
        child, parent = facts.rows, rules.alias(link.parent)
        identity = rules.plan.identity(link.parent)
        ids = {node.row[: len(identity)]: node.id for node in parents}
        joined = parent.sql.join(child.sql, rules.joined(link, child, parent))

        # The server matches child to parent, since only it knows their collation.
        holds = link.kind is not Kind.REPARENT
        mortal = rules.mortal(child) if holds else sa.false()
        sought = mortal & self._uncounted(child)
        kinds = unless(mortal), rules.live_part(link, child), sought
        counts = (
            sa.select(*rules.exact(parent, identity), *map(count_of, kinds))
            .select_from(joined)
            .group_by(*parent.columns(identity))
        )
        staying: list[tuple[int, int, int]] = []
        waiting: dict[Values, int] = {}
        for found in rules.identified(parent, list(ids)):
            for row in self._read(counts.where(found)):
                key, (stay, live, might_go) = row[:-3], row[-3:]
                if key in ids and stay:
                    staying.append((ids[key], stay, live))
                if key in ids and might_go:
                    waiting[key] = might_go
        if not holds:
            self._ledger.add_children((node, stay) for node, stay, _ in staying)
            return
        self._ledger.add_pins(
            link.child, ((node, stay == live) for node, stay, live in staying)
        )
        if not waiting:
            return

        query = self._select(facts, parent).select_from(joined).where(sought)
        width = len(identity)
        for group, size in _packed(waiting):
            for found in rules.identified(parent, group):
                narrowed = query.where(found)
                for page in (
                    self._pages(narrowed, facts)
                    if size > _PAGE
                    else [self._read(narrowed)]
                ):
                    rows = [
                        (ids[r[-width:]], r[:-width]) for r in page if r[-width:] in ids
                    ]
                    self._ledger.add_referrers(facts, facts.carries(link), rows)

    def _select(self, facts: RowSnapshot, parent: TableRef | None = None) -> Query:
        """Select each row's facts, its number of copies, and its parent's identity."""
        identity = self._rules.plan.identity(parent.name) if parent else ()
        extra = self._rules.exact(parent, identity) if parent else []
        if facts.rows.table.key:
            return sa.select(*facts.columns, sa.literal_column("1"), *extra)
        # States are equal in a group. max() says so to servers that cannot tell.
        names = len(facts.identity)
        return sa.select(
            *facts.columns[:names],
            *map(sa.func.max, facts.columns[names:]),
            self._copies(facts, parent),
            *extra,
        ).group_by(
            *facts.rows.columns(facts.identity),
            *(parent.columns(identity) if parent else ()),
        )

    def _copies(
        self, facts: RowSnapshot, parent: TableRef | None
    ) -> sa.ColumnElement[int]:
        if parent is None or parent.table.key:
            return sa.func.count()
        # Equal parents multiply the rows of a join, so count the child's apart.
        twin = self._rules.alias(facts.rows.name)
        pairs = zip(
            twin.columns(facts.identity),
            facts.rows.columns(facts.identity),
            strict=True,
        )
        same = (ours.is_not_distinct_from(theirs) for ours, theirs in pairs)
        copies = sa.select(sa.func.count()).select_from(twin.sql).where(*same)
        return copies.correlate_except(twin.sql).scalar_subquery()

    def _pages(self, query: Query, facts: RowSnapshot) -> Iterator[list[Values]]:
        """Yield a query's rows a page at a time. It must find each row only once."""
        rows = facts.rows
        query = query.order_by(*rows.columns(facts.identity)).limit(_PAGE)
        page, passed = self._read(query), 0
        yield page
        while len(page) == _PAGE:
            passed += _PAGE
            rest = KeyRange(after=facts.identity_of(page[-1]))
            page = self._read(
                query.where(rest.contains(self._rules, rows))
                if rows.table.key
                else query.offset(passed)
            )
            yield page

    def _uncounted(self, rows: TableRef) -> Condition:
        if rows.name not in self._counted:
            return sa.true()
        return unless(self._rules.own(rows) & self._rules.selected(rows))

    def _read(self, query: Query) -> list[Values]:
        self._control.checkpoint()
        return self._session.rows(query)


def _packed(counts: dict[Values, int]) -> Iterator[tuple[list[Values], int]]:
    """Group parents so that their referrers fill a page; one with more goes alone."""
    group: list[Values] = []
    size = 0
    for parent, count in counts.items():
        if group and size + count > _PAGE:
            yield group, size
            group, size = [], 0
        group.append(parent)
        size += count
    yield group, size
