"""The reasons to keep a row, as SQL. A kept row keeps all its parts, at any depth.

A part looks its owners up by their keys, along each path of links that leads to a table
with a rule. No path can go round a cycle of part links for ever, so the parts that lie
deeper in one are found once, when the run is opened. A transaction then follows the
links of its own rows again.
"""

import collections
import datetime
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from purge.db.connection.session import Session
from purge.db.dialects import searches
from purge.db.dialects.base import Dialect, Query, Values
from purge.db.engine import projects, traversal
from purge.db.engine.plan import Path, Plan
from purge.db.engine.traversal import Subset
from purge.db.sql.rows import TableRef
from purge.db.sql.scan import KeysetScan
from purge.profiles.definition import ExpiryRule, KeepRule
from purge.schema import ordering
from purge.schema.graph import Link
from purge.schema.predicates import Condition, Expression, matches, truth, unless

#: The identities of some rows, by table.
Ids = Mapping[str, Collection[Values]]


class Reason(NamedTuple):
    rule: KeepRule
    #: The rows that it keeps, whatever their state.
    where: Condition
    #: Whether it keeps them as parts of a row of ``rule.table``.
    is_inherited: bool


class _DeepParts(NamedTuple):
    """Parts that a rule keeps from further up a cycle than any path reaches."""

    rule: KeepRule
    link: Link
    #: The values by which they refer to their owners.
    owners: list[Values]


class Keeping:
    def __init__(self, plan: Plan, dialect: Dialect, cutoff: datetime.datetime) -> None:
        self._plan = plan
        self._dialect = dialect
        self._cutoff = cutoff
        self._rules = [
            rule
            for policy in plan.policies.values()
            for rule in policy.reasons_to_keep
            # These keep a row for the service to read, and none reads a shadow table.
            if not (rule.yields_to_owner and plan.selection.archived)
        ]
        parts = plan.graph.declared_parts
        below = _at_or_below({rule.table for rule in self._rules}, parts)
        #: The part links whose owners may be kept.
        self._links = [link for link in parts if link.parent in below]
        self._deep_parts: list[_DeepParts] = []
        #: The tables in or below a cycle of those links.
        self._deep_tables: set[str] = set()
        # It takes longer to build a subquery than to run a small batch.
        self._kept_owners = functools.cache(self._select_kept_owners)

    def table(self, name: str) -> TableRef:
        return self._plan.table(name, self._dialect)

    # Each list is empty unless a rule can apply, so that no statement pays for none.

    def by_own_columns(self, rows: TableRef) -> list[Condition]:
        rules = (rule for rule in self._rules_for(rows) if rule.table == rows.name)
        return [self._keeps(rule, rows) for rule in rules if not rule.reads_other_rows]

    def by_other_rows(self, rows: TableRef) -> list[Condition]:
        rules = (rule for rule in self._rules_for(rows) if rule.table == rows.name)
        own = [self._keeps(rule, rows) for rule in rules if rule.reads_other_rows]
        return [*own, *self.inherited(rows)]

    def against_owner(self, rows: TableRef, link: Link | None) -> list[Condition]:
        """Return how other rows keep a part, even if its owner by a link is deleted."""
        rules = (rule for rule in self._rules if rule.table == rows.name)
        described = [self._keeps(rule, rows) for rule in rules if rule.through]
        links = [other for other in self._links_from(rows.name) if other != link]
        return [*described, *self._inherited(rows, links, self._rules_for(rows))]

    def inherited(self, rows: TableRef) -> list[Condition]:
        links = self._links_from(rows.name)
        return list(self._inherited(rows, links, self._rules_for(rows)))

    def reasons(self, rows: TableRef) -> list[Reason]:
        rules, links = self._rules_for(rows), self._links_from(rows.name)
        found = [
            Reason(rule, self._keeps(rule, rows), is_inherited=False)
            for rule in rules
            if rule.table == rows.name
        ]
        for rule in rules:
            if ways := list(self._inherited(rows, links, [rule])):
                found.append(Reason(rule, sa.or_(*ways), is_inherited=True))
        return found

    def _rules_for(self, rows: TableRef) -> list[KeepRule]:
        selection = self._plan.selection
        is_trim = selection.history or rows.policy.is_history
        is_trim |= self._newest_since(rows) is not None
        return [rule for rule in self._rules if is_trim or not rule.newest_by]

    def _newest_since(self, rows: TableRef) -> datetime.datetime | None:
        selection = self._plan.selection
        return selection.keeps_newest_since if rows.name in selection.dated_by else None

    # One rule, on its own table

    def _keeps(self, rule: KeepRule, rows: TableRef) -> Condition:
        tests = [projects.leads_to(self._plan, rows, rule.through, rule.where)]
        if rule.while_recent:
            date = _first_date(rows, rule.while_recent)
            tests.append(~self._dialect.at_or_before(date, self._cutoff))
        if rule.newest_by:
            if since := self._newest_since(rows):
                date = _first_date(rows, rule.newest_by.dates)
                tests.append(~self._dialect.at_or_before(date, since))
            tests.append(self._is_newest(rule.newest_by, rows))
        if rule.joins:
            tests.append(rows.policy.is_deleted(rows))
            tests.append(self._joined(rule, rows).correlate(rows.sql).exists())
        return sa.and_(sa.true(), *tests)

    def names(self, rule: KeepRule, rows: TableRef) -> Query:
        """Select what fills the ``{}`` of a rule's reason, for the rows it keeps."""
        if rule.joins:
            return self._joined(rule, rows).where(*matches(rows.sql, rule.where))
        return sa.select(sa.null()).select_from(rows.sql).where(self._keeps(rule, rows))

    def _joined(self, rule: KeepRule, rows: TableRef) -> Query:
        """Select the rows at the end of a rule's joins."""
        conditions: list[Condition] = []
        before = rows
        for join in rule.joins:
            other = self.table(join.table).alias()
            ours, theirs = other.sql.c[join.on[0]], before.sql.c[join.on[1]]
            conditions.append(ours == rows.dialect.comparable(theirs, ours))
            conditions += matches(other.sql, join.where)
            if join.live:
                conditions.append(other.policy.is_live(other))
            if join.not_since_deletion:
                seen = other.sql.c[join.not_since_deletion]
                conditions.append(seen.is_(None) | (seen <= rows.policy.date(rows)))
            before = other
        return sa.select(before.sql.c[rule.names or join.on[0]]).where(*conditions)

    def _is_newest(self, rule: ExpiryRule, rows: TableRef) -> Condition:
        """Match each owner's newest row. Only serial numbers settle a tie."""
        other, key = rows.alias(), rows.table.key
        ours, theirs = _first_date(rows, rule.dates), _first_date(other, rule.dates)
        is_dated = ours.is_not(None)
        if len(rule.dates) == 1:
            # An index can serve a bare column.
            ours, theirs = rows.sql.c[rule.dates[0]], other.sql.c[rule.dates[0]]
        newer = theirs > ours
        if len(key) == 1 and isinstance(rows.sql.c[key[0]].type, sa.Integer):
            newer |= (theirs == ours) & (other.sql.c[key[0]] > rows.sql.c[key[0]])
        # Users do not see a flagged row, so it cannot replace a live one.
        flags = self._plan.graph.policies[rows.name]
        is_seen = flags.is_live(other) | flags.is_deleted(rows)
        owner, replaces = rule.keep_newest_of, newer & is_seen
        first, last = searches.ends_of_group(
            rows.dialect, rows.table, owner, rows.sql, other.sql
        )
        # History mostly lies in order, so one end spares each row a long search.
        ends = (end.add_columns(truth(replaces)) for end in (last, first))
        search = last.add_columns(sa.literal_column("1")).where(replaces)
        is_replaced = (query.scalar_subquery() == 1 for query in (*ends, search))
        has_owner = (column.is_not(None) for column in rows.columns(owner))
        return sa.and_(*has_owner, is_dated, unless(sa.or_(*is_replaced)))

    # The rules of a row's owners

    def _links_from(self, table: str) -> list[Link]:
        # A table that is left alone may have keys that the server cannot compare.
        if not self._links or table in self._plan.unsafe:
            return []
        return [k for k in self._plan.live_owner_links(table) if k in self._links]

    def _inherited(
        self, rows: TableRef, links: list[Link], rules: Sequence[KeepRule]
    ) -> Iterator[Condition]:
        for path in (path for link in links for path in self._paths_up((link,))):
            if of_owner := [rule for rule in rules if rule.table == path[-1].parent]:
                owner, kept = self._kept_owners(path, *of_owner)
                yield kept.where(rows.refers_to(owner, path[0]))
        for rule, link, owners in self._deep_parts:
            if link in links and rule in rules:
                yield from rows.referring(link, owners)

    def _paths_up(self, path: Path) -> Iterator[Path]:
        """Yield a path and each longer one. None leaves a table twice."""
        yield path
        table = path[-1].parent
        if all(link.child != table for link in path):
            for link in (link for link in self._links if link.child == table):
                yield from self._paths_up((*path, link))

    def _select_kept_owners(
        self, path: Path, *rules: KeepRule
    ) -> tuple[TableRef, sa.Exists]:
        """Return a path's first owner, and whether the path's last one is kept."""
        # One flat join, since a database limits how deeply subqueries can nest.
        owners = [self.table(link.parent).alias() for link in path]
        joins = map(TableRef.refers_to, owners, owners[1:], path[1:])
        is_kept = sa.or_(*(self._keeps(rule, owners[-1]) for rule in rules))
        tables = [owner.sql for owner in owners]
        found = sa.exists().select_from(*tables).correlate_except(*tables)
        return owners[0], found.where(*joins, is_kept)

    # Cycles of part links

    def follow_cycles(self, session: Session) -> None:
        """Find the parts that are kept from further up than any path reaches."""
        links = self._links
        cyclic = {k.child for k in links if k.parent in _at_or_below({k.child}, links)}
        deep = self._deep_tables = _at_or_below(cyclic, links)
        on_the_way = ordering.reachable(deep, [(k.child, k.parent) for k in links])
        links = [link for link in links if link.child in on_the_way]
        for rule in self._rules:
            if cyclic & _at_or_below({rule.table}, links):
                self._deep_parts += self._read_deep_parts(session, rule, links, deep)

    def has_deep_keeper(
        self, connection: sa.Connection, table: str, ids: Sequence[Values], family: Ids
    ) -> bool:
        """Tell whether a row, at any height above some rows, keeps one of them now.

        :param family: The rows that they are deleted with, if they are parts. A rule
            that yields to an owner keeps nothing through these.
        """
        if table not in self._deep_tables or self._plan.selection.archived:
            return False
        rows = self.table(table)
        rules = self._rules_for(rows)
        yielding = [rule for rule in rules if family and rule.yields_to_owner]
        firm = [rule for rule in rules if rule not in yielding]
        return any(
            self._finds_keeper(connection, rows, ids, some, passed_over)
            for some, passed_over in ((firm, {}), (yielding, family))
            if some
        )

    def _finds_keeper(
        self,
        connection: sa.Connection,
        rows: TableRef,
        ids: Sequence[Values],
        rules: list[KeepRule],
        passed_over: Ids,
    ) -> bool:
        def finders(owners: TableRef, named: Condition) -> Iterable[Condition]:
            if not (known := passed_over.get(owners.name)):
                return [named]
            query = sa.select(*owners.exact(owners.identity)).where(named)
            found = map(tuple, connection.execute(query))
            return owners.with_ids([id_ for id_ in found if id_ not in known])

        waiting = [(rows, found) for found in rows.with_ids(ids)]
        seen: dict[Link, set[Values]] = collections.defaultdict(set)
        while waiting:
            rows, found = waiting.pop()
            for link in self._links_from(rows.name):
                query = sa.select(*rows.reference(link)).where(found)
                fresh = set(map(tuple, connection.execute(query))) - seen[link]
                seen[link] |= fresh
                owners = self.table(link.parent)
                kept = [self._keeps(r, owners) for r in rules if r.table == link.parent]
                keepers = sa.select(sa.true()).select_from(owners.sql).limit(1)
                keepers = keepers.where(sa.or_(sa.false(), *kept))
                for named in owners.referred(link, list(fresh)):
                    for some in finders(owners, named):
                        if kept and connection.scalar(keepers.where(some)):
                            return True
                        waiting.append((owners, some))
        return False

    def _read_deep_parts(
        self, session: Session, rule: KeepRule, links: list[Link], tables: set[str]
    ) -> list[_DeepParts]:
        def read(query: Query) -> list[Values]:
            session.wait(0)
            return session.rows(query)

        @functools.cache
        def owners_by(link: Link) -> Query:
            rows = self.table(link.child)
            by_paths = self._inherited(rows, [link], [rule])
            is_known = sa.or_(sa.false(), *self.by_own_columns(rows), *by_paths)
            query = sa.select(*rows.reference(link)).distinct()
            return query.where(self._is_at_risk(rows), unless(is_known))

        found: dict[Link, dict[Values, None]] = collections.defaultdict(dict)
        rows = self.table(rule.table)
        scan = KeysetScan(rows)
        while key_range := scan.next(session):
            kept = Subset(rows, key_range.contains(rows) & self._keeps(rule, rows))
            for link, parts in traversal.parts_by_link(read, self, kept, links):
                if link.child in tables:
                    owners = read(owners_by(link).where(parts.where))
                    found[link].update(dict.fromkeys(owners))
        return [_DeepParts(rule, link, list(found[link])) for link in found]

    def _is_at_risk(self, rows: TableRef) -> Condition:
        """Match the parts that could be deleted without their owner, if not kept."""
        owners = sum(link.is_part for link in self._plan.graph.links_from(rows.name))
        if owners > 1 or self._plan.selection.force:
            return sa.true()
        policies = rows.policy, rows.policy.by_history()
        return sa.or_(*(policy.deleted_by(rows, self._cutoff) for policy in policies))


def _at_or_below(tables: set[str], links: list[Link]) -> set[str]:
    return ordering.reachable(tables, [(link.parent, link.child) for link in links])


def _first_date(rows: TableRef, names: Sequence[str]) -> Expression:
    """Return the first of some columns that has a date, or else NULL."""
    dates = rows.policy.date_columns(names)
    choices = [(date.has_date(rows), date.timestamp(rows)) for date in dates]
    return sa.case(*choices) if choices else sa.null()
