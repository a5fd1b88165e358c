"""Removes archived rows by date, reading each shadow table once.

Shadow tables lack the indexes by which a server finds a row's owner, so a statement
that asked for it would scan the owners for every batch. They are matched here.
"""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from purge.db import batching, tempstore
from purge.db.archive.roll import Entry, Name, ShadowRowStore, Verdict
from purge.db.connection.session import Session
from purge.db.dialects.base import Query, Values
from purge.db.engine.transaction import Committer, DeleteTransaction
from purge.db.scan import KeysetScan
from purge.db.sql import TableRef
from purge.report import Report
from purge.schema.graph import Link
from purge.schema.predicates import Condition, truth
from purge.schema.tables import Columns

_PAGE = 5000
_KEYS_TO_NAME = 10


class Expiry:
    _roll: ShadowRowStore

    def __init__(
        self,
        session: Session,
        committer: Committer,
        report: Report,
        links: Sequence[Link],
        *,
        everything: bool,
    ) -> None:
        """``links`` lead from parts to their owners."""
        self._session = session
        self._committer = committer
        self._scope = committer.scope
        self._plan = committer.scope.plan
        self._report = report
        self._links = links
        self._everything = everything
        self._kinds = list(dict.fromkeys((k.parent, k.parent_columns) for k in links))
        self._ids: dict[str, range] = {}

    def purge(self) -> None:
        control, tables = self._committer.control, self._report.tables
        with ShadowRowStore() as self._roll:
            # Parts first: whatever an archive adds meanwhile, it is then seen with
            # its owner or not at all.
            for name in itertools.chain(*self._plan.groups):
                first = self._roll.next_id
                self._read(self._scope.table(name))
                self._ids[name] = range(first, self._roll.next_id)
            for group in reversed(self._plan.groups):
                self._settle_cycle(group)
                for name in group:
                    started = control.elapsed
                    self._expire(name)
                    tables[name].seconds = control.elapsed - started
        self._report.complete = not any(t.busy or t.limited for t in tables.values())

    def _state(self, rows: TableRef, *, undated: bool) -> Condition:
        if self._everything:
            return sa.false() if undated else sa.true()
        return (
            rows.policy.is_undated(rows)
            if undated
            else self._scope.conditions.expired(rows)
        )

    # Reading

    def _read(self, rows: TableRef) -> None:
        identity = self._plan.identity(rows.name)
        owners = [
            (self._kinds.index((link.parent, link.parent_columns)), link.columns)
            for link in self._links
            if link.child == rows.name
        ]
        names = [(n, it[1]) for n, it in enumerate(self._kinds) if it[0] == rows.name]
        linking = itertools.chain(*(columns for _, columns in (*owners, *names)))
        columns = tuple(dict.fromkeys([*identity, *linking]))
        due, undated = (self._state(rows, undated=it) for it in (False, True))
        query = sa.select(*rows.exact(columns))
        query = query.add_columns(truth(due), truth(undated)).select_from(rows.sql)
        owners_of, names_of = (
            functools.partial(_names, _places(columns, it)) for it in (owners, names)
        )

        def add(page: Sequence[Values]) -> None:
            self._roll.add(
                [
                    Entry(row[: len(identity)], row[-1], owners_of(row), names_of(row))
                    for row in page
                    if any(row[-2:])
                ]
            )
            self._roll.add_staying(
                name for row in page if not any(row[-2:]) for name in names_of(row)
            )

        for page in self._pages(rows, query if names else query.where(due | undated)):
            add(page)
            self._committer.control.tell("examining", rows.name)

    def _pages(self, rows: TableRef, query: Query) -> Iterator[Sequence[Values]]:
        walk = KeysetScan(self._scope.table(rows.name))
        while window := walk.next(self._session, _PAGE):
            self._committer.control.checkpoint()
            if rows.table.key:
                yield self._session.rows(query.where(window.contains(rows)))
            else:
                yield from tempstore.spooled(self._session, query, _PAGE)

    # Deciding and removing

    def _settle_cycle(self, group: list[str]) -> None:
        """Where rows own each other, pass "stays" down until nothing changes."""
        cyclic = any({link.child, link.parent} <= {*group} for link in self._links)
        while cyclic and sum(self._mark_staying(name) for name in group) > 0:
            self._committer.control.checkpoint()

    def _mark_staying(self, name: str) -> int:
        verdicts = self._roll.verdicts(self._ids[name], _PAGE)
        staying = (it.id for it in verdicts if not self._goes(name, it))
        return sum(self._roll.mark([id_], gone=False) for id_ in staying)

    def _goes(self, name: str, row: Verdict) -> bool:
        if row.holder is not None:
            return False
        if not row.undated or row.orphaned:
            return True
        # A table without dates has only parts, whose owner an earlier run took.
        is_part = any(link.child == name for link in self._links)
        return is_part and not self._plan.policies[name].dates

    def _expire(self, name: str) -> None:
        table, sizer = self._report.tables[name], self._committer.sizer
        sizer.restart(scans=not self._plan.tables[name].key)
        verdicts = self._roll.verdicts(self._ids[name], _PAGE)
        holders: collections.Counter[str] = collections.Counter()
        while batch := list(itertools.islice(verdicts, sizer.size)):
            self._committer.control.checkpoint()
            going = [row for row in batch if self._goes(name, row)]
            taken = table.purged if self._report.dry_run else 0
            allowed = self._committer.allowance(name, len(going) + taken) - taken
            table.limited = table.limited or allowed < len(going)
            gone = {row.id for row in self._remove(name, going[:allowed])}
            if any(table == name for table, _ in self._kinds):
                self._roll.mark(gone, gone=True)
                self._roll.mark({row.id for row in batch} - gone, gone=False)
            for row in batch:
                if row.undated and not self._goes(name, row):
                    table.undated += 1
                elif row.holder is not None:
                    holders[self._kinds[row.holder][0]] += 1
            table.held, table.held_by = holders.total(), dict(holders)
            self._committer.control.done += len(batch) / self._roll.next_id

    def _remove(self, name: str, rows: list[Verdict]) -> list[Verdict]:
        """Remove the rows together, or else all but those in use. Return which."""
        table = self._report.tables[name]
        if self._report.dry_run or not rows:
            table.purged += len(rows)
            return rows
        deleted: list[Verdict] = []

        def attempt(some: Sequence[Verdict]) -> None:
            work = functools.partial(self._delete, self._scope.table(name), some)
            self._committer.commit(self._session, name, len(some), work)
            deleted.extend(some)

        def give_up(row: Verdict, error: Exception) -> None:
            table.busy += 1
            key = zip(self._plan.identity(name), map(str, row.identity), strict=True)
            table.busy_keys = [*table.busy_keys, dict(key)][:_KEYS_TO_NAME]

        batching.split_and_retry(rows, attempt, give_up)
        return deleted

    def _delete(
        self, source: TableRef, rows: Sequence[Verdict], batch: DeleteTransaction
    ) -> None:
        name, key = source.name, source.table.key
        for undated in False, True:
            ids = [row.identity for row in rows if row.undated == undated]
            state = self._state(source, undated=undated)
            if key:
                for found in source.with_ids(ids):
                    batch.delete_matching(name, found & state, key)
                continue
            # Equal rows share their fate, so it does not matter which of them go.
            left = len(ids)
            distinct = list(dict.fromkeys(ids))
            finders = source.with_ids(distinct) if any(ids) else [state]
            for found in finders:
                left -= batch.delete_some(name, found & state, left)
        batch.outcome.alone[name] = batch.outcome.deleted[name]


def _places(
    columns: Columns, kinds: Sequence[tuple[int, Columns]]
) -> list[tuple[int, list[int]]]:
    return [(kind, list(map(columns.index, names))) for kind, names in kinds]


def _names(places: Sequence[tuple[int, list[int]]], row: Values) -> list[Name]:
    # Some collations ignore case and trailing spaces. A false match keeps a dated row.
    return [
        (kind, "\0".join([str(value).rstrip(" ").casefold() for value in values]))
        for kind, positions in places
        if None not in (values := [row[position] for position in positions])
    ]
