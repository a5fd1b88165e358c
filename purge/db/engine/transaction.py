"""The statements of one deleting transaction.

Owners are first read and locked, which tests them again; the parts at the ends of a
family are tested by their DELETE alone. Whatever is not as expected raises Conflict,
so that all rolls back and a family is never torn.
"""

import collections
from collections.abc import Collection, Iterable, Sequence

import sqlalchemy as sa

from purge.db.connection.session import Conflict
from purge.db.dialects.base import Condition, Values
from purge.db.engine import reparent, unread
from purge.db.engine.hooks import DeleteHook
from purge.db.engine.outcome import Outcome
from purge.db.engine.retests import Retests
from purge.db.engine.selection import Selection
from purge.db.engine.taken import Taken
from purge.profiles.definition import Kind
from purge.schema.graph import Link
from purge.schema.tables import Columns, Table

_CHANGED = "a row changed before it could be deleted"


class DeleteTransaction:
    def __init__(
        self, connection: sa.Connection, retests: Retests, sinks: Sequence[DeleteHook]
    ) -> None:
        self.connection = connection
        self.outcome = Outcome()
        self._retests = retests
        self._rules = rules = retests.rules
        self._deliveries = {sink: sink.begin(connection) for sink in sinks}
        self._plan = rules.plan
        self._dialect = rules.dialect
        self._taken = Taken(connection, rules)
        # For each table, what finds the parts that go unread, and by which index.
        self._unread: dict[str, list[tuple[Condition, Columns]]] = (
            collections.defaultdict(list)
        )
        # The links by which, once those have gone, no row can refer to a taken one.
        self._emptied: set[Link] = set()
        self._room: int | None = None

    def limit_to(self, rows: int) -> None:
        """For families that no census has counted: stop at this many rows."""
        self._room = rows

    def delete_matching(self, table: str, where: Condition, by: Columns) -> int:
        """Delete rows without reading their keys first."""
        rows = self._selection(table, where, by, self._room)
        delivered = self._deliver(rows)
        self._require_room(max(delivered, default=0))
        count = self.connection.execute(rows.delete()).rowcount
        self._use_room(count)
        # The sinks have locked theirs, so equal numbers mean the same rows.
        if delivered - {count}:
            raise Conflict(_CHANGED)
        self._deleted(rows.table, where, count)
        return count

    def delete_range(
        self, table: str, where: Condition, pieces: Iterable[Condition]
    ) -> int:
        """Delete a range of keys, piece by piece. A foreign key may refuse that."""
        rows = self._rules.source(table)
        key = rows.table.key
        # Once some rows are revived, only a key can tell whether this was committed.
        first = self._selection(table, where, key, 1)
        witness = self.connection.execute(
            first.locking(self._retests.handles(table), skip=True)
        ).first()
        count = sum(self.delete_matching(table, where & it, key) for it in pieces)
        if witness is not None:
            (found,) = self._rules.identified(rows, [witness[: len(key)]])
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
        self,
        table: str,
        finders: Iterable[Condition],
        links: Collection[Link],
        most: int | None = None,
    ) -> int:
        """Take the rows found that are still expired and not in use, with their parts.

        Parts are sought along ``links`` only. Return the number of rows taken.
        """
        key, expired = self._plan.tables[table].key, self._retests.root(table)
        roots = [
            handle
            for found in finders
            for handle in self._lock(
                self._selection(table, found & expired, key, most), skip=True
            )
        ]
        self._take_parts(table, roots, links)
        return len(roots)

    def take(self, table: str, handles: Iterable[Values]) -> list[Values]:
        """Take rows that the caller has locked, and return those not taken before."""
        return self._taken.add(table, handles)

    def finish(self) -> Outcome:
        """Delete the rows taken, children first."""
        for group in self._plan.groups:
            for where, by in self._unread.get(group[0], ()):
                self._delete_unread(group[0], where, by)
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
    ) -> int:
        """Move the children of rows that are about to go, and return how many."""
        moved, evidence = reparent.reparent(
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
        return moved

    def _selection(
        self, table: str, where: Condition, by: Columns, most: int | None = None
    ) -> Selection:
        return Selection(self._dialect, self._plan.tables[table], where, by, most)

    def _lock(self, rows: Selection, *, skip: bool = False) -> list[Values]:
        query = rows.locking(self._retests.handles(rows.table.name), skip=skip)
        found = [*map(tuple, self.connection.execute(query).all())]
        self._use_room(len(found))
        return self.take(rows.table.name, found)

    def _take_parts(
        self, table: str, owners: Sequence[Values], links: Collection[Link]
    ) -> None:
        for link in self._plan.links_to(table):
            if link not in links or not self._plan.descends(link):
                continue
            child, test = link.child, self._retests.part(link)
            finders = [found & test for found in self._taken.referring(link, owners)]
            if not unread.can_go(self._rules, child, links):
                for where in finders:
                    parts = self._selection(child, where, link.columns, self._room)
                    self._take_parts(child, self._lock(parts), links)
                continue
            self._unread[child] += [(where, link.columns) for where in finders]
            if self._retests.leaves_none(link):
                self._emptied.add(link)

    def _delete_unread(self, table: str, where: Condition, by: Columns) -> None:
        rows = self._selection(table, where, by, self._room)
        locked = unread.vet(self.connection, self._rules, rows)
        count = self.delete_matching(table, where, by)
        if locked not in (None, count):
            raise Conflict(_CHANGED)

    def _require_room(self, rows: int) -> None:
        # A statement that has reached its limit may have left rows out.
        if self._room is not None and rows >= self._room:
            raise Conflict("the families are larger than was expected")

    def _use_room(self, rows: int) -> None:
        self._require_room(rows)
        if self._room is not None:
            self._room -= rows

    def _deliver(self, rows: Selection) -> set[int]:
        """Hand rows to the sinks that take them. Return the numbers that those saw."""
        return {
            delivery.add(rows)
            for sink, delivery in self._deliveries.items()
            if rows.table.name in sink.tables
        }

    def _delete_group(self, tables: list[str]) -> None:
        links = [
            link
            for name in tables
            for link in self._plan.links_to(name)
            if link not in self._emptied and not self._is_childless(link)
        ]
        for link in links:
            if link.kind is Kind.REPARENT:
                parents = self._taken.handles[link.parent].values()
                self._use_room(self.reparent(link, parents, self._room))

        entangled = [
            link for link in links if link.child in tables and self._taken.is_used(link)
        ]
        # With entangled rows, the database may be told not to check.
        unchecked = bool(entangled) or not self._dialect.enforces_foreign_keys
        unrefused = [k for k in links if k.foreign_key and (unchecked or k.on_delete)]
        for link in unrefused:
            self._taken.shut_out(link)
        self._require_unused(unrefused, but_by_taken=True)

        self._delete_locked(tables, together=any(k.foreign_key for k in entangled))

        # No lock keeps a new reference out where there is no foreign key, so look
        # for one as late as can be.
        undeclared = [link for link in links if not link.foreign_key]
        self._require_unused(undeclared, but_by_taken=False)

    def _is_childless(self, link: Link) -> bool:
        """Whether a reparenting link has nothing to move, and can come to have none."""
        return (
            link.kind is Kind.REPARENT
            and unread.lock_shuts_out(self._rules, link)
            and not self._taken.is_used(link)
        )

    def _require_unused(self, links: list[Link], *, but_by_taken: bool) -> None:
        for link in self._retests.vacancies.possibly_used(self.connection, links):
            self._taken.require_unused(link, but_by_taken=but_by_taken)

    def _delete_locked(self, tables: list[str], *, together: bool) -> None:
        finders = [
            (rows, found)
            for rows in map(self._rules.source, tables)
            for found in self._rules.identified(rows, [*self._taken.handles[rows.name]])
        ]
        mortal = self._retests.locked
        deletes = [(rows.table, found & mortal(rows.name)) for rows, found in finders]
        for table, where in deletes:
            self._deliver(self._selection(table.name, where, table.key))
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
            raise Conflict(_CHANGED)

    def _count(self, table: Table, where: Condition) -> int:
        query = sa.select(sa.func.count()).select_from(table.sql).where(where)
        return int(self.connection.execute(self._dialect.current(query)).scalar_one())

    def _deleted(
        self, table: Table, where: Condition, count: int, left: int = 0
    ) -> None:
        if count:
            self.outcome.purged[table.name] += count
            self.outcome.evidence = table, where, left
