"""The statements of one deleting transaction.

Rows that others can refer to, or that a sink takes, are first read and locked,
which tests them again; the rest are tested by their DELETE alone. Whatever is not
as expected raises Conflict, so that all rolls back and a family is never torn.
"""

import collections
import dataclasses
from collections.abc import Collection, Iterable, Sequence

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Query, Values
from purge.db.engine import reparenting
from purge.db.engine.sinks import Sink
from purge.db.plan import Plan
from purge.db.rules import Rules
from purge.db.session import Conflict
from purge.profiles.definition import Kind
from purge.schema.graph import Link
from purge.schema.tables import Columns, Table


@dataclasses.dataclass
class Outcome:
    purged: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    reparented: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    #: Of the rows purged, those that went on their own account.
    own: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    #: Rows by which a later transaction can tell whether this one was committed:
    #: their table, what finds them, and how many it finds if it was.
    evidence: tuple[Table, Condition, int] | None = None

    @property
    def rows(self) -> int:
        return self.purged.total() + self.reparented.total()


@dataclasses.dataclass
class _Locked:
    """The rows of one table that this transaction holds, and will delete."""

    #: Each row's handle, by its identity.
    handles: dict[Values, Values] = dataclasses.field(default_factory=dict)
    #: More than the handles only where a table without a key has equal rows.
    count: int = 0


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
        self._locked: dict[str, _Locked] = collections.defaultdict(_Locked)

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
        width, locked = len(self._plan.identity(table)), self._locked[table]
        fresh = [handle for handle in handles if handle[:width] not in locked.handles]
        locked.handles.update((handle[:width], handle) for handle in fresh)
        locked.count += len(fresh)
        return fresh

    def finish(self) -> Outcome:
        """Delete the rows taken, children first."""
        for group in self._plan.groups:
            if tables := [name for name in group if self._locked[name].count]:
                self._delete_group(tables)
        for delivery in self._deliveries.values():
            delivery.seal()
        return self.outcome

    def settle(self, *, committed: bool | None) -> None:
        for delivery in self._deliveries.values():
            delivery.settle(committed=committed)

    def reparent(
        self, link: Link, handles: Sequence[Values], most: int | None = None
    ) -> None:
        """Move the children of rows that are about to go."""
        moved, evidence = reparenting.reparent(
            self.connection,
            self._rules,
            link,
            self._referred(link, handles),
            self._locked[link.child].handles,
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
            finders = (found & carried for found in self._referring(link, owners))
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
                self.reparent(link, self._handles(link.parent))

        entangled = [
            link for link in links if link.child in tables and self._is_used(link)
        ]
        for link in links:
            # With entangled rows, the database may be told not to check.
            if link.foreign_key and (
                entangled or link.on_delete or not self._dialect.enforces_foreign_keys
            ):
                self._shut_out(link)
                self._require_unused(link, self._locked[link.child].handles)

        self._delete_locked(tables, together=any(k.foreign_key for k in entangled))

        # No lock keeps a new reference out where there is no foreign key, so look
        # for one as late as can be.
        for link in links:
            if not link.foreign_key:
                self._require_unused(link, ())

    def _delete_locked(self, tables: list[str], *, together: bool) -> None:
        # The lock has tested the keepers, whose answer a sink's copy may change.
        mortal = self._rules.without_keepers().mortal
        finders = [
            (rows, found)
            for rows in map(self._rules.source, tables)
            for found in self._rules.identified(
                rows, [*self._locked[rows.name].handles]
            )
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
            {name: self._locked[name].count for name in tables}
        )
        for (rows, found), count in zip(finders, counts, strict=True):
            self._deleted(rows.table, found, count)
            missing[rows.name] -= count
        if any(missing.values()):
            raise Conflict("a row changed before it could be deleted")

    def _shut_out(self, link: Link) -> None:
        """Make a new reference to the locked rows wait for this transaction."""
        rows = self._rules.source(link.parent)
        for guard in self._dialect.guards(rows.table, link.parent_columns):
            values = self._referred(link, self._handles(link.parent))
            for where in self._rules.having(rows, link.parent_columns, values):
                self.connection.execute(guard.where(where))

    def _is_used(self, link: Link) -> bool:
        return bool(self._referrers(link, [sa.literal_column("1")], 1))

    def _require_unused(self, link: Link, going: Collection[Values]) -> None:
        """Raise Conflict if a row refers by this link, other than those going."""
        if going:
            rows = self._rules.source(link.child)
            identity = self._rules.exact(rows, self._plan.identity(link.child))
            found = self._referrers(link, identity, self._locked[link.child].count + 1)
            used = any(referrer not in going for referrer in found)
        else:
            used = self._is_used(link)
        if used:
            raise Conflict(f"a row has come to refer by {link}")

    def _referrers(
        self, link: Link, columns: Sequence[sa.ColumnElement[object]], most: int
    ) -> list[Values]:
        query = self._dialect.current(
            sa.select(*columns)
            .select_from(self._plan.tables[link.child].sql)
            .limit(most)
        )
        return [
            tuple(row)
            for where in self._referring(link, self._handles(link.parent))
            for row in self.connection.execute(query.where(where)).all()
        ]

    def _referring(self, link: Link, parents: Sequence[Values]) -> Iterable[Condition]:
        rows = self._rules.source(link.child)
        return self._rules.having(rows, link.columns, self._referred(link, parents))

    def _referred(self, link: Link, parents: Sequence[Values]) -> list[Values]:
        handle = self._plan.handle(link.parent)
        if handle == link.parent_columns:
            return list(parents)
        positions = [handle.index(name) for name in link.parent_columns]
        return [tuple([row[position] for position in positions]) for row in parents]

    def _handles(self, table: str) -> list[Values]:
        return list(self._locked[table].handles.values())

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


def took_effect(connection: sa.Connection, rules: Rules, outcome: Outcome) -> bool:
    """Tell whether a transaction whose COMMIT got no answer was committed."""
    if outcome.evidence is None:
        return False
    table, where, left = outcome.evidence
    query: Query = sa.select(sa.literal_column("1")).select_from(table.sql).where(where)
    # The lock makes this wait for a transaction that the server has yet to end.
    query = rules.dialect.locking(query.limit(left + 1), table, skip=False)
    return len(connection.execute(query).all()) <= left
