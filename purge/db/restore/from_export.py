"""Reads an export onto the stage, and finds a row in it."""

import collections
import contextlib
import itertools
import pathlib
from collections.abc import Callable, Collection, Sequence
from functools import partial

from purge.db import keys
from purge.db.export import folder, reading
from purge.db.export.records import Origin
from purge.db.restore.from_shadows import ambiguous
from purge.db.restore.matching import Matcher
from purge.db.restore.stage import StagingStore
from purge.exception import InvalidInput
from purge.schema.tables import Columns, Table


class Export:
    def __init__(self, directory: object) -> None:
        self.path = folder.path_of(directory)
        self._files = folder.data_files(self.path)
        #: The sets of columns that rows have, each with its table.
        self.layouts: set[tuple[str, Columns]] = set()
        #: The rows of each table that the database no longer has.
        self.homeless: collections.Counter[str] = collections.Counter()
        #: Whether a file has no end, or a namesake's rows are passed over.
        self.may_lack_rows = False
        #: Whether the rows are from another kind of database.
        self.is_foreign = False

    def load(
        self,
        stage: StagingStore,
        tables: Collection[str],
        here: Origin,
        warn: Callable[[str], None],
        on_file: Callable[[pathlib.Path], None],
    ) -> None:
        origins: set[Origin] = set()
        for path in self._files:
            rows = reading.rows_of(path, lambda _: None, partial(on_file, path))
            with contextlib.closing(rows):
                origins.update(batch.origin for batch, _ in itertools.islice(rows, 1))
        wanted = self._choose(origins, here)

        def unended(warning: str) -> None:
            self.may_lack_rows = True
            warn(warning)

        number, latest = 0, None
        for path in self._files:
            for batch, row in reading.rows_of(path, unended, partial(on_file, path)):
                if batch is not latest:
                    number, latest = number + 1, batch
                    if batch.origin not in wanted:
                        warn(f"the rows from {batch.origin} are passed over")
                        # It may be this very database, under another host name.
                        self.may_lack_rows |= batch.origin.database == here.database
                    elif batch.origin.backend != here.backend:
                        self.is_foreign = True
                        warn(
                            f"the rows are from {batch.origin.backend}, and"
                            f" {here.backend} may round values that it cannot hold"
                        )
                if batch.origin not in wanted:
                    continue
                if row.table not in tables:
                    self.homeless[row.table] += 1
                    continue
                self.layouts.add((row.table, tuple(row.record)))
                stage.add(row.table, row.record, number, batch.time.timestamp())
        stage.connect()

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


def find(
    stage: StagingStore, matcher: Matcher, table: Table, readings: Sequence[keys.Key]
) -> list[int]:
    """Return the row that a key names: of several with one key, the last to go."""
    for key in readings:
        rows = (
            row
            for row in stage.rows("tbl = ? ORDER BY time DESC", [table.name])
            if matcher.has_key(table.name, row.record, key)
        )
        if (first := next(rows, None)) is None:
            continue
        if not table.key:
            return [first.id, *(row.id for row in rows)]
        name = matcher.own_name(table.name, table.key, first.record)
        others = (matcher.own_name(table.name, table.key, it.record) for it in rows)
        if not table.is_unique(tuple(key)) and any(it != name for it in others):
            raise ambiguous(f"the export of {table.name}", key)
        return [first.id]
    return []
