"""Fresh values for the columns of a row, before its links and state are settled."""

import dataclasses
import itertools
import random
from collections.abc import Iterator, Mapping
from typing import Any

import sqlalchemy as sa

from purge.schema.graph import Graph, Link
from purge.schema.tables import Columns, Table
from purge.testing import values

#: Table to column to a value, or to a function that makes one from a serial number.
Overrides = Mapping[str, Mapping[str, Any]]


@dataclasses.dataclass
class _Source:
    """What it takes to make up rows for one table."""

    links: list[Link]
    #: The columns to write, each with the greatest length that it may have.
    lengths: dict[str, int | None]
    serials: Iterator[int]
    rng: random.Random
    was_empty: bool


class Blanks:
    """Makes up the values that a table demands, and leaves the rest to it."""

    def __init__(
        self,
        connection: sa.Connection,
        graph: Graph,
        choices: Mapping[str, Mapping[str, list[Any]]],
        overrides: Overrides,
        seed: int,
        *,
        shuffled: bool,
    ) -> None:
        self._connection = connection
        self._graph = graph
        self._choices = choices
        self._overrides = overrides
        self._seed = seed
        self._shuffled = shuffled
        self._sources: dict[str, _Source] = {}

    def row(self, table: str) -> dict[str, Any]:
        source = self._source(table)
        serial = next(source.serials)
        row = {name: self._value(table, name, serial) for name in source.lengths}
        for name, value in self._overrides.get(table, {}).items():
            # The same overrides serve older revisions, which may lack the column.
            if name in self._graph.tables[table].sql.c:
                row[name] = value(serial) if callable(value) else value
        return row

    def links_from(self, table: str) -> list[Link]:
        return self._source(table).links

    def was_empty(self, table: str) -> bool:
        return self._source(table).was_empty

    def allows(self, table: str, column: str, value: object) -> bool:
        return value in self._choices.get(table, {}).get(column, [value])

    def nullable(self, table: str, columns: Columns) -> list[str]:
        # SQLite would let a primary key be NULL.
        found = self._graph.tables[table]
        primary = next((i.columns for i in found.indexes if i.name is None), ())
        return [n for n in columns if found.sql.c[n].nullable and n not in primary]

    def _value(self, table: str, name: str, serial: int) -> Any:
        source = self._source(table)
        type_ = self._graph.tables[table].sql.c[name].type
        choices = self._choices.get(table, {}).get(name)
        kept = self._graph.profile.keep.get(table, {}).get(name, ())
        # A row that KEEP_ROWS protects must be asked for, not met by chance.
        for retry in range(50):
            if choices:
                value = source.rng.choice(choices)
            else:
                length = source.lengths[name]
                value = values.make_value(type_, serial + retry, source.rng, length)
            if value not in kept:
                break
        return value

    def _source(self, name: str) -> _Source:
        if name not in self._sources:
            table = self._graph.tables[name]
            distinct = self._distinct_columns(table)
            count, highest = self._extent(table, distinct)
            # The count keeps a second run with this seed from repeating the first.
            rng = random.Random(f"{self._seed} {name} {count}")
            first = max(count, highest) + 1
            self._sources[name] = _Source(
                links=self._graph.links_from(name),
                lengths={
                    column: self._length(name, column)
                    for column in self._written_columns(table, distinct)
                },
                serials=_shuffle(first, rng)
                if self._shuffled
                else itertools.count(first),
                rng=rng,
                was_empty=not count,
            )
        return self._sources[name]

    def _distinct_columns(self, table: Table) -> set[str]:
        keys = [index.columns for index in table.indexes if index.unique]
        keys += [link.parent_columns for link in self._graph.links_to(table.name)]
        return set(itertools.chain(*keys))

    def _written_columns(self, table: Table, distinct: set[str]) -> list[str]:
        needed = distinct.union(
            self._graph.profile.keep.get(table.name, ()),
            *(link.columns for link in self._graph.links_from(table.name)),
        )
        return [
            column.name
            for column in table.sql.c
            if "computed" not in column.info["reflected"]
            and (
                column.name in needed
                or (not column.nullable and column.server_default is None)
            )
        ]

    def _extent(self, table: Table, distinct: set[str]) -> tuple[int, int]:
        """Return the number of stored rows, and the highest number in their keys."""
        highest = [
            sa.func.max(column)
            for column in table.sql.c
            if column.name in distinct and isinstance(column.type, sa.Integer)
        ]
        query = sa.select(sa.func.count(), *highest).select_from(table.sql)
        count, *numbers = self._connection.execute(query).one()
        return count, max((n for n in numbers if isinstance(n, int)), default=0)

    def _length(self, table: str, column: str) -> int | None:
        """Return a length that fits the column, and those that refer to it."""
        ends = [(table, column)] + [
            (link.child, link.columns[link.parent_columns.index(column)])
            for link in self._graph.links_to(table)
            if column in link.parent_columns
        ]
        types = [self._graph.tables[name].sql.c[end].type for name, end in ends]
        lengths = [getattr(type_, "length", None) for type_ in types]
        return min(filter(None, lengths), default=None)


def _shuffle(first: int, rng: random.Random) -> Iterator[int]:
    """Count out of order, so that a parent's id is not always below its child's."""
    for start in itertools.count(first, 16):
        yield from rng.sample(range(start, start + 16), 16)
