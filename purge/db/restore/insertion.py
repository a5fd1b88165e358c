"""Inserts the selected rows, each after those that it refers to."""

import itertools
import json
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import sqlalchemy as sa

from purge.db import keys
from purge.db.dialects.copying import Record
from purge.db.restore.matching import Matcher
from purge.db.restore.stage import PAGE, Staged, StagingStore
from purge.exception import InvalidInput
from purge.schema import ordering
from purge.schema.graph import Graph
from purge.schema.tables import Table

_TURNS = """
SELECT turn FROM taken CROSS JOIN row ON id = row
WHERE missing AND NOT blocked AND tbl IN (SELECT value FROM json_each(?)) ORDER BY turn
"""
_NEXT_PARENT = """
SELECT min(above.turn) FROM taken CROSS JOIN ref USING (row)
CROSS JOIN link ON link.id = ref.link CROSS JOIN taken AS above ON above.row = parent
CROSS JOIN row ON row.id = parent
WHERE taken.turn = ?1 AND above.turn > ?2 AND enforced AND above.missing
AND NOT above.blocked AND tbl IN (SELECT value FROM json_each(?3))
"""


class Refused(Exception):
    """A transaction was rolled back, since rows cannot come back as they were."""

    def __init__(self, cause: str, obstacles: dict[int, str] | None = None) -> None:
        super().__init__(cause)
        #: The staged rows that are known to be to blame, each with the reason.
        self.obstacles = obstacles or {}


class _Row(NamedTuple):
    id: int
    table: Table
    record: Record

    def __str__(self) -> str:
        key = {name: self.record.get(name) for name in self.table.key}
        return f"a row of {self.table.name} ({keys.describe(key) or 'no key'})"


def parents_first(graph: Graph) -> list[list[str]]:
    edges = [(link.child, link.parent) for link in graph.links]
    return ordering.children_first(list(graph.tables), edges)[::-1]


def without_defaults(table: Table, record: Record) -> Record:
    """Leave out the NULLs of columns that have since come to need a value."""
    columns = table.columns
    return {
        name: value
        for name, value in record.items()
        if value is not None
        or name not in columns
        or columns[name].nullable
        or not columns[name].has_default
    }


def require_fillable(table: Table, names: Collection[str]) -> None:
    for column in table.columns.values():
        optional = column.nullable or column.has_default or column.numbers_rows
        if column.name not in names and not optional:
            raise InvalidInput(
                f"{table.name}.{column.name} was added after these rows went, and is"
                " NOT NULL without a default; give it one, and restore again"
            )


class Inserter:
    def __init__(
        self,
        matcher: Matcher,
        stage: StagingStore,
        warn: Callable[[str], None],
    ) -> None:
        self._matcher = matcher
        self._graph = matcher.graph
        self._copier = matcher.copier
        self._stage = stage
        self._warn = warn
        self._groups = parents_first(self._graph)
        #: A row with a key that the latest call inserted, if there was one.
        self.evidence: tuple[Table, Record] | None = None
        #: Whether a value that its column changes draws only a warning.
        self.tolerates_changes = False
        #: The row, or the ring of rows, that the running statement inserts alone.
        self.under_way: list[_Row] = []
        self._altered: dict[int, str] = {}

    def refusal(self, cause: str) -> Refused:
        """Blame an error on the row that met it, if that can be told."""
        if not (rows := self.under_way):
            return Refused(cause)
        ring = ", or one in a ring with it," if len(rows) > 1 else ""
        obstacle = f"{rows[0]}{ring} is refused: {cause}"
        return Refused(obstacle, {rows[0].id: obstacle})

    def insert(self, connection: sa.Connection, *, singly: bool = False) -> None:
        """Insert the rows of the stage's current selection, and read them back.

        :param singly: give each row a statement, so that ``refusal`` can name it.
        :raises Refused: if a column or a trigger has changed a value.
        """
        self.evidence, self._altered = None, {}
        db = self._stage.db
        query = "SELECT DISTINCT tbl FROM taken CROSS JOIN row ON id = row"
        present = {name for (name,) in db.execute(query)}
        for group in self._groups:
            if present.isdisjoint(group):
                continue
            for is_cycle, pieces in itertools.groupby(
                self._pieces(group), lambda piece: len(piece) > 1
            ):
                if is_cycle:
                    for piece in pieces:
                        rows = self.under_way = list(self._rows(piece))
                        self._copier.insert_together(
                            connection, [(row.table, row.record) for row in rows]
                        )
                        self._inserted(connection, rows)
                else:
                    turns = itertools.chain.from_iterable(pieces)
                    self._insert_in_order(connection, turns, 1 if singly else PAGE)
            if self._altered:
                raise Refused(next(iter(self._altered.values())), self._altered)

    def _pieces(self, group: list[str]) -> Iterator[list[int]]:
        """Yield the rows' turns, parents first and those of a cycle together."""
        db, names = self._stage.db, json.dumps(group)
        turns = (turn for (turn,) in db.execute(_TURNS, [names]))
        if not any({k.child, k.parent} <= {*group} for k in self._graph.links):
            return ([turn] for turn in turns)

        def next_parent(turn: int, after: int) -> int | None:
            found: int | None = db.execute(
                _NEXT_PARENT, [turn, after, names]
            ).fetchone()[0]
            return found

        (last,) = db.execute("SELECT max(turn) FROM taken").fetchone()
        return ordering.dependencies_first(turns, next_parent, last)

    def _insert_in_order(
        self, connection: sa.Connection, turns: Iterable[int], most: int
    ) -> None:
        for (table, _), alike in itertools.groupby(
            self._rows(turns), lambda row: (row.table, tuple(row.record))
        ):
            while rows := list(itertools.islice(alike, most)):
                self.under_way = rows if len(rows) == 1 else []
                self._copier.insert_rows(connection, table, [it.record for it in rows])
                self._inserted(connection, rows)

    def _rows(self, turns: Iterable[int]) -> Iterator[_Row]:
        query = "SELECT row, missing FROM taken WHERE turn = ?"
        for turn in turns:
            id_, missing = self._stage.db.execute(query, [turn]).fetchone()
            (row,) = self._stage.rows("id = ?", [id_])
            yield from itertools.repeat(self._fitted(row), missing)

    def _fitted(self, row: Staged) -> _Row:
        """Return a row as its table now takes it."""
        table = self._graph.tables[row.table]
        columns, record = table.columns, {}
        for name, value in without_defaults(table, row.record).items():
            if name not in columns:
                if value is not None:
                    self._warn(
                        f"{table.name} has no column {name}; its values are left out"
                    )
            elif not columns[name].is_computed:
                record[name] = value
        if len(record) < len(columns):
            require_fillable(table, record)
            for name in (it for it in row.record if it in columns and it not in record):
                if not columns[name].is_computed:
                    self._warn(
                        f"{table.name}.{name} takes no NULL, and gets its default"
                    )
        return _Row(row.id, table, record)

    def _read_back(self, connection: sa.Connection, rows: list[_Row]) -> None:
        table, records = rows[0].table, [row.record for row in rows]
        for place, names in self._matcher.altered(connection, table, records):
            what = f"its {', '.join(names)}" if names else "it"
            if self.tolerates_changes:
                self._warn(f"{table.name} has changed {', '.join(names) or 'values'}")
                continue
            self._altered[rows[place].id] = (
                f"{rows[place]} would not be as it was, since a column's type or a"
                f" trigger now changes {what}"
            )

    def _inserted(self, connection: sa.Connection, rows: list[_Row]) -> None:
        self.under_way = []
        for table in {row.table for row in rows}:
            self._read_back(connection, [row for row in rows if row.table is table])
            if self._altered:
                continue
            records = [row.record for row in rows if row.table is table]
            if table.key and all(name in records[0] for name in table.key):
                self.evidence = table, records[0]
            for column in (it for it in table.columns.values() if it.numbers_rows):
                values = (record.get(column.name) for record in records)
                if used := [value for value in values if isinstance(value, int)]:
                    self._copier.raise_counter(
                        connection, table, column.name, max(used)
                    )
