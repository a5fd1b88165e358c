"""The statements of one deleting transaction.

Rows that others can refer to, or that a sink takes, are first read and locked,
which tests them again; the rest are tested by their DELETE alone. Whatever is not
as expected raises Conflict, so that all rolls back and a family is never torn.
"""

import collections
from collections.abc import Collection, Iterable, Sequence

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Values
from purge.db.engine import reparenting
from purge.db.engine.outcome import Outcome
from purge.db.engine.sinks import Sink
from purge.db.engine.taken import Taken
from purge.db.plan import Plan
from purge.db.rules import Rules
from purge.db.session import Conflict
from purge.profiles.definition import Kind
from purge.schema.graph import Link
from purge.schema.tables import Columns, Table


class Removal:
    def __init__(
        self, connection: sa.Connection, rules: Rules, sinks: Sequence[Sink]
    ) -> None:
        self.connection = connection
        self.outcome = Outcome()
        self._rules = rules
        self._deliveries = {sink: sink.begin(connection) for sink in sinks}
        self._plan = rules.plan
        self._dialect = rules.dialect
        self._taken = Taken(connection, rules)

    def delete_matching(self, table: str, where: Condition, by: Columns) -> int:
        """Delete rows without reading them first."""
        found = self._plan.tables[table]
        count = self.connection.execute(self._dialect.delete(found, where, by)).rowcount
        self._deleted(found, where, count)
        return count

    def delete_range(self, table: str, where: Condition) -> int:
        """Delete rows by a range of their key. A foreign key may refuse that."""
        rows = self._rules.source(table)
        key = rows.table.key
        # Once some rows are revived, only a key can tell whether this was committed.
        query = sa.select(*self._rules.exact(rows, key)).where(where).limit(1)
        query = self._dialect.select_by(query, rows.table, key)
        witness = self.connection.execute(
            self._dialect.locking(query, rows.table, skip=True)
        ).first()
        count = self.delete_matching(table, where, key)
        if witness is not None:
            (found,) = self._rules.identified(rows, [tuple(witness)])
            self.outcome.evidence = rows.table, found, 0
        return count

    def delete_some(self, table: str, where: Condition, most: int) -> int:
        """Delete some of the matching rows of a table to which nothing refers."""
        found = self._plan.tables[table]
        before = self._count(found, where)
        count = self.connection.execute(
            self._dialect.delete_some(found, where, most)
        ).rowcount
        self._deleted(found, where, count, left=before - count)
        return count

    def take_families(
        self, table: str, keys: Sequence[Values], links: Collection[Link]
    ) -> int:
        """Take the rows that are still expired and not in use, with their parts.

        Parts are sought along ``links`` only. Return the number of rows taken.
        """
        rows = self._rules.source(table)
        expired = self._rules.expired(rows) & self._rules.selected(rows)
        finders = [found & expired for found in self._rules.identified(rows, keys)]
        handles = self._lock(table, finders, rows.table.key, skip=True)
        self._take_parts(table, handles, links)
        return len(handles)

    def take(self, table: str, handles: Iterable[Values]) -> list[Values]:
        """Take rows that the caller has locked, and return those not taken before."""
        return self._taken.add(table, handles)

    def finish(self) -> Outcome:
        """Delete the rows taken, children first."""
        for group in self._plan.groups:
            if tables := [name for name in group if self._taken.counts[name]]:
                self._delete_group(tables)
        for delivery in self._deliveries.values():
            delivery.seal()
        return self.outcome

    def settle(self, *, committed: bool | None) -> None:
        for delivery in self._deliveries.values():
            delivery.settle(committed=committed)

    def reparent(
        self, link: Link, handles: Iterable[Values], most: int | None = None
    ) -> None:
        """Move the children of rows that are about to go."""
        moved, evidence = reparenting.reparent(
            self.connection,
            self._rules,
            link,
            self._taken.referred(link, handles),
            self._taken.handles[link.child],
            most,
        )
        self.outcome.reparented[link.child] += moved
        if evidence is not None:
            self.outcome.evidence = self._plan.tables[link.child], evidence, 0

    def _lock(
        self, table: str, finders: Iterable[Condition], by: Columns, *, skip: bool
    ) -> list[Values]:
        rows = self._rules.source(table)
        query = sa.select(*self._rules.exact(rows, self._plan.handle(table)))
        query = self._dialect.select_by(query, rows.table, by)
        query = self._dialect.locking(query, rows.table, skip=skip)
        found = [
            tuple(row)
            for where in finders
            for row in self.connection.execute(query.where(where)).all()
        ]
        return self.take(table, found)

    def _take_parts(
        self, table: str, owners: Sequence[Values], links: Collection[Link]
    ) -> None:
        for link in self._plan.links_to(table):
            if link not in links or not self._plan.descends(link):
                continue
            parts = self._rules.source(link.child)
            carried = self._rules.carriable(link, parts)
            finders = (found & carried for found in self._taken.referring(link, owners))
            if goes_unread(self._plan, self._deliveries, link.child):
                for where in finders:
                    self.delete_matching(link.child, where, link.columns)
            else:
                taken = self._lock(link.child, finders, link.columns, skip=False)
                self._take_parts(link.child, taken, links)

    def _delete_group(self, tables: list[str]) -> None:
        links = [link for name in tables for link in self._plan.links_to(name)]
        for link in links:
            if link.kind is Kind.REPARENT:
                self.reparent(link, self._taken.handles[link.parent].values())

        entangled = [
            link for link in links if link.child in tables and self._taken.is_used(link)
        ]
        for link in links:
            # With entangled rows, the database may be told not to check.
            if link.foreign_key and (
                entangled or link.on_delete or not self._dialect.enforces_foreign_keys
            ):
                self._taken.shut_out(link)
                self._taken.require_unused(link, but_by_taken=True)

        self._delete_locked(tables, together=any(k.foreign_key for k in entangled))

        # No lock keeps a new reference out where there is no foreign key, so look
        # for one as late as can be.
        for link in links:
            if not link.foreign_key:
                self._taken.require_unused(link, but_by_taken=False)

    def _delete_locked(self, tables: list[str], *, together: bool) -> None:
        # The lock has tested the keepers, whose answer a sink's copy may change.
        mortal = self._rules.without_keepers().mortal
        finders = [
            (rows, found)
            for rows in map(self._rules.source, tables)
            for found in self._rules.identified(rows, [*self._taken.handles[rows.name]])
        ]
        deletes = [(rows.table, found & mortal(rows)) for rows, found in finders]
        for table, where in deletes:
            for sink, delivery in self._deliveries.items():
                if table.name in sink.tables:
                    delivery.add(table, where)
        counts = (
            self._dialect.delete_together(self.connection, deletes)
            if together
            else (
                self.connection.execute(
                    self._dialect.delete(table, where, table.key)
                ).rowcount
                for table, where in deletes
            )
        )
        missing = collections.Counter(
            {name: self._taken.counts[name] for name in tables}
        )
        for (rows, found), count in zip(finders, counts, strict=True):
            self._deleted(rows.table, found, count)
            missing[rows.name] -= count
        if any(missing.values()):
            raise Conflict("a row changed before it could be deleted")

    def _count(self, table: Table, where: Condition) -> int:
        query = sa.select(sa.func.count()).select_from(table.sql).where(where)
        return int(self.connection.execute(self._dialect.current(query)).scalar_one())

    def _deleted(
        self, table: Table, where: Condition, count: int, left: int = 0
    ) -> None:
        if count:
            self.outcome.purged[table.name] += count
            self.outcome.evidence = table, where, left


def goes_unread(plan: Plan, sinks: Iterable[Sink], table: str) -> bool:
    """Whether a table's rows can be deleted without being read and locked first."""
    return plan.is_leaf(table) and not any(table in sink.tables for sink in sinks)
