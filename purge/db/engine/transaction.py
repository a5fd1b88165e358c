"""One deleting transaction: lock, recheck, copy, delete, commit.

Whatever was read before the transaction only chooses its rows, and is not trusted.

1. It locks the owners, with a statement that tests again that they are expired.
2. It locks their parts. Parts whose keys no statement needs are not read; they are
   deleted by parent key, and that DELETE tests them again.
3. For each table, children first, it reparents, and looks for new references wherever
   no foreign key would refuse the delete. Then each hook copies the rows, and they are
   deleted. A shared row that they referred to follows, if nothing refers to it now.
   Parts that nothing can keep and no foreign key guards follow their owners, so that
   their DELETE is itself the last look for new ones.
4. Each hook makes its work durable, and the transaction commits.

Any surprise raises ``Conflict``, so that all rolls back and no family is ever torn.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import sqlalchemy as sa

from purge.db.connection.session import Conflict, ReferredTo, Session, TooLarge
from purge.db.dialects.base import Query, Values
from purge.db.engine import reparent, shared_rows
from purge.db.engine.batching import BatchLimiter, Control, Stopped
from purge.db.engine.conditions import Conditions, Scope
from purge.db.engine.hooks import DeleteHook
from purge.db.engine.keeping import Ids
from purge.db.sql.rows import RowSet, TableRef
from purge.db.sql.scan import KeyRange
from purge.report import Report, TableReport
from purge.schema.graph import Link
from purge.schema.predicates import Condition, Expression
from purge.schema.tables import Columns, Table

_CHANGED = "a row changed before it could be deleted"
_ONE: Expression = sa.literal_column("1")


class NotDeleted(Conflict):
    """A transaction was rolled back: a DELETE passed over a row, without an error."""

    def __init__(self, table: str) -> None:
        super().__init__(
            f"the database ignored a DELETE from {table}, as a trigger or a policy can"
            " make it do; change that, or keep such rows with KEEP_ROWS"
        )


class Committer:
    """Runs each transaction of a run: waits for its turn, commits it and records it."""

    def __init__(
        self,
        scope: Scope,
        limiter: BatchLimiter,
        control: Control,
        report: Report,
        max_rows: int | None,
        hooks: Sequence[DeleteHook] = (),
        limit_is_total: bool = False,
    ) -> None:
        self.scope = scope
        self.rechecks = Rechecks(scope)
        self.control = control
        self.sizer = limiter.sizer
        self.hooks = hooks
        self._limiter = limiter
        self._report = report
        self._max_rows = max_rows
        self._limit_is_total = limit_is_total
        self._deleted_alone: collections.Counter[str] = collections.Counter()
        self._recording = threading.Lock()

    def allowance(self, table: str, wanted: int) -> int:
        """Return how many of the wanted rows ``max_rows`` still lets a table lose."""
        if self._max_rows is None:
            return wanted
        return min(wanted, self._max_rows - self.counted(self._deleted_alone, table))

    def counted(self, rows: collections.Counter[str], table: str) -> int:
        """Return how many of these rows count against a table's ``max_rows``."""
        return rows.total() if self._limit_is_total else rows[table]

    def can_delete_unread(self, table: str) -> bool:
        """Tell whether nothing can refer to a table's rows, or needs to read them."""
        plan = self.scope.plan
        is_hooked = any(table in hook.tables for hook in self.hooks)
        return plan.is_leaf(table) and not is_hooked and not plan.shared_links(table)

    def commit(
        self,
        session: Session,
        table: str,
        size: int,
        work: Callable[["DeleteTransaction"], None],
    ) -> "Outcome":
        """Delete about ``size`` rows, which ``work`` chooses, in one transaction.

        :raises Conflict: If it was rolled back. Nothing was changed.
        """
        attempts: list[DeleteTransaction] = []

        def attempt(connection: sa.Connection) -> Outcome:
            # The session tries again after a deadlock or a lost connection.
            if attempts:
                attempts.pop().end(committed=False)
            attempts.append(DeleteTransaction(connection, self.rechecks, self.hooks))
            work(attempts[0])
            return attempts[0].finish()

        self._limiter.wait(session)
        committed = None
        try:
            outcome = session.write(attempt, self._was_committed)
            committed = True
            self._record(outcome, session.seconds)
        except Conflict as conflict:
            committed = False
            if isinstance(conflict, TooLarge):
                is_smallest = size <= 1 or self.sizer.limit == 1
                self._limiter.refused(table, size, conflict, is_smallest=is_smallest)
            raise
        except Stopped:
            committed = None if session.is_in_doubt else False
            raise
        finally:
            for transaction in attempts:
                transaction.end(committed=committed)
        self.control.tell("purging", table)
        return outcome

    def _was_committed(self, connection: sa.Connection, outcome: "Outcome") -> bool:
        """Tell whether a transaction whose COMMIT got no answer took effect."""
        if outcome.evidence is None:
            return False
        table, where, left = outcome.evidence
        query: Query = sa.select(_ONE).select_from(table.sql).where(where)
        # The lock makes this wait for a transaction that the server has yet to end.
        query = self.scope.dialect.locking(query.limit(left + 1), table, skip=False)
        return len(connection.execute(query).all()) <= left

    def _record(self, outcome: "Outcome", seconds: float) -> None:
        report = self._report
        with self._recording:
            self._limiter.committed(outcome.rows, seconds)
            self._deleted_alone.update(outcome.alone)
            report.transactions += 1
            report.longest_transaction_seconds = max(
                report.longest_transaction_seconds, seconds
            )
            for table, count in outcome.deleted.items():
                report.tables[table].purged += count
            for table, count in (+outcome.reparented).items():
                report.tables.setdefault(table, TableReport()).reparented += count


class DeleteTransaction:
    def __init__(
        self,
        connection: sa.Connection,
        rechecks: "Rechecks",
        hooks: Sequence[DeleteHook],
    ) -> None:
        self.connection = connection
        self.outcome = Outcome()
        self._rechecks = rechecks
        self._scope = scope = rechecks.scope
        self._plan = scope.plan
        self._dialect = scope.dialect
        self._hooks = {hook: hook.begin(connection) for hook in hooks}
        #: For each table, the key columns of each locked row, by its identity.
        self._locked: dict[str, dict[Values, Values]] = collections.defaultdict(dict)
        #: These exceed the identities only where a table without a key has equal rows.
        self._locked_counts: collections.Counter[str] = collections.Counter()
        #: For each table, what finds the parts that are deleted by parent key.
        self._by_parent_key: dict[str, list[tuple[Condition, Columns]]]
        self._by_parent_key = collections.defaultdict(list)
        #: The same, for the parts that are deleted after their owners.
        self._trailing: list[tuple[TableRef, Condition, Columns]] = []
        #: For a table, a range whose expired rows are the locked ones.
        self._ranges: dict[str, KeyRange] = {}
        #: The links by which no row can refer, once those parts are deleted.
        self._without_referrers: set[Link] = set()
        #: For each shared link, the values by which the deleted rows referred.
        self._released: dict[Link, set[Values]] = collections.defaultdict(set)
        #: The owners of its parts that a later transaction is to delete.
        self.owners: dict[str, list[Values]] = {}
        #: How many more rows it may change, if nothing has counted them beforehand.
        self.row_limit: int | None = None

    # Steps 1 and 2: lock and recheck

    def lock_families(
        self,
        table: str,
        finders: Iterable[Condition],
        links: Collection[Link],
        most: int | None = None,
    ) -> int:
        """Lock those of some rows that are still expired, with their parts.

        A row that another connection has locked is skipped.

        :param links: The links along which to seek parts.
        :param most: The most rows to take from each finder.
        :returns: The number of rows locked, not counting their parts.
        """
        rows, is_expired = self._scope.table(table), self._rechecks.owner(table)
        owners = [
            keys
            for found in finders
            for keys in self._lock(
                RowSet(rows, found & is_expired, rows.table.key, most), skip=True
            )
        ]
        self.announce(table, [keys[: len(rows.identity)] for keys in owners])
        self._lock_parts(table, owners, links)
        return len(owners)

    def lock_range(
        self, table: str, key_range: KeyRange, links: Collection[Link], most: int
    ) -> int:
        """Lock the families in a range of keys, as ``lock_families`` does.

        A list of keys costs the server far more than a range, so the DELETE names the
        range if it can. Its count then shows whether it met any but the locked rows.
        """
        rows = self._scope.table(table)
        locked = self.lock_families(table, [key_range.contains(rows)], links, most)
        if locked < most and not (
            self._rechecks.reads_other_rows(table)
            or self._plan.is_shared(table)
            or rows.table.has_delete_trigger
        ):
            self._ranges[table] = key_range
        return locked

    def announce(self, table: str, ids: Sequence[Values]) -> None:
        """Tell the hooks of locked rows that are deleted on their own account."""
        self._require_unkept(table, ids, family={})
        for hook in self._hooks.values():
            hook.after_lock(table, ids)

    def _require_unkept(self, table: str, ids: Sequence[Values], family: Ids) -> None:
        if self._scope.conditions.has_deep_keeper(self.connection, table, ids, family):
            raise Conflict("a row has come to be a part of a kept row")

    def add_locked(self, table: str, rows: Iterable[Values]) -> list[Values]:
        """Note the key columns of rows that are locked and rechecked.

        :returns: Those that were not noted before.
        """
        width, known = len(self._plan.identity(table)), self._locked[table]
        fresh = [keys for keys in rows if keys[:width] not in known]
        known.update((keys[:width], keys) for keys in fresh)
        self._locked_counts[table] += len(fresh)
        return fresh

    def _lock(self, rows: RowSet, *, skip: bool = False) -> list[Values]:
        query = rows.locking(self._rechecks.key_columns(rows.table.name), skip=skip)
        found = [*map(tuple, self.connection.execute(query).all())]
        self._count_rows(len(found))
        return self.add_locked(rows.table.name, found)

    def _lock_unread(self, rows: RowSet) -> int:
        """Lock some rows, and return only their number."""
        locked = rows.locking(sa.select(_ONE).select_from(rows.rows.sql)).subquery()
        query = sa.select(sa.func.count()).select_from(locked)
        return self.connection.execute(query).scalar_one()

    def _lock_parts(
        self, table: str, owners: Sequence[Values], links: Collection[Link]
    ) -> None:
        for link in self._plan.links_to(table):
            if link not in links or not self._plan.descends(link):
                continue
            parts, is_due = self._scope.table(link.child), self._rechecks.part(link)
            finders = [found & is_due for found in self._referring(link, owners)]
            by = parts.lookup_columns(link)
            if self._needs_keys(link, links):
                for where in finders:
                    locked = self._lock(RowSet(parts, where, by, self.row_limit))
                    self._lock_parts(link.child, locked, links)
                continue
            if trails := self._rechecks.trails(link):
                self._trailing += [(parts, where, by) for where in finders]
            else:
                self._by_parent_key[link.child] += [(where, by) for where in finders]
            if trails or self._rechecks.leaves_no_part(link):
                self._without_referrers.add(link)

    def _needs_keys(self, by: Link, followed: Collection[Link]) -> bool:
        """Tell whether any statement would need the keys of the parts by a link."""
        rechecks = self._rechecks

        def needs_keys(link: Link) -> bool:
            if link in followed or link.reparents or self._plan.is_cyclic(link):
                return True
            # Where a read must lock to be current, a join could lock live rows.
            can_join = self._dialect.deletes_by_range and rechecks.lock_blocks(link)
            return not rechecks.is_enforced(link) or bool(
                link.on_delete and not can_join
            )

        # A DELETE must not read other tables, and a hook's copy may change the answer.
        return rechecks.reads_other_rows(by.child, by) or any(
            map(needs_keys, self._plan.links_to(by.child))
        )

    # Step 3: look for new references, copy and delete

    def finish(self) -> "Outcome":
        """Delete the locked rows and their parts, children first. COMMIT comes next."""
        family: dict[str, Collection[Values]] = {**self._locked}
        for table, owners in self.owners.items():
            family[table] = {*family.get(table, ()), *owners}
        for table, locked in self._locked.items():
            self._require_unkept(table, list(locked), family)
        for group in self._plan.groups:
            for where, by in self._by_parent_key.get(group[0], ()):
                self._delete_by_parent_key(self._scope.table(group[0]), where, by)
            if self._plan.is_shared(group[0]):
                self._lock_shared(self._scope.table(group[0]))
            if tables := [name for name in group if self._locked_counts[name]]:
                self._delete_locked(tables)
        # A part could come again after the COMMIT, so the owners are better evidence.
        evidence = self.outcome.evidence
        for parts in self._trailing:
            self._delete_by_parent_key(*parts)
        self.outcome.evidence = evidence
        for hook in self._hooks.values():
            hook.before_commit()
        return self.outcome

    def end(self, *, committed: bool | None) -> None:
        for hook in self._hooks.values():
            hook.after_end(committed=committed)

    def _lock_shared(self, rows: TableRef) -> None:
        """Take the shared rows that have just lost their last referrer."""
        keys, name = self._rechecks.key_columns(rows.name), rows.name
        for link in self._plan.links_to(name):
            by = link.parent_columns
            for found in rows.referred(link, [*self._released.get(link, ())]):
                where = found & self._rechecks.locked(name)
                # Lock first: of two transactions that each delete a referrer, the
                # later then sees that both are deleted.
                self.connection.execute(RowSet(rows, where, by).locking(keys)).all()
                unused = keys.where(where, self._rechecks.unreferenced(name))
                freed = [*map(tuple, self.connection.execute(unused).all())]
                self._count_rows(len(self.add_locked(name, freed)))

    def _delete_by_parent_key(
        self, parts: TableRef, where: Condition, by: Columns
    ) -> None:
        with_actions = [
            link for link in self._plan.links_to(parts.name) if link.on_delete
        ]
        locked = None
        if with_actions or self._dialect.locks_before_deleting:
            # The lock keeps a new reference out, which a cascade would then reach.
            locked = self._lock_unread(RowSet(parts, where, by, self.row_limit))
        for link in with_actions:
            referrers = self._scope.table(link.child).shared_alias()
            each: Query = sa.select(_ONE).select_from(parts.sql).where(where)
            query = self._dialect.select_by(each, parts.table, by)
            query = query.join(referrers.sql, referrers.refers_to(parts, link))
            if self.connection.execute(query.limit(1)).first():
                raise Conflict(f"a row refers by {link}")
        count = self.delete_matching(parts.name, where, by)
        if locked not in (None, count):
            raise Conflict(_CHANGED)

    def _delete_locked(self, tables: list[str]) -> None:
        """Delete the locked rows of one table, or of the tables of one cycle."""
        links = [
            link
            for name in tables
            for link in self._plan.links_to(name)
            if link not in self._without_referrers
            and not self._has_nothing_to_reparent(link)
        ]
        for link in links:
            if link.reparents:
                parents = self._locked[link.parent].values()
                self._count_rows(self.reparent(link, parents, self.row_limit))
        # Where these rows refer to each other, the database may be told not to check.
        cyclic = [
            k for k in links if k.child in tables and self._referrers(k, [_ONE], 1)
        ]
        unchecked = bool(cyclic) or not self._dialect.enforces_foreign_keys
        # No foreign key would refuse the delete along these links, so look first.
        unprotected = [k for k in links if k.foreign_key and (unchecked or k.on_delete)]
        for link in unprotected:
            self._block_new_references(link)
        for link in unprotected:
            self._require_unreferenced(link, but_by=self._locked[link.child])
        self._copy_and_delete(tables, together=any(k.foreign_key for k in cyclic))
        # Without a foreign key no lock keeps a new reference out, so look for one last.
        for link in links:
            if not link.foreign_key:
                self._require_unreferenced(link)

    def _copy_and_delete(self, tables: list[str], *, together: bool) -> None:
        deletes = [
            RowSet(rows, found & self._rechecks.locked(rows.name), rows.table.key)
            for rows in map(self._scope.table, tables)
            for found in self._finders(rows)
        ]
        for rows_to_delete in deletes:
            self._copy(rows_to_delete)
        if together:
            pairs = [(delete.table, delete.where) for delete in deletes]
            counts = self._dialect.delete_together(self.connection, pairs)
        else:
            counts = (
                self.connection.execute(delete.delete()).rowcount for delete in deletes
            )
        missing = collections.Counter(
            {name: self._locked_counts[name] for name in tables}
        )
        for delete, count in zip(deletes, counts, strict=True):
            missing[delete.table.name] -= count
        for name in +missing:
            raise NotDeleted(name)
        if -missing:
            raise Conflict(_CHANGED)
        for rows in map(self._scope.table, tables):
            (first,) = rows.with_ids([next(iter(self._locked[rows.name]))])
            self._note_deleted(rows.table, first, self._locked_counts[rows.name])

    def _finders(self, rows: TableRef) -> Iterable[Condition]:
        if (key_range := self._ranges.get(rows.name)) is None:
            return rows.with_ids([*self._locked[rows.name]])
        is_expired = self._rechecks.owner(rows.name)
        return (piece & is_expired for piece in key_range.pieces(rows))

    def rehearse(self, table: str, ids: Sequence[Values]) -> None:
        """Have the hooks copy some rows, with their shared rows. Roll back next."""
        rows = self._scope.table(table)
        for found in rows.with_ids(ids):
            self._copy(RowSet(rows, found, rows.table.key))
        while self._released:
            link, references = self._released.popitem()
            shared = self._scope.table(link.parent)
            for found in shared.referred(link, list(references)):
                self._copy(RowSet(shared, found, link.parent_columns))

    def _copy(self, rows: RowSet) -> set[int]:
        """Show rows to all that must read them, and return how many each saw."""
        counts = {
            transaction.before_delete(rows)
            for hook, transaction in self._hooks.items()
            if rows.table.name in hook.tables
        }
        if links := self._plan.shared_links(rows.table.name):
            names = tuple(dict.fromkeys(n for link in links for n in link.columns))
            query = rows.locking(sa.select(*rows.rows.exact(names)))
            found = self.connection.execute(query).all()
            counts.add(len(found))
            for link in links:
                places = [names.index(name) for name in link.columns]
                self._released[link].update((*(r[i] for i in places),) for r in found)
        return counts

    def reparent(
        self, link: Link, parents: Iterable[Values], most: int | None = None
    ) -> int:
        """Point the children of some locked rows elsewhere, and return their number."""
        referred, deleted = self._referred(link, parents), self._locked[link.child]
        moved, evidence = reparent.move_children(
            self.connection, self._scope, link, referred, deleted, most
        )
        self.outcome.reparented[link.child] += moved
        if evidence is not None:
            self.outcome.evidence = self._plan.tables[link.child], evidence, 0
        return moved

    # References to the locked rows

    def _referred(self, link: Link, parents: Iterable[Values] | None) -> list[Values]:
        """Return the values by which a link names some locked rows, or else all."""
        if parents is None:
            parents = self._locked[link.parent].values()
        names = self._plan.key_columns(link.parent)
        if names == link.parent_columns:
            return list(parents)
        if not (columns := list(zip(*parents, strict=True))):
            return []
        wanted = (columns[names.index(name)] for name in link.parent_columns)
        return list(zip(*wanted, strict=True))

    def _referring(
        self, link: Link, parents: Iterable[Values] | None = None
    ) -> Iterator[Condition]:
        rows = self._scope.table(link.child)
        return rows.referring(link, self._referred(link, parents))

    def _referrers(
        self, link: Link, columns: Sequence[Expression], most: int
    ) -> list[Values]:
        query = sa.select(*columns).select_from(self._plan.tables[link.child].sql)
        query = self._dialect.current(query.limit(most))
        return [
            tuple(row)
            for where in self._referring(link)
            for row in self.connection.execute(query.where(where)).all()
        ]

    def _has_nothing_to_reparent(self, link: Link) -> bool:
        can_gain_none = link.reparents and self._rechecks.lock_blocks(link)
        return can_gain_none and not self._referrers(link, [_ONE], 1)

    def _block_new_references(self, link: Link) -> None:
        """Make a new reference by a foreign key wait for this transaction."""
        rows = self._scope.table(link.parent)
        for guard in self._dialect.guards(rows.table, link.parent_columns):
            for where in rows.referred(link, self._referred(link, None)):
                self.connection.execute(guard.where(where))

    def _require_unreferenced(
        self, link: Link, but_by: Collection[Values] = ()
    ) -> None:
        rows = self._scope.table(link.child)
        if but_by:
            most = self._locked_counts[link.child] + 1
            found = self._referrers(link, rows.exact(rows.identity), most)
        else:
            found = self._referrers(link, [_ONE], 1)
        if any(referrer not in but_by for referrer in found):
            raise ReferredTo(f"a row refers to it by {link}")

    # Deletes whose WHERE clause is the whole recheck, so that no key is read first

    def delete_matching(self, table: str, where: Condition, by: Columns) -> int:
        """Delete the rows that the index on ``by`` finds, and count them."""
        rows = RowSet(self._scope.table(table), where, by, self.row_limit)
        copied = self._copy(rows)
        self._check_row_limit(max(copied, default=0))
        count = self.connection.execute(rows.delete()).rowcount
        self._count_rows(count)
        # The hooks have locked the rows that they saw, so equal numbers mean those.
        if copied - {count}:
            raise Conflict(_CHANGED)
        self._note_deleted(rows.table, where, count)
        return count

    def delete_found(self, rows: TableRef, ids: list[Values], where: Condition) -> None:
        """Delete the rows with these identities that still meet a condition."""
        left, key = len(ids), rows.table.key
        finders = rows.with_ids(list(dict.fromkeys(ids))) if any(ids) else [sa.true()]
        matching = [found & where for found in finders]
        for found in matching:
            if key:
                left -= self.delete_matching(rows.name, found, key)
            else:
                # Equal rows are judged alike, so it does not matter which are deleted.
                left -= self.delete_some(rows.name, found, left)
        # Another connection may have deleted the missing rows, or else they are there.
        query = self._dialect.current(sa.select(_ONE).select_from(rows.sql).limit(1))
        if left and any(self.connection.scalar(query.where(f)) for f in matching):
            raise NotDeleted(rows.name)

    def delete_range(self, table: str, key_range: KeyRange) -> int:
        """Delete the expired rows in a range of keys. A foreign key may refuse that."""
        rows, is_expired = self._scope.table(table), self._rechecks.owner(table)
        key, where = rows.table.key, key_range.contains(rows) & is_expired
        # Once some rows are revived, only a key can tell whether this was committed.
        keys = self._rechecks.key_columns(table)
        query = RowSet(rows, where, key, 1).locking(keys, skip=True)
        first = self.connection.execute(query).first()
        count = sum(self._delete_piece(rows, piece) for piece in key_range.pieces(rows))
        if first is not None:
            (found,) = rows.with_ids([first[: len(rows.identity)]])
            self.outcome.evidence = rows.table, found, 0
        return count

    def _delete_piece(self, rows: TableRef, piece: Condition) -> int:
        name, key, rechecks = rows.name, rows.table.key, self._rechecks
        locked = None
        if rechecks.reads_other_rows(name):
            # Only the lock may read them. Equal numbers then mean that they keep none.
            locked = self._lock_unread(RowSet(rows, piece & rechecks.owner(name), key))
        count = self.delete_matching(name, piece & rechecks.expired(name), key)
        if locked not in (None, count):
            raise Conflict("another row keeps a row of the range")
        return count

    def delete_some(self, table: str, where: Condition, most: int) -> int:
        """Delete some of the matching rows of a table to which nothing refers."""
        found = self._plan.tables[table]
        counting = sa.select(sa.func.count()).select_from(found.sql).where(where)
        before = self.connection.execute(self._dialect.current(counting)).scalar_one()
        statement = self._dialect.delete_some(found, where, most)
        count = self.connection.execute(statement).rowcount
        self._note_deleted(found, where, count, left=before - count)
        return count

    # Keeping count

    def _check_row_limit(self, rows: int) -> None:
        # A statement that has reached its limit may have left rows out.
        if self.row_limit is not None and rows >= self.row_limit:
            raise Conflict("the families are larger than was expected")

    def _count_rows(self, rows: int) -> None:
        self._check_row_limit(rows)
        if self.row_limit is not None:
            self.row_limit -= rows

    def _note_deleted(
        self, table: Table, where: Condition, count: int, left: int = 0
    ) -> None:
        if count:
            self.outcome.deleted[table.name] += count
            self.outcome.evidence = table, where, left


class Rechecks:
    """The conditions by which each transaction tests its rows again.

    They are built once for a run, since that takes longer than a small DELETE does.
    """

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.owner = functools.cache(functools.partial(self._due, scope.conditions))
        #: The same test, without the keep rules that read other rows.
        self.expired = functools.cache(
            functools.partial(self._due, scope.conditions.by_own_columns())
        )
        self.part = functools.cache(self._part)
        self.locked = functools.cache(self._locked)
        self._takes_all = functools.cache(self._takes_every_part)
        self.reads_other_rows = functools.cache(self._reads_other_rows)
        self.unreferenced = functools.cache(
            lambda table: shared_rows.unreferenced(scope, scope.table(table))
        )
        self.key_columns = functools.cache(self._key_columns)

    def _reads_other_rows(self, table: str, link: Link | None = None) -> bool:
        return self.scope.conditions.reads_other_rows(self.scope.table(table), link)

    def _due(self, conditions: Conditions, table: str) -> Condition:
        rows = self.scope.table(table)
        # Since it was chosen, a row may have become a part of a whole owner.
        return conditions.deletable_alone(rows) & conditions.selected(rows)

    def _part(self, link: Link) -> Condition:
        return self.scope.conditions.may_cascade(link, self.scope.table(link.child))

    def _locked(self, table: str) -> Condition:
        plan = self.scope.plan
        if plan.selection.force and not plan.is_shared(table):
            # Its condition may read other tables, which a DELETE must not.
            return sa.true()
        # The lock has tested the other tables, whose answer a hook's copy may change.
        conditions = self.scope.conditions.by_own_columns()
        return conditions.may_be_deleted(self.scope.table(table))

    def _takes_every_part(self, link: Link) -> bool:
        parts = self.scope.table(link.child)
        can_miss = self.scope.dialect.can_miss_updated_rows
        return self.scope.conditions.always_cascades(link, parts) and not can_miss

    def leaves_no_part(self, link: Link) -> bool:
        """Tell whether no row can refer to a locked owner without its parts."""
        return self._takes_all(link) and self.lock_blocks(link)

    def trails(self, link: Link) -> bool:
        """Tell whether a link's parts can be deleted last, with no look after that."""
        plan = self.scope.plan
        ends = plan.tables[link.parent], plan.tables[link.child]
        return (
            link.foreign_key is None
            and self._takes_all(link)
            and plan.links_from(link.child) == [link]
            and not plan.is_shared(link.parent)
            and not any(table.has_delete_trigger for table in ends)
        )

    def _key_columns(self, table: str) -> Query:
        names = self.scope.plan.key_columns(table)
        return sa.select(*self.scope.table(table).exact(names))

    def is_enforced(self, link: Link) -> bool:
        return link.foreign_key is not None and self.scope.dialect.enforces_foreign_keys

    def lock_blocks(self, link: Link) -> bool:
        """Tell whether a parent's own lock makes a new reference by this link wait."""
        parent = self.scope.plan.tables[link.parent]
        guards = self.scope.dialect.guards(parent, link.parent_columns)
        return self.is_enforced(link) and next(guards, None) is None


@dataclasses.dataclass
class Outcome:
    """What one transaction did, by table."""

    deleted: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    reparented: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    #: Of the deleted rows, those that count against ``max_rows``, being no parts.
    alone: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    #: Rows by which a later transaction can tell whether this one was committed:
    #: their table, what finds them, and how many it finds if it was.
    evidence: tuple[Table, Condition, int] | None = None

    @property
    def rows(self) -> int:
        return self.deleted.total() + self.reparented.total()
