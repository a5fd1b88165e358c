"""Removes the rows that a solved ledger lets go, in bounded transactions."""

import collections
import functools
import logging
from collections.abc import Callable, Sequence

import sqlalchemy as sa

from purge.db import keys
from purge.db.connection.session import Conflict, NotCopied, Session, TooLarge
from purge.db.dialects.base import Values
from purge.db.engine.batches import Batches
from purge.db.engine.bulk import OversizedFamily
from purge.db.engine.facts import RowSnapshot
from purge.db.engine.row_graph import NODE, Node, RowGraph
from purge.db.engine.schedule import Reason, Schedule, Unit
from purge.db.engine.transaction import DeleteTransaction
from purge.profiles.definition import Kind
from purge.report import Report
from purge.schema.graph import Link

LOG = logging.getLogger(__name__)

_KEYS_TO_NAME = 10


class _Unavailable(Conflict):
    """These rows are locked by someone else, or no longer as they were surveyed."""

    def __init__(self, nodes: list[int]) -> None:
        self.nodes = nodes


class OrderedDelete:
    def __init__(
        self,
        session: Session,
        batches: Batches,
        ledger: RowGraph,
        facts: Callable[[str], RowSnapshot],
    ) -> None:
        self._session = session
        self._batches = batches
        self._rules = batches.rules
        self._pacer = batches.pacer
        self._ledger = ledger
        self._facts = facts
        self._schedule = Schedule(ledger)
        #: For each table, why its first few families could not be copied.
        self._warnings: dict[str, list[str]] = collections.defaultdict(list)

    def run(self) -> None:
        self._pacer.restart()
        while (full := self._run_until_a_limit()) is not None:
            self._schedule.close_table(full)

    def record_left(self, report: Report) -> None:
        for table in report.tables.values():
            table.busy, table.busy_keys, table.limited = 0, [], False
        for name, reason, count in self._schedule.left():
            table = report.tables[name]
            if reason is Reason.BUSY:
                roots = self._schedule.busy_roots(name, _KEYS_TO_NAME)
                table.busy, table.busy_keys = count, list(map(self._key, roots))
            elif reason is Reason.LIMIT:
                table.limited = True
            elif count > _KEYS_TO_NAME:
                self._warnings[name].append(
                    f"in all, {count:,} expired rows of {name} stay for rows that"
                    " cannot be copied; correct those that are named, and run again"
                )
        for warnings in self._warnings.values():
            for warning in (it for it in warnings if it not in report.warnings):
                LOG.warning("%s", warning)
                report.warnings.append(warning)

    def _key(self, node: Node) -> dict[str, str]:
        identity = self._facts(node.table).identity
        return dict(zip(identity, map(str, node.row), strict=False))

    def _leave_uncopied(self, roots: list[int], error: NotCopied) -> None:
        self._schedule.postpone(roots, Reason.NOT_COPIED)
        (root,) = self._ledger.nodes(f"SELECT {NODE} FROM node WHERE id = ?", roots[:1])
        row = error.row or f"{root.table} ({keys.describe(self._key(root))})"
        if len(warnings := self._warnings[root.table]) < _KEYS_TO_NAME:
            warnings.append(f"a row of {row} stays, with its family: {error}")

    def _run_until_a_limit(self) -> str | None:
        """Remove unit after unit. Return the table whose limit stopped that, if any."""
        batch: list[Unit] = []
        size = 0
        own: collections.Counter[str] = collections.Counter()
        for unit in self._schedule.units():
            if size + unit.size > self._pacer.size or self._over_limit(own + unit.own):
                self._remove(batch)
                batch, size, own = [], 0, collections.Counter()
                if table := self._over_limit(unit.own):
                    if not self._batches.allowance(table, 1):
                        return table
                    self._schedule.postpone(unit.roots, Reason.LIMIT)
                    continue
            batch.append(unit)
            size += unit.size
            own.update(unit.own)
        self._remove(batch)
        return None

    def _over_limit(self, own: collections.Counter[str]) -> str | None:
        allowance = self._batches.allowance
        return next((t for t, rows in own.items() if allowance(t, rows) < rows), None)

    def _remove(self, units: list[Unit]) -> None:
        """Remove the units together; failing that, all but those to blame."""
        while units := [u for u in units if not self._schedule.is_postponed(u.roots)]:
            roots = [root for unit in units for root in unit.roots]
            size = sum(unit.size for unit in units)
            try:
                if size > self._pacer.limit:
                    if len(units) > 1:
                        raise TooLarge
                    self._remove_bulk(units[0])
                own = sum((unit.own for unit in units), collections.Counter[str]())
                self._commit(self._schedule.members(roots), own=own)
            except _Unavailable as conflict:
                self._schedule.postpone(
                    self._schedule.roots_of(conflict.nodes), Reason.BUSY
                )
                continue
            except Conflict as conflict:
                if len(units) > 1:
                    self._remove(units[: len(units) // 2])
                    self._remove(units[len(units) // 2 :])
                elif isinstance(conflict, TooLarge):
                    continue
                elif isinstance(conflict, NotCopied):
                    self._leave_uncopied(roots, conflict)
                else:
                    self._schedule.postpone(roots, Reason.BUSY)
            return

    def _remove_bulk(self, unit: Unit) -> None:
        """Shrink a unit in steps, until the rest of it fits one transaction."""
        bulk = OversizedFamily(self._ledger, unit.roots)
        excess = unit.size - self._pacer.limit - self._move_children(bulk.roots, bulk)
        step: list[Node] = []
        size = 0
        for piece in bulk.pieces():
            if excess <= 0:
                break
            weight = sum(node.copies + node.children for node in piece)
            if step and size + weight > self._pacer.size:
                self._commit(step, witnesses=bulk.owners(step))
                step, size = [], 0
            if weight > self._pacer.limit:
                self._move_children(piece, bulk)
                piece = [self._thin_out(node, bulk) for node in piece]
            step += piece
            size += weight
            excess -= weight
        if step:
            self._commit(step, witnesses=bulk.owners(step))

    def _move_children(self, nodes: list[Node], bulk: OversizedFamily) -> int:
        """Reparent the children of these nodes ahead of them, and return how many."""
        for node in nodes:
            for link in self._rules.plan.links_to(node.table) if node.children else ():
                if link.kind is not Kind.REPARENT:
                    continue
                handle = self._facts(node.table).handle_of(node.row)
                move = functools.partial(_reparent, link, handle)
                while self._step(node, bulk, move):
                    pass
        return sum(node.children for node in nodes)

    def _thin_out(self, node: Node, bulk: OversizedFamily) -> Node:
        """Remove copies of a row without a key, until the rest fit one transaction."""
        facts = self._facts(node.table)
        if not self._batches.goes_unread(node.table):
            return node
        (copies,) = self._rules.identified(facts.rows, [facts.identity_of(node.row)])

        def work(batch: DeleteTransaction, most: int) -> None:
            batch.delete_some(node.table, copies, min(most, node.copies - 1))

        while node.copies > self._pacer.limit:
            if not (removed := self._step(node, bulk, work)):
                raise _Unavailable([node.id])
            node = node._replace(copies=node.copies - removed)
            self._ledger.db.execute(
                "UPDATE node SET copies = ? WHERE id = ?", [node.copies, node.id]
            )
        return node

    def _step(
        self,
        node: Node,
        bulk: OversizedFamily,
        work: Callable[[DeleteTransaction, int], None],
    ) -> int:
        """Commit one bounded step of work on a node, if its owners still go."""
        most = self._pacer.size

        def guarded(batch: DeleteTransaction) -> None:
            self._lock(batch.connection, bulk.owners([node]))
            work(batch, most)

        return self._batches.commit(self._session, node.table, most, guarded).rows

    def _commit(
        self,
        nodes: list[Node],
        *,
        own: collections.Counter[str] | None = None,
        witnesses: Sequence[Node] = (),
    ) -> None:
        """Remove nodes, if they and the witnesses are still as they were surveyed."""

        def work(batch: DeleteTransaction) -> None:
            self._lock(batch.connection, witnesses)
            for table, rows in self._lock(batch.connection, nodes).items():
                batch.take(table, map(self._facts(table).handle_of, rows))
            batch.outcome.own.update(own)

        size = sum(node.copies for node in nodes)
        self._batches.commit(self._session, nodes[0].table, size, work)
        self._schedule.mark_gone(nodes)

    def _lock(
        self, connection: sa.Connection, nodes: Sequence[Node]
    ) -> dict[str, list[Values]]:
        by_table = collections.defaultdict(list)
        for node in nodes:
            by_table[node.table].append(node)
        locked = {}
        unavailable = []
        # Owners first, as a service would lock them.
        for table in sorted(by_table, key=self._depth):
            rows = locked[table] = self._read_again(connection, table, by_table[table])
            copies = collections.Counter(rows)
            unavailable += [n.id for n in by_table[table] if copies[n.row] != n.copies]
        if unavailable:
            raise _Unavailable(unavailable)
        return locked

    def _read_again(
        self, connection: sa.Connection, table: str, nodes: list[Node]
    ) -> list[Values]:
        facts, dialect = self._facts(table), self._rules.dialect
        found = facts.rows.table
        query = dialect.select_by(sa.select(*facts.columns), found, found.key)
        query = dialect.locking(query, found, skip=True)
        identities = [facts.identity_of(node.row) for node in nodes]
        return [
            tuple(row)
            for where in self._rules.identified(facts.rows, identities)
            for row in connection.execute(query.where(where)).all()
        ]

    @functools.cached_property
    def _depth(self) -> Callable[[str], int]:
        return [n for group in reversed(self._rules.plan.groups) for n in group].index


def _reparent(link: Link, parent: Values, batch: DeleteTransaction, most: int) -> None:
    batch.reparent(link, [parent], most)
