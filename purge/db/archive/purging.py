"""Deletes archived rows by date, reading each shadow table once.

Unlike in a live table, a part stays for as long as its archived owner does. Shadow
tables lack the indexes by which a server finds a row's owner, so a statement that asked
for it would scan the owners for every batch. They are matched in a temporary store.
"""

import collections
import dataclasses
import functools
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from purge.db import batching, tempstore
from purge.db.archive.shadows import hazards, shadows_of
from purge.db.dialects.base import Query, Values
from purge.db.engine.run import Run
from purge.db.engine.transaction import DeleteTransaction
from purge.db.request import Request, Selection
from purge.db.scan import KeysetScan
from purge.db.sql import TableRef
from purge.exception import InvalidInput
from purge.profiles.definition import Kind, LinkRule, Profile
from purge.report import Report
from purge.schema import ordering
from purge.schema.graph import Graph
from purge.schema.policy import ARCHIVE_DATES
from purge.schema.predicates import Condition, truth
from purge.schema.tables import SHADOW_PREFIX, Columns, Hazard

#: How a part names its owner: the number of a set of columns, and their values as text.
_Key = tuple[int, str]

_PAGE = 5000
_KEYS_TO_NAME = 10


def purge_shadows(
    context: Any, request: Request, *, everything: bool = False
) -> Report:
    """Delete the archived rows that are as old as the request's cutoff.

    :param everything: Whether to delete all archived rows, dated or not.
    """
    run = Run(context, request)
    with run.reporting():
        graph = _shadow_graph(run.open(), everything)
        dated_by = dict.fromkeys(graph.tables, ARCHIVE_DATES)
        run.select(graph, Selection(dated_by=dated_by))
        with _ShadowRowStore() as store:
            _ShadowPurge(run, store, everything=everything).purge()
    return run.report


def _shadow_graph(graph: Graph, everything: bool) -> Graph:
    """Return the shadow tables, with a link from each part to its owner."""
    shadows = shadows_of(graph)
    if not shadows:
        raise InvalidInput(
            f"this database has no {SHADOW_PREFIX}<table> tables, so nothing is"
            " archived in it; check the connection"
        )
    # These links only hold, since a shadow table may lack its owner's unique key.
    links = [
        LinkRule(
            SHADOW_PREFIX + link.child,
            link.columns,
            SHADOW_PREFIX + link.parent,
            link.parent_columns,
            Kind.HOLDS,
        )
        for link in graph.links
        if link.is_part and not everything
    ]
    tables = {
        shadow.name: dataclasses.replace(
            shadow, foreign_keys=(), hazards=[*hazards(graph, shadow)]
        )
        for shadow in shadows.values()
    }
    # The rows of an owner that is left alone are not read, so its parts stay too.
    edges = [(link.parent, link.child) for link in links]
    for owner in [name for name, table in tables.items() if table.hazards]:
        for name in ordering.reachable([owner], edges).intersection(tables):
            cause = f"it is a part of {owner}, which is left alone"
            tables[name].hazards.append(Hazard(cause, f"mend {owner}"))
    profile = Profile(graph.profile.name, tuple(tables), links=tuple(links))
    return Graph(tables, profile)


class _Candidate(NamedTuple):
    """An archived row that is expired or undated."""

    id: int
    identity: Values
    undated: bool
    #: The number of the columns by which an owner that stays holds it, if one does.
    holder: int | None
    #: Whether this run has deleted an owner of it.
    orphaned: bool


class _ShadowRowStore(tempstore.TempStore):
    """Rows are numbered as they are added, so those of a table are one range."""

    _TABLES = """
    CREATE TABLE row (id INTEGER PRIMARY KEY, identity BLOB, undated INT);
    -- These are the keys of each row's owners, and those by which its parts name it.
    CREATE TABLE owner (row INT, target INT, key TEXT, PRIMARY KEY (row, target, key))
        WITHOUT ROWID;
    CREATE TABLE own (row INT, target INT, key TEXT, PRIMARY KEY (row, target, key))
        WITHOUT ROWID;
    -- These are the keys of the owners that stay, and of those that were deleted.
    CREATE TABLE kept (target INT, key TEXT, PRIMARY KEY (target, key)) WITHOUT ROWID;
    CREATE TABLE purged (target INT, key TEXT, PRIMARY KEY (target, key)) WITHOUT ROWID;
    """
    _CANDIDATES = """
    SELECT id, identity, undated,
    (SELECT target FROM owner CROSS JOIN kept USING (target, key) WHERE row = id),
    EXISTS (SELECT 1 FROM owner CROSS JOIN purged USING (target, key) WHERE row = id)
    FROM row WHERE id >= ? AND id < ?
    """
    next_id = 1

    def add(
        self, identity: Values, undated: bool, owners: list[_Key], own: list[_Key]
    ) -> None:
        id_, self.next_id = self.next_id, self.next_id + 1
        row = id_, pickle.dumps(identity), undated
        self._db.execute("INSERT INTO row VALUES (?, ?, ?)", row)
        for key in owners:
            self._db.execute("REPLACE INTO owner VALUES (?, ?, ?)", (id_, *key))
        for key in own:
            self._db.execute("INSERT INTO own VALUES (?, ?, ?)", (id_, *key))

    def add_staying(self, keys: list[_Key]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO kept VALUES (?, ?)", keys)

    def mark(self, ids: Iterable[int], *, deleted: bool) -> int:
        """Record what became of rows, for their parts. Return the new keys' number."""
        return self._db.executemany(
            f"INSERT OR IGNORE INTO {'purged' if deleted else 'kept'}"
            " SELECT target, key FROM own WHERE row = ?",
            zip(ids),
        ).rowcount

    def candidates(self, ids: range) -> Iterator[_Candidate]:
        for start in ids[::_PAGE]:
            found = self._db.execute(
                self._CANDIDATES, [start, min(start + _PAGE, ids.stop)]
            )
            for id_, identity, *state in found.fetchall():
                yield _Candidate(id_, pickle.loads(identity), *state)


class _ShadowPurge:
    def __init__(self, run: Run, store: _ShadowRowStore, *, everything: bool) -> None:
        self._committer = run.start()
        self._session = run.session
        self._control = run.control
        self._report = run.report
        self._scope = run.scope
        self._plan = run.scope.plan
        self._links = links = run.scope.plan.graph.links
        self._store = store
        self._everything = everything
        #: Each table and columns to which parts refer. The store knows them by number.
        self._targets = list(dict.fromkeys((k.parent, k.parent_columns) for k in links))
        self._ids: dict[str, range] = {}

    def purge(self) -> None:
        tables = self._report.tables
        # Parts are read first, so that a row which is archived meanwhile is seen with
        # its owner or not at all.
        for name in itertools.chain(*self._plan.groups):
            first = self._store.next_id
            self._read(self._scope.table(name))
            self._ids[name] = range(first, self._store.next_id)
        for group in reversed(self._plan.groups):
            # Where rows own each other, each that stays may hold further ones.
            cyclic = any({link.child, link.parent} <= {*group} for link in self._links)
            while cyclic and sum(map(self._mark_staying, group)) > 0:
                self._control.checkpoint()
            for name in group:
                started = self._control.elapsed
                self._purge_table(name)
                tables[name].seconds = self._control.elapsed - started
        self._report.complete = not any(t.busy or t.limited for t in tables.values())

    def _state(self, rows: TableRef, *, undated: bool) -> Condition:
        """Match the undated rows, or else the expired ones."""
        if self._everything:
            return sa.false() if undated else sa.true()
        if undated:
            return rows.policy.is_undated(rows)
        return self._scope.conditions.expired(rows)

    # Reading

    def _read(self, rows: TableRef) -> None:
        owners = [
            (self._targets.index((link.parent, link.parent_columns)), link.columns)
            for link in self._plan.graph.links_from(rows.name)
        ]
        own = [(n, it[1]) for n, it in enumerate(self._targets) if it[0] == rows.name]
        linking = (name for _, names in (*owners, *own) for name in names)
        columns = tuple(dict.fromkeys([*rows.identity, *linking]))
        expired, undated = (self._state(rows, undated=it) for it in (False, True))
        query = sa.select(*rows.exact(columns), truth(expired), truth(undated))
        query = query.select_from(rows.sql)
        owner_keys, own_keys = _key_reader(columns, owners), _key_reader(columns, own)
        for page in self._pages(rows, query if own else query.where(expired | undated)):
            for row in page:
                if any(row[-2:]):
                    identity = row[: len(rows.identity)]
                    self._store.add(identity, row[-1], owner_keys(row), own_keys(row))
                else:
                    self._store.add_staying(own_keys(row))
            self._control.tell("examining", rows.name)

    def _pages(self, rows: TableRef, query: Query) -> Iterator[Sequence[Values]]:
        scan = KeysetScan(rows)
        while key_range := scan.next(self._session, _PAGE):
            self._control.checkpoint()
            if rows.table.key:
                yield self._session.rows(query.where(key_range.contains(rows)))
            else:
                yield from tempstore.spooled(self._session, query, _PAGE)

    # Deciding and deleting

    def _mark_staying(self, name: str) -> int:
        rows = self._store.candidates(self._ids[name])
        staying = (row.id for row in rows if not self._is_deletable(name, row))
        return sum(self._store.mark([id_], deleted=False) for id_ in staying)

    def _is_deletable(self, name: str, row: _Candidate) -> bool:
        if row.holder is not None:
            return False
        if not row.undated or row.orphaned:
            return True
        # A table without dates has only parts, whose owner an earlier run deleted.
        is_part = any(link.child == name for link in self._links)
        return is_part and not self._plan.policies[name].dates

    def _purge_table(self, name: str) -> None:
        table, sizer = self._report.tables[name], self._committer.sizer
        sizer.restart(scans=not self._plan.tables[name].key)
        candidates = self._store.candidates(self._ids[name])
        holders: collections.Counter[str] = collections.Counter()
        while batch := list(itertools.islice(candidates, sizer.size)):
            self._control.checkpoint()
            due = [row for row in batch if self._is_deletable(name, row)]
            counted = table.purged if self._report.dry_run else 0
            allowed = self._committer.allowance(name, len(due) + counted) - counted
            table.limited |= allowed < len(due)
            deleted = self._delete(name, due[:allowed])
            if not self._plan.is_leaf(name):
                self._store.mark(deleted, deleted=True)
                self._store.mark({row.id for row in batch} - deleted, deleted=False)
            for row in batch:
                if row.undated and not self._is_deletable(name, row):
                    table.undated += 1
                elif row.holder is not None:
                    holders[self._targets[row.holder][0]] += 1
            table.held, table.held_by = holders.total(), dict(holders)
            self._control.done += len(batch) / self._store.next_id

    def _delete(self, name: str, rows: list[_Candidate]) -> set[int]:
        """Delete the rows together, or else all but those in use. Return which."""
        table, deleted = self._report.tables[name], {row.id for row in rows}

        def attempt(some: Sequence[_Candidate]) -> None:
            work = functools.partial(self._delete_in, self._scope.table(name), some)
            self._committer.commit(self._session, name, len(some), work)

        def give_up(row: _Candidate, error: Exception) -> None:
            deleted.remove(row.id)
            table.busy += 1
            key = zip(self._plan.identity(name), map(str, row.identity), strict=True)
            table.busy_keys = [*table.busy_keys, dict(key)][:_KEYS_TO_NAME]

        if self._report.dry_run:
            table.purged += len(rows)
        elif rows:
            batching.split_and_retry(rows, attempt, give_up)
        return deleted

    def _delete_in(
        self, table: TableRef, rows: Sequence[_Candidate], batch: DeleteTransaction
    ) -> None:
        name, key = table.name, table.table.key
        for undated in False, True:
            ids = [row.identity for row in rows if row.undated == undated]
            state = self._state(table, undated=undated)
            if key:
                for found in table.with_ids(ids):
                    batch.delete_matching(name, found & state, key)
                continue
            # Equal rows are judged alike, so it does not matter which are deleted.
            left, distinct = len(ids), list(dict.fromkeys(ids))
            for found in table.with_ids(distinct) if any(ids) else [state]:
                left -= batch.delete_some(name, found & state, left)
        batch.outcome.alone[name] = batch.outcome.deleted[name]


def _key_reader(
    columns: Columns, targets: Sequence[tuple[int, Columns]]
) -> Callable[[Values], list[_Key]]:
    """Return a function that picks these keys out of a row with these columns."""
    places = [(target, list(map(columns.index, names))) for target, names in targets]
    # Some collations ignore case and trailing spaces. A false match keeps a dated row.
    return lambda row: [
        (target, "\0".join([str(value).rstrip(" ").casefold() for value in values]))
        for target, positions in places
        if None not in (values := [row[position] for position in positions])
    ]
