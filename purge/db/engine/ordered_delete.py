"""Deletes what a solved row graph allows: chains, cycles and oversized families."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence

import sqlalchemy as sa

from purge.db.connection.session import (
    Conflict,
    NotCopied,
    ReferredTo,
    Session,
    TooLarge,
)
from purge.db.dialects.base import Values
from purge.db.engine import batching
from purge.db.engine.collector import RowSnapshot
from purge.db.engine.row_graph import Node, by_table
from purge.db.engine.schedule import Reason, Schedule, Unit
from purge.db.engine.transaction import Committer, DeleteTransaction, NotDeleted
from purge.db.sql import keys
from purge.report import Report
from purge.schema.graph import Link

_KEYS_TO_NAME = 10


class _Unavailable(Conflict):
    """These rows are locked by someone else, or have changed since they were read."""

    def __init__(self, nodes: list[int]) -> None:
        self.nodes = nodes


class _Rehearsed(Conflict):
    """Rolls back a transaction that has shown that its rows can be copied."""


class OrderedDelete:
    def __init__(
        self,
        session: Session,
        committer: Committer,
        schedule: Schedule,
        snapshot: Callable[[str], RowSnapshot],
    ) -> None:
        self._session = session
        self._committer = committer
        self._plan = committer.scope.plan
        self._sizer = committer.sizer
        self._schedule = schedule
        self._snapshot = snapshot
        self._owners_first = [
            name for group in self._plan.groups[::-1] for name in group
        ]
        #: For each table, why its first few families had to stay.
        self._warnings: dict[str, list[str]] = collections.defaultdict(list)

    @property
    def warnings(self) -> list[str]:
        return [warning for table in self._warnings.values() for warning in table]

    def run(self, report: Report) -> None:
        """Delete every unit, and put into the report what had to be left."""
        self._sizer.restart()
        self._schedule.start(self._plan.weight)
        while (full := self._run_until_a_limit(self._schedule.units())) is not None:
            self._schedule.close_table(full)
        self._record_left(report)

    def _run_until_a_limit(self, units: Iterable[Unit]) -> str | None:
        """Delete unit after unit. Return the table whose limit stopped that, if any."""
        batch: list[Unit] = []
        size = 0
        alone: collections.Counter[str] = collections.Counter()
        for unit in units:
            if size + unit.size > self._sizer.size or self._over_limit(
                alone + unit.alone
            ):
                self._delete(batch)
                batch, size, alone = [], 0, collections.Counter()
                if table := self._over_limit(unit.alone):
                    if not self._committer.allowance(table, 1):
                        return table
                    if (pieces := self._schedule.split(unit)) is None:
                        self._schedule.postpone(unit.roots, Reason.LIMIT)
                    elif table := self._run_until_a_limit(pieces):
                        return table
                    continue
            batch.append(unit)
            size += unit.size
            alone.update(unit.alone)
        self._delete(batch)
        return None

    def _over_limit(self, alone: collections.Counter[str]) -> str | None:
        allowance = self._committer.allowance
        counts = ((table, self._committer.counted(alone, table)) for table in alone)
        return next((t for t, rows in counts if allowance(t, rows) < rows), None)

    def _delete(self, units: Sequence[Unit]) -> None:
        batching.split_and_retry(units, self._attempt, self._give_up)

    def _attempt(self, units: Sequence[Unit]) -> None:
        """Delete units in one transaction, leaving out those that are unavailable."""
        schedule = self._schedule
        while units := [
            unit for unit in units if not schedule.is_postponed(unit.roots)
        ]:
            try:
                if sum(unit.size for unit in units) > self._sizer.limit:
                    if len(units) > 1:
                        raise TooLarge
                    if pieces := schedule.split(units[0]):
                        self._run_until_a_limit(pieces)
                        return
                    self._shrink(units[0])
                nodes = schedule.members(
                    [root for unit in units for root in unit.roots]
                )
                self._commit(nodes, alone=[unit.alone for unit in units])
                return
            except _Unavailable as conflict:
                schedule.postpone(schedule.roots_of(conflict.nodes), Reason.BUSY)

    def _give_up(self, unit: Unit, error: Exception) -> None:
        if isinstance(error, TooLarge):
            # The limit is now lower, so this time the unit is deleted in steps.
            self._delete([unit])
            return
        # One row is to blame, whatever the service does, and need not keep the rest.
        is_lasting = isinstance(error, NotCopied | NotDeleted)
        if is_lasting and (pieces := self._schedule.split(unit)):
            self._run_until_a_limit(pieces)
            return
        (root,) = self._schedule.nodes(unit.roots[:1])
        named = f"{root.table} ({keys.describe(self._key(root))})"
        if isinstance(error, NotCopied):
            reason = Reason.NOT_COPIED
            warning = f"a row of {error.row or named} stays, with its family: {error}"
        elif isinstance(error, NotDeleted | ReferredTo):
            # A foreign key that refuses may be one that the account cannot see.
            reason, warning = Reason.REFUSED, f"a row of {named} stays: {error}"
        else:
            self._schedule.postpone(unit.roots, Reason.BUSY)
            return
        self._schedule.postpone(unit.roots, reason)
        if len(self._warnings[root.table]) < _KEYS_TO_NAME:
            self._warnings[root.table].append(warning)

    def _commit(
        self,
        nodes: list[Node],
        *,
        alone: Sequence[collections.Counter[str]] = (),
        owners: Sequence[Node] = (),
    ) -> None:
        """Delete nodes, if they and these owners are still as they were collected."""

        def work(transaction: DeleteTransaction) -> None:
            for table, rows in self._lock(transaction, owners).items():
                identity_of = self._snapshot(table).identity_of
                transaction.owners[table] = list(map(identity_of, rows))
            for table, rows in self._lock(transaction, nodes).items():
                transaction.add_locked(
                    table, map(self._snapshot(table).key_columns_of, rows)
                )
            for counts in alone:
                transaction.outcome.alone.update(counts)

        size = sum(node.copies for node in nodes)
        self._committer.commit(self._session, nodes[0].table, size, work)
        self._schedule.mark_deleted(nodes)

    def _lock(
        self, transaction: DeleteTransaction, nodes: Sequence[Node]
    ) -> dict[str, list[Values]]:
        """Lock nodes, and recheck that each has the snapshot that was collected."""
        nodes_of = by_table(nodes)
        connection, locked = transaction.connection, {}
        unavailable = []
        # Owners come first, as a service would lock them.
        for table in sorted(nodes_of, key=self._owners_first.index):
            rows = locked[table] = self._read_again(connection, table, nodes_of[table])
            copies = collections.Counter(rows)
            unavailable += [n.id for n in nodes_of[table] if copies[n.row] != n.copies]
        if unavailable:
            raise _Unavailable(unavailable)
        for table, rows in locked.items():
            snapshot = self._snapshot(table)
            alone = filter(snapshot.is_deletable_alone, rows)
            transaction.announce(table, list(map(snapshot.identity_of, alone)))
        return locked

    def _read_again(
        self, connection: sa.Connection, table: str, nodes: list[Node]
    ) -> list[Values]:
        snapshot = self._snapshot(table)
        rows, dialect = snapshot.rows, snapshot.rows.dialect
        query = dialect.select_by(
            sa.select(*snapshot.columns), rows.table, rows.table.key
        )
        query = dialect.locking(query, rows.table, skip=True)
        return [
            tuple(row)
            for where in rows.with_ids(
                [snapshot.identity_of(node.row) for node in nodes]
            )
            for row in connection.execute(query.where(where)).all()
        ]

    # An oversized family

    def _shrink(self, unit: Unit) -> None:
        """Delete a unit's parts in steps, until the rest of it fits one transaction."""
        schedule, sizer = self._schedule, self._sizer
        schedule.start_oversized(unit.roots)
        roots = schedule.nodes(unit.roots)
        if any(hook.tables for hook in self._committer.hooks):
            for nodes in schedule.oversized_pages(sizer.size):
                self._rehearse(nodes)

        def owners(parts: Sequence[Node]) -> list[Node]:
            return [*roots, *schedule.oversized_owners(parts)]

        excess = unit.size - sizer.limit
        for root in roots:
            excess -= self._move_children(root, owners([root]))
        step: list[Node] = []
        size = 0
        for piece in schedule.oversized_parts(unit.roots):
            if excess <= 0:
                break
            weight = sum(
                n.copies * self._plan.weight(n.table) + n.children for n in piece
            )
            if step and size + weight > sizer.size:
                self._commit(step, owners=owners(step))
                step, size = [], 0
            if weight > sizer.limit:
                for node in piece:
                    self._move_children(node, owners([node]))
                piece = [self._thin_out(node, owners([node])) for node in piece]
            step += piece
            size += weight
            excess -= weight
        if step:
            self._commit(step, owners=owners(step))

    def _rehearse(self, nodes: list[Node]) -> None:
        """Find a row that cannot be copied before its family has lost any other."""

        def work(transaction: DeleteTransaction) -> None:
            for table, some in by_table(nodes).items():
                identity_of = self._snapshot(table).identity_of
                transaction.rehearse(table, [identity_of(node.row) for node in some])
            raise _Rehearsed

        with contextlib.suppress(_Rehearsed):
            self._committer.commit(self._session, nodes[0].table, len(nodes), work)

    def _move_children(self, node: Node, owners: list[Node]) -> int:
        """Reparent a node's children ahead of its delete, and return their number."""
        parent = self._snapshot(node.table).key_columns_of(node.row)

        def move(link: Link, transaction: DeleteTransaction, most: int) -> None:
            transaction.reparent(link, [parent], most)

        for link in self._plan.links_to(node.table) if node.children else ():
            while link.reparents and self._step(
                node, owners, functools.partial(move, link)
            ):
                pass
        return node.children

    def _thin_out(self, node: Node, owners: list[Node]) -> Node:
        """Delete copies of a row without a key, until the rest fit one transaction."""
        if not self._committer.can_delete_unread(node.table):
            return node
        snapshot = self._snapshot(node.table)
        (copies,) = snapshot.rows.with_ids([snapshot.identity_of(node.row)])

        def work(transaction: DeleteTransaction, most: int) -> None:
            transaction.delete_some(node.table, copies, min(most, node.copies - 1))

        while node.copies > self._sizer.limit:
            if not (deleted := self._step(node, owners, work)):
                raise NotDeleted(node.table)
            node = node._replace(copies=node.copies - deleted)
            self._schedule.set_copies(node)
        return node

    def _step(
        self,
        node: Node,
        owners: list[Node],
        work: Callable[[DeleteTransaction, int], None],
    ) -> int:
        """Commit one bounded step of work on a node, if its owners are unchanged."""
        most = self._sizer.size

        def guarded(transaction: DeleteTransaction) -> None:
            self._lock(transaction, owners)
            work(transaction, most)

        return self._committer.commit(self._session, node.table, most, guarded).rows

    # The report

    def _record_left(self, report: Report) -> None:
        for table in report.tables.values():
            table.busy, table.busy_keys, table.limited = 0, [], False
            table.uncopied = table.refused = 0
        for name, reason, count in self._schedule.left():
            table = report.tables[name]
            if reason is Reason.BUSY:
                roots = self._schedule.busy_roots(name, _KEYS_TO_NAME)
                table.busy, table.busy_keys = count, list(map(self._key, roots))
            elif reason is Reason.LIMIT:
                table.limited = True
            elif reason is Reason.REFUSED:
                table.refused = count
            else:
                table.uncopied = count
                if count > _KEYS_TO_NAME:
                    self._warnings[name].append(
                        f"in all, {count:,} expired rows of {name} stay for rows that"
                        " cannot be copied; correct those that are named, and run again"
                    )

    def _key(self, node: Node) -> dict[str, str]:
        identity = self._snapshot(node.table).rows.identity
        return dict(zip(identity, map(str, node.row), strict=False))
