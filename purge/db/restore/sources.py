"""Where a restore finds its rows: in an export, or in the shadow tables."""

import collections
import contextlib
import itertools
import pathlib
from collections.abc import Collection, Iterable, Sequence
from functools import partial

import sqlalchemy as sa

from purge.db import keys
from purge.db.archive.shadows import hazards, shadows_of
from purge.db.batching import Control
from purge.db.connection.session import Conflict
from purge.db.dialects.base import Dialect
from purge.db.dialects.copying import Record
from purge.db.export import folder, reading
from purge.db.export.records import Origin
from purge.db.restore.matching import Matcher
from purge.db.restore.staging import PAGE, StagingStore, by_table
from purge.exception import InvalidInput
from purge.schema.predicates import Condition
from purge.schema.tables import SHADOW_PREFIX, Columns, Table


class Export:
    def __init__(self, directory: object) -> None:
        self.path = folder.path_of(directory)
        self._files = folder.data_files(self.path)
        #: The sets of columns that rows have, each with its table.
        self.layouts: set[tuple[str, Columns]] = set()
        #: The rows of each table that the database no longer has.
        self.without_table: collections.Counter[str] = collections.Counter()
        #: Whether a file has no end, or rows that may be ours are passed over.
        self.may_lack_rows = False
        #: Whether the rows are from another kind of database.
        self.is_foreign = False

    def load(
        self,
        store: StagingStore,
        tables: Collection[str],
        here: Origin,
        control: Control,
    ) -> None:
        """Stage the rows that are from the database ``here``."""

        def on_file(path: pathlib.Path) -> None:
            control.checkpoint()
            control.tell("reading", path.name)

        origins: set[Origin] = set()
        for path in self._files:
            rows = reading.rows_of(path, lambda _: None, partial(on_file, path))
            with contextlib.closing(rows):
                origins.update(batch.origin for batch, _ in itertools.islice(rows, 1))
        wanted = self._choose(origins, here)

        def unended(warning: str) -> None:
            self.may_lack_rows = True
            control.warn(warning)

        number, latest = 0, None
        for path in self._files:
            for batch, row in reading.rows_of(path, unended, partial(on_file, path)):
                if batch is not latest:
                    number, latest = number + 1, batch
                    if batch.origin not in wanted:
                        control.warn(f"the rows from {batch.origin} are passed over")
                        # It may be this very database, under another host name.
                        self.may_lack_rows |= batch.origin.database == here.database
                    elif batch.origin.backend != here.backend:
                        self.is_foreign = True
                        control.warn(
                            f"the rows are from {batch.origin.backend}, and"
                            f" {here.backend} may round values that it cannot hold"
                        )
                if batch.origin not in wanted:
                    continue
                if row.table not in tables:
                    self.without_table[row.table] += 1
                    continue
                self.layouts.add((row.table, tuple(row.record)))
                store.add(row.table, row.record, number, batch.time.timestamp())
        store.resolve_links()

    def _choose(self, origins: set[Origin], here: Origin) -> set[Origin]:
        """Return which of the databases that share the folder this one is."""
        for same in (
            lambda it: (it.database, it.server) == (here.database, here.server),
            lambda it: it.database == here.database,
            lambda it: it.profile == here.profile,
        ):
            found = set(filter(same, origins))
            if len(set(map(str, found))) == 1:
                return found
            if found:
                break
        if not origins:
            return origins
        names = sorted({f"{it} (profile {it.profile})" for it in origins})
        raise InvalidInput(
            f"{self.path} has rows from {', '.join(names[:5])}, and this is {here}"
            f" (profile {here.profile}); connect to the one they came from, or put one"
            f" database's files and {folder.MANIFEST} in a folder of their own"
        )


def find_exported(
    store: StagingStore, matcher: Matcher, table: Table, readings: Sequence[keys.Key]
) -> list[int]:
    """Return the row that a key names: of several with one key, the last deleted."""
    for key in readings:
        rows = (
            row
            for row in store.latest_first(table.name)
            if matcher.has_key(table.name, row.record, key)
        )
        if (first := next(rows, None)) is None:
            continue
        if not table.key:
            return [first.id, *(row.id for row in rows)]
        name = matcher.row_key(table.name, table.key, first.record)
        others = (matcher.row_key(table.name, table.key, it.record) for it in rows)
        if not table.is_unique(tuple(key)) and any(it != name for it in others):
            raise _ambiguous(f"the export of {table.name}", key)
        return [first.id]
    return []


class ShadowReader:
    """Takes a family out of the shadow tables, in the transaction that restores it.

    Each row is deleted as soon as it is staged, and so is never found twice.
    """

    def __init__(
        self,
        connection: sa.Connection,
        dialect: Dialect,
        matcher: Matcher,
        store: StagingStore,
    ) -> None:
        self._connection = connection
        self._dialect = dialect
        self._matcher = matcher
        self._graph = matcher.graph
        self._store = store
        self._shadows = shadows_of(matcher.graph)

    def take_family(self, table: Table, readings: Sequence[keys.Key]) -> None:
        """Stage a row, its parts and the archived rows that they need."""
        shadow = self._shadows.get(table.name)
        if shadow is None:
            raise InvalidInput(
                f"there is no table {SHADOW_PREFIX}{table.name}; to restore from an"
                " export, give --from DIR"
            )
        for key in readings:
            if not self._store.size and shadow.has_columns(tuple(key)):
                where = self._matcher.keyed(shadow, key)
                query = sa.select(sa.null()).select_from(shadow.sql).where(where)
                if (
                    table.key
                    and len(self._connection.execute(query.limit(2)).all()) > 1
                ):
                    raise _ambiguous(shadow.name, key)
                self._take(table.name, where)
        done = 0
        while rows := self._store.page_after(done):
            for name, found in by_table(rows).items():
                self._follow(name, [row.record for row in found])
            done = rows[-1].id
        self._store.resolve_links()

    def _follow(self, name: str, records: list[Record]) -> None:
        for link in self._graph.links_to(name):
            if link.is_part:
                self._take_by(link.child, link.columns, records, link.parent_columns)
        for link in self._graph.links_from(name):
            needy = [it for it in records if not self._store.has_parent(link, it)]
            # An archived owner is the part's own, whatever row has its id by now.
            if not link.is_part:
                positions = self._matcher.without_parent(self._connection, link, needy)
                needy = [needy[it] for it in positions]
            self._take_by(link.parent, link.parent_columns, needy, link.columns)

    def _take_by(
        self, name: str, columns: Columns, records: Iterable[Record], by: Columns
    ) -> None:
        shadow = self._shadows.get(name)
        if shadow is not None and shadow.has_columns(columns):
            for where in self._matcher.having(shadow, columns, records, by):
                self._take(name, where)

    def _take(self, name: str, where: Condition) -> None:
        shadow, store = self._shadows[name], self._store
        names, first, count = shadow.sql.c.keys(), store.size, 0
        query = self._matcher.select(shadow, names).where(where)
        for hazard in hazards(self._graph, shadow):
            if shadow.hides_rows or self._connection.execute(query.limit(1)).first():
                raise InvalidInput(
                    f"{shadow.name} is not safe to delete from: {hazard}"
                )
        with self._connection.execute(query.execution_options(yield_per=PAGE)) as rows:
            for row in rows:
                store.add(name, dict(zip(names, row, strict=True)))
                count += 1
        if count and not shadow.key:
            count -= self._delete(shadow, [where])
        # A key is used if there is one, since a DELETE that scans locks what it passes.
        while shadow.key and (page := store.page_after(first)):
            records, key = (row.record for row in page), shadow.key
            count -= self._delete(
                shadow, self._matcher.having(shadow, key, records, key)
            )
            first = page[-1].id
        if count:
            raise Conflict(f"{shadow.name} has changed")

    def _delete(self, shadow: Table, finders: Iterable[Condition]) -> int:
        deletes = (self._dialect.delete(shadow, it, shadow.key) for it in finders)
        return sum(self._connection.execute(delete).rowcount for delete in deletes)


def _ambiguous(place: str, key: keys.Key) -> InvalidInput:
    return InvalidInput(
        f"more than one row in {place} has {keys.describe(key)}; name the row by its"
        " key, or by more columns"
    )
