"""Deletes archived rows by date, owners first, each range as soon as it is read.

Unlike in a live table, a part stays for as long as its archived owner does. Shadow
tables lack the indexes by which a server finds a row's owner, so a statement that asked
for it would scan the owners for every batch. A temporary store notes each owner's fate.

A part whose owner was not seen may have been archived with it just now. It is deferred
until the owners have been read again. So are rows whose tables own each other.

A kept row keeps its archived parts, even from a live table, and holds its owners.
"""

import enum
import functools
import pickle
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from purge.db.connection.session import Conflict, ReferredTo
from purge.db.dialects.base import Query, Values
from purge.db.engine import batching, traversal
from purge.db.engine.transaction import DeleteTransaction, NotDeleted
from purge.db.opening import Database
from purge.db.request import Selection
from purge.db.run import Run
from purge.db.sql import keys, scan, tempstore
from purge.db.sql.rows import TableRef
from purge.report import Report, TableReport
from purge.schema import ordering
from purge.schema.graph import Link
from purge.schema.predicates import Expression, truth, unless
from purge.schema.tables import Columns

#: How a part names its owner: the number of a set of columns, and their values as text.
_Key = tuple[int, str]

_PAGE = 10_000
#: The owners are read again at the end, or for this many deferred rows at the least.
_WORTH_SETTLING = 50_000
_KEYS_TO_NAME = 10


def purge_shadows(database: Database, report: Report, *, everything: bool) -> None:
    """Delete the archived rows that are as old as the request's cutoff.

    :param everything: Whether to delete all archived rows, dated or not.
    """
    run = Run(database, report, Selection(archived=True, force=everything))
    with _OwnerStore() as store:
        _ShadowPurge(run, store).purge()
    run.finish()


class _State(enum.IntEnum):
    EXPIRED = 0
    UNDATED = 1
    RECENT = 2
    #: A rule keeps it, and it is expired.
    KEPT = 3
    #: A rule keeps it, and it is not expired.
    PROTECTED = 4


class _Fate(enum.IntEnum):
    """What became of an owner. Where several have one key, the greatest counts."""

    DELETED = 1
    DEFERRED = 2
    STAYING = 3
    KEPT = 4


class _Row(NamedTuple):
    identity: Values
    #: A ``_State``.
    state: int
    #: Whether it is the project's that is asked for. If so, its parts are too.
    is_wanted: bool
    #: The keys of its owners, and those by which its parts name it.
    owners: tuple[_Key, ...]
    own: tuple[_Key, ...]


class _Verdict(NamedTuple):
    """What a row's owners mean for it."""

    #: The number of the columns by which an owner that stays holds it, if one does.
    holder: int | None
    #: Whether it names an owner by a link that does more than hold.
    is_part: bool
    #: Whether this run has deleted such an owner of it.
    orphaned: bool
    #: Whether it names an owner whose fate is not known.
    in_doubt: bool
    is_kept: bool


class _OwnerStore(tempstore.TempStore):
    _TABLES = """
    CREATE TABLE owner (target INT, key TEXT, fate INT, PRIMARY KEY (target, key))
        WITHOUT ROWID;
    CREATE TABLE deferred (tbl TEXT, page BLOB);
    -- A kept row of this table is a part of the owner, at some depth.
    CREATE TABLE needed (target INT, key TEXT, tbl TEXT, PRIMARY KEY (target, key));
    """
    deferred_rows = _needed_rows = 0
    #: The numbers of the columns to which links refer that only hold.
    only_holding: Collection[int] = ()

    def mark(self, rows: Iterable[_Row], fate: _Fate) -> int:
        """Record what became of rows, for their parts. Return how many keys changed."""
        return self._db.executemany(
            f"INSERT INTO owner VALUES (?, ?, {fate:d}) ON CONFLICT (target, key)"
            " DO UPDATE SET fate = excluded.fate WHERE fate < excluded.fate",
            (key for row in rows for key in row.own),
        ).rowcount

    def mark_new(self, rows: Iterable[_Row]) -> None:
        """Record that those of some rows stay which were not seen before."""
        self._db.executemany(
            f"INSERT OR IGNORE INTO owner VALUES (?, ?, {_Fate.STAYING:d})",
            (key for row in rows for key in row.own),
        )

    def hold_owners(self, table: str, rows: Iterable[_Row]) -> int:
        """Record that the owners of some rows must stay. Return how many are new."""
        added = self._db.executemany(
            "INSERT OR IGNORE INTO needed VALUES (?, ?, ?)",
            ((*key, table) for row in rows for key in row.owners),
        ).rowcount
        self._needed_rows += added
        return added

    def needed_by(self, row: _Row) -> str | None:
        """Return the table of a part that holds this row, if one does."""
        query = "SELECT tbl FROM needed WHERE target = ? AND key = ?"
        for key in row.own if self._needed_rows else ():
            for (table,) in self._db.execute(query, key):
                return str(table)
        return None

    def verdict(self, owners: Sequence[_Key]) -> _Verdict:
        query = "SELECT max(fate) FROM owner WHERE target = ? AND key = ?"
        fates = [self._db.execute(query, key).fetchone()[0] for key in owners]
        pairs = [*zip(owners, fates, strict=True)]
        stay = _Fate.STAYING, _Fate.KEPT
        holder = next((key[0] for key, fate in pairs if fate in stay), None)
        in_doubt = holder is None and any(fate != _Fate.DELETED for fate in fates)
        owning = [fate for key, fate in pairs if key[0] not in self.only_holding]
        return _Verdict(
            holder, bool(owning), _Fate.DELETED in owning, in_doubt, _Fate.KEPT in fates
        )

    def defer(self, table: str, rows: list[_Row]) -> None:
        self.mark(rows, _Fate.DEFERRED)
        page = pickle.dumps(rows)
        self._db.execute("INSERT INTO deferred VALUES (?, ?)", [table, page])
        self.deferred_rows += len(rows)

    def deferred_tables(self) -> set[str]:
        return {name for (name,) in self._db.execute("SELECT tbl FROM deferred")}

    def deferred(self, table: str) -> Iterator[list[_Row]]:
        query = "SELECT page FROM deferred WHERE tbl = ?"
        return (pickle.loads(page) for (page,) in self._db.execute(query, [table]))

    def unmark_deferred(self) -> None:
        self._db.execute(f"DELETE FROM owner WHERE fate = {_Fate.DEFERRED:d}")

    def clear_deferred(self) -> None:
        self._db.execute("DELETE FROM deferred")
        self.deferred_rows = 0


class _ShadowPurge:
    def __init__(self, run: Run, store: _OwnerStore) -> None:
        self._committer = run.start()
        self._session = run.session
        self._control = run.control
        self._report = run.report
        self._scope = run.scope
        self._plan = run.scope.plan
        self._links = links = run.scope.plan.links
        self._store = store
        #: Each table and columns to which parts refer. The store knows them by number.
        self._targets = list(dict.fromkeys(map(_target, links)))
        store.only_holding = {
            self._targets.index(_target(link)) for link in links if not link.is_part
        }
        self._cyclic = {link.child for link in links if self._plan.is_cyclic(link)}
        #: About how many rows it takes to read the owners again.
        self._owners_kept = 0

    def purge(self) -> None:
        plan, tables = self._plan, self._report.tables
        names = [name for group in reversed(plan.groups) for name in group]
        names = plan.describing_first(names)
        empty = scan.empty_among(self._session, map(plan.tables.__getitem__, names))
        sizes = self._session.read(self._scope.dialect.estimate_rows)
        work = {name: 1 + sizes.get(name, 0) for name in names if name not in empty}
        self._hold_owners_of_kept_rows()
        for name in work:
            started = self._control.elapsed
            self._scan(name)
            tables[name].seconds = self._control.elapsed - started
            self._control.done += work[name] / sum(work.values())
        self._settle_deferred()

    def _hold_owners_of_kept_rows(self) -> None:
        """Go up from the parts that a rule keeps, children first."""
        plan, store = self._plan, self._store
        parts = {link.child for link in self._links}
        keeping = (name for name in parts if plan.policies[name].reasons_to_keep)
        above = ordering.reachable(keeping, [(k.child, k.parent) for k in self._links])

        def hold_owners(name: str) -> int:
            rows = (row for page in self._read(name, every_row=True) for row in page)
            holding = (r for r in rows if r.state >= _State.KEPT or store.needed_by(r))
            return store.hold_owners(name, holding)

        for group in plan.groups:
            names = [name for name in group if name in above & parts]
            while sum(map(hold_owners, names)) and group[0] in self._cyclic:
                pass

    def _scan(self, name: str) -> None:
        self._committer.sizer.restart(scans=not self._plan.tables[name].key)
        is_cyclic = name in self._cyclic
        for page in self._read(name):
            verdict = functools.cache(self._store.verdict)
            recent: list[_Row] = []
            kept: list[_Row] = []
            decided: list[_Row] = []
            deferred: list[_Row] = []
            for row in page:
                if row.state >= _State.KEPT:
                    kept.append(row)
                elif row.state == _State.RECENT:
                    recent.append(row)
                elif is_cyclic or verdict(row.owners).in_doubt:
                    deferred.append(row)
                else:
                    decided.append(row)
            self._report.tables[name].kept += sum(
                row.state == _State.KEPT and row.is_wanted for row in kept
            )
            self._owners_kept += self._store.mark(kept, _Fate.KEPT)
            self._owners_kept += self._store.mark(recent, _Fate.STAYING)
            if deferred:
                self._store.defer(name, deferred)
            self._purge_rows(name, decided, verdict)
            enough = max(_WORTH_SETTLING, self._owners_kept)
            if self._store.deferred_rows >= enough and not is_cyclic:
                self._settle_deferred()
            if self._report.tables[name].limited and self._plan.is_leaf(name):
                return

    def _settle_deferred(self) -> None:
        """Judge the deferred rows. An owner that is not found even now is gone."""
        store, tables = self._store, self._store.deferred_tables()
        for owner in sorted({k.parent for k in self._links if k.child in tables}):
            for page in self._read(owner):
                store.mark_new(page)
        store.unmark_deferred()
        for group in reversed(self._plan.groups):
            # Where rows own each other, each that stays may hold further ones.
            while group[0] in self._cyclic and sum(map(self._mark_staying, group)) > 0:
                self._control.checkpoint()
            for name in filter(tables.__contains__, group):
                self._committer.sizer.restart(scans=not self._plan.tables[name].key)
                for page in store.deferred(name):
                    self._purge_rows(name, page, functools.cache(store.verdict))
        store.clear_deferred()

    # Reading

    def _state(self, rows: TableRef) -> Expression:
        conditions = self._scope.conditions
        is_past = conditions.past_cutoff(rows)
        is_kept = conditions.is_protected(rows)
        states = {
            _State.KEPT: is_past & is_kept,
            _State.PROTECTED: is_kept,
            _State.EXPIRED: is_past,
            _State.UNDATED: rows.policy.is_undated(rows),
        }
        choices = ((where, int(state)) for state, where in states.items())
        return sa.case(*choices, else_=int(_State.RECENT))

    def _read(self, name: str, *, every_row: bool = False) -> Iterator[list[_Row]]:
        """Yield pages of a table's expired and undated rows, or of all its owners."""
        rows, links = self._scope.table(name), self._plan.links_from(name)
        owners = [(self._targets.index(_target(k)), k.columns) for k in links]
        own = [
            (number, columns)
            for number, (table, columns, _) in enumerate(self._targets)
            if table == name
        ]
        naming = [column for link in links for column in rows.reference(link)]
        named = rows.exact(tuple(column for _, names in own for column in names))
        query = sa.select(*rows.exact(rows.identity), *naming, *named)
        is_wanted = truth(self._scope.conditions.in_project(rows))
        query = query.add_columns(self._state(rows), is_wanted).select_from(rows.sql)
        if not (own or every_row):
            is_past = self._scope.conditions.past_cutoff(rows)
            query = query.where(is_past | rows.policy.is_undated(rows))
        # The parts of one owner mostly lie together, so a small cache spares most work.
        owner_keys = functools.lru_cache(functools.partial(_keys, owners))
        own_keys = functools.lru_cache(functools.partial(_keys, own))
        start, end = len(rows.identity), len(rows.identity) + len(naming)
        for page in self._pages(rows, query):
            yield [
                _Row(
                    r[:start],
                    r[-2],
                    r[-1],
                    owner_keys(r[start:end]),
                    own_keys(r[end:-2]),
                )
                for r in page
            ]
            self._control.tell("examining", name)

    def _pages(self, rows: TableRef, query: Query) -> Iterator[Sequence[Values]]:
        ranges = scan.KeysetScan(rows)
        while key_range := ranges.next(self._session, _PAGE):
            self._control.checkpoint()
            if rows.table.key:
                yield self._session.rows(query.where(key_range.contains(rows)))
            else:
                yield from tempstore.spooled(self._session, query, _PAGE)

    # Deciding and deleting

    def _mark_staying(self, name: str) -> int:
        store = self._store
        return sum(
            store.mark([row], _Fate.KEPT if verdict.is_kept else _Fate.STAYING)
            for page in store.deferred(name)
            for row in page
            if not self._is_deletable(name, row, verdict := store.verdict(row.owners))
        )

    def _is_deletable(self, name: str, row: _Row, verdict: _Verdict) -> bool:
        if verdict.holder is not None or self._store.needed_by(row):
            return False
        if not (row.is_wanted or verdict.orphaned):
            return False
        if row.state == _State.EXPIRED or verdict.orphaned:
            return True
        # An earlier run has deleted the owner, and the part has no date of its own.
        return verdict.is_part and not self._plan.policies[name].dates

    def _purge_rows(
        self, name: str, rows: list[_Row], verdict_of: Callable[..., _Verdict]
    ) -> None:
        """Delete those of some rows that are due, and note the fate of each."""
        table = self._report.tables[name]
        due: list[_Row] = []
        staying: list[_Row] = []
        kept: list[_Row] = []
        for row in rows:
            if self._is_deletable(name, row, verdict := verdict_of(row.owners)):
                due.append(row)
                continue
            (kept if verdict.is_kept else staying).append(row)
            if not row.is_wanted:
                continue
            if row.state == _State.UNDATED:
                table.undated += 1
            elif verdict.is_kept:
                table.kept += 1
            elif verdict.holder is not None:
                _count_held(table, self._targets[verdict.holder][0])
            elif part := self._store.needed_by(row):
                _count_held(table, part)
        counted = table.purged if self._report.dry_run else 0
        allowed = self._committer.allowance(name, len(due) + counted) - counted
        table.limited |= allowed < len(due)
        due, staying = due[:allowed], [*staying, *due[allowed:]]
        staying += self._delete(name, due)
        if not self._plan.is_leaf(name):
            self._store.mark(due, _Fate.DELETED)
            self._owners_kept += self._store.mark(staying, _Fate.STAYING)
            self._owners_kept += self._store.mark(kept, _Fate.KEPT)

    def _delete(self, name: str, rows: list[_Row]) -> list[_Row]:
        """Delete the rows in batches. Return those that could not be deleted."""
        table, left = self._report.tables[name], []

        def attempt(some: Sequence[_Row]) -> None:
            work = functools.partial(self._delete_in, self._scope.table(name), some)
            self._committer.commit(self._session, name, len(some), work)

        def give_up(row: _Row, error: Exception) -> None:
            left.append(row)
            values = map(str, row.identity)
            key = dict(zip(self._plan.identity(name), values, strict=True))
            if isinstance(error, NotDeleted | ReferredTo):
                table.refused += 1
                if table.refused <= _KEYS_TO_NAME:
                    named = f"{name} ({keys.describe(key)})"
                    self._control.warn(f"a row of {named} stays: {error}")
            else:
                table.busy += 1
                table.busy_keys = [*table.busy_keys, key][:_KEYS_TO_NAME]

        if self._report.dry_run:
            table.purged += len(rows)
            return left
        start = 0
        while batch := rows[start : start + self._committer.sizer.size]:
            self._control.checkpoint()
            batching.split_and_retry(batch, attempt, give_up)
            start += len(batch)
        return left

    def _delete_in(
        self, table: TableRef, rows: Sequence[_Row], batch: DeleteTransaction
    ) -> None:
        name, conditions = table.name, self._scope.conditions.by_own_columns()
        self._require_ownerless(table, rows, batch.connection)
        is_free = unless(conditions.is_protected(table))
        is_past = table.policy.deleted_by(table, conditions.cutoff)
        for state, where in (
            (
                _State.EXPIRED,
                is_free if self._plan.selection.force else is_past & is_free,
            ),
            (_State.UNDATED, table.policy.is_undated(table) & is_free),
        ):
            if ids := [row.identity for row in rows if row.state == state]:
                batch.delete_found(table, ids, where)
        batch.outcome.alone[name] = batch.outcome.deleted[name]

    def _require_ownerless(
        self, table: TableRef, rows: Sequence[_Row], connection: sa.Connection
    ) -> None:
        """Look for owners that were just archived under the IDs of deleted ones."""
        for link in self._plan.links_from(table.name):
            owner = self._scope.alias(link.parent)
            if link.parent_columns != owner.table.key or self._plan.is_cyclic(link):
                continue
            query = sa.select(sa.true()).select_from(traversal.join(table, link, owner))
            for found in table.with_ids([row.identity for row in rows]):
                if connection.scalar(query.where(found).limit(1)):
                    raise Conflict(f"a row of {table.name} has an owner again")


def _target(link: Link) -> tuple[str, Columns, bool]:
    return link.parent, link.parent_columns, link.is_part


def _count_held(table: TableReport, holder: str) -> None:
    table.held += 1
    table.held_by[holder] = table.held_by.get(holder, 0) + 1


def _keys(targets: Sequence[tuple[int, Columns]], values: Values) -> tuple[_Key, ...]:
    """Return the keys that are set, given the values of all their columns in turn."""
    rest = iter(values)
    found = [(target, [next(rest) for _ in names]) for target, names in targets]
    return tuple((target, _as_text(key)) for target, key in found if None not in key)


def _as_text(values: Iterable[object]) -> str:
    # Some collations ignore case and trailing spaces. A false match keeps a dated row.
    return "\0".join([str(value).rstrip(" ").casefold() for value in values])
