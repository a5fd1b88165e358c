"""Compares stored values with each other, and with those of the live tables."""

import collections
import datetime
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from purge.db import keys
from purge.db.dialects.base import Query
from purge.db.dialects.copying import Copier, Record, Value, is_same
from purge.db.sql import chunks
from purge.profiles.definition import Kind
from purge.schema.graph import Graph, Link
from purge.schema.predicates import Condition
from purge.schema.tables import Columns, Table

_ROWS_IN_A_STATEMENT = 200
_KEYLESS_ROWS_IN_A_STATEMENT = 25
#: Types that every database can test for equality.
_PLAIN = (sa.Integer, sa.String, sa.DateTime, sa.Boolean, sa.Uuid)
_CREATED = "created_at"
_UPDATED = "updated_at"


class Presence(NamedTuple):
    #: How many rows of the table have just these values.
    copies: int = 0
    #: The unique key that another row has taken, if any.
    taken: Columns = ()


class Matcher:
    def __init__(
        self, graph: Graph, copier: Copier, caseless: Collection[tuple[str, str]]
    ) -> None:
        self.graph = graph
        self.copier = copier
        self._caseless = caseless
        self._passing = {
            name: {
                *graph.policies[name].mark_columns,
                _UPDATED,
                *self._referring(name, Kind.REPARENT),
            }
            - {*table.key}
            for name, table in graph.tables.items()
        }

    def _referring(self, table: str, kind: Kind) -> set[str]:
        links = (link for link in self.graph.links_from(table) if link.kind is kind)
        return {name for link in links for name in link.columns}

    # Values among themselves

    def name(self, table: str, columns: Columns, values: Iterable[Value]) -> str | None:
        """Return text that is equal where these columns would take values to be."""
        words = []
        for column, value in zip(columns, values, strict=True):
            if value is None:
                return None
            word = str(int(value) if isinstance(value, bool) else value)
            folds = (table, column) in self._caseless
            words.append(word.rstrip(" ").casefold() if folds else word)
        return "\0".join(words)

    def own_name(self, table: str, columns: Columns, record: Record) -> str | None:
        return self.name(table, columns, map(record.get, columns))

    def referred_name(self, link: Link, record: Record) -> str | None:
        values = map(record.get, link.columns)
        return self.name(link.parent, link.parent_columns, values)

    def lasting(self, table: str, record: Record) -> Record:
        """Return the values that outlast a revival, a new deletion and a new parent.

        An export can hold a row whose delete was rolled back, and which lived on.
        """
        passing = self._passing[table]
        return {name: it for name, it in record.items() if name not in passing}

    def _lived_on(self, table: Table, live: Record, stored: Record) -> bool:
        """Whether a row is the stored one since changed, and no stranger."""
        if not table.key:
            return False
        if stored.get(_CREATED) is None:
            return _agree(table, live, self.lasting(table.name, stored))
        unique = {name for it in table.indexes if it.unique for name in it.columns}
        owners = self._referring(table.name, Kind.PART)
        marks = self.lasting(table.name, stored).keys() & {_CREATED, *unique, *owners}
        return _agree(table, live, {name: stored[name] for name in marks})

    def has_key(self, table: str, record: Record, key: keys.Key) -> bool:
        return all(
            self.own_name(table, (column,), record)
            in {self.name(table, (column,), [it]) for it in _spellings(value)}
            for column, value in key.items()
        )

    # Conditions

    def keyed(self, table: Table, key: keys.Key) -> Condition:
        spellings = itertools.product(*map(_spellings, key.values()))
        return self._one_of(table, tuple(key), list(spellings))

    def having(
        self, table: Table, columns: Columns, records: Iterable[Record], by: Columns
    ) -> Iterator[Condition]:
        """Match the rows whose ``columns`` have the values of the records' ``by``."""
        rows = dict.fromkeys(tuple(map(record.get, by)) for record in records)
        usable = [row for row in rows if None not in row]
        for chunk in chunks(usable, _ROWS_IN_A_STATEMENT):
            yield self._one_of(table, columns, chunk)

    def _one_of(
        self, table: Table, names: Columns, rows: Sequence[Sequence[Value]]
    ) -> Condition:
        columns = [self.copier.comparable(table.sql.c[name]) for name in names]
        # MySQL would compare text with a number as numbers, and 'abc' is then 0.
        textual = [isinstance(table.sql.c[name].type, sa.String) for name in names]
        rows = [
            [
                str(value) if is_text and type(value) is int else value
                for value, is_text in zip(row, textual, strict=True)
            ]
            for row in rows
        ]
        is_plain = all(self.copier.is_plain(value) for row in rows for value in row)
        if len(names) == 1 and [None] not in rows and is_plain:
            return columns[0].in_([value for (value,) in rows])
        return sa.or_(
            *(
                sa.and_(
                    sa.true(),
                    *(
                        it.is_(None)
                        if value is None
                        else it == self.copier.bound(value, table.sql.c[name])
                        for it, name, value in zip(columns, names, row, strict=True)
                    ),
                )
                for row in rows
            )
        )

    # The live tables

    def select(self, table: Table, names: Iterable[str]) -> Query:
        return sa.select(*(self.copier.readable(table.sql.c[name]) for name in names))

    def without_parent(
        self, connection: sa.Connection, link: Link, records: Sequence[Record]
    ) -> list[int]:
        """Return the places of the records that refer to a row that is not there."""
        parent, columns = self.graph.tables[link.parent], link.parent_columns
        query = self.select(parent, columns)
        query = (
            self.copier.locking_parents(query) if link.foreign_key else query.distinct()
        )
        found: set[str | None] = {None}
        for where in self.having(parent, columns, records, link.columns):
            rows = connection.execute(query.where(where))
            found.update(self.name(link.parent, columns, row) for row in rows)
        names = (self.referred_name(link, record) for record in records)
        return [place for place, name in enumerate(names) if name not in found]

    def by_unique_keys(
        self,
        connection: sa.Connection,
        table: Table,
        records: Sequence[Record],
        *,
        changed_too: bool = False,
    ) -> list[Presence]:
        found: dict[int, Presence] = {}
        for key in dict.fromkeys(it.columns for it in table.indexes if it.unique):
            sought = {n: it for n, it in enumerate(records) if n not in found}
            twins = {
                self.own_name(table.name, key, row): row
                for where in self.having(table, key, sought.values(), key)
                for row in self._read(connection, table, where)
            }
            for place, record in sought.items():
                if twin := twins.get(self.own_name(table.name, key, record)):
                    same = _agree(table, twin, record) or (
                        changed_too and self._lived_on(table, twin, record)
                    )
                    found[place] = Presence(copies=1) if same else Presence(taken=key)
        return [found.get(place, Presence()) for place in range(len(records))]

    def copies(
        self, connection: sa.Connection, table: Table, records: Sequence[Record]
    ) -> collections.Counter[int]:
        """Count each record's equals in a table that has no key."""
        found: collections.Counter[int] = collections.Counter()
        for chunk in chunks(list(enumerate(records)), _KEYLESS_ROWS_IN_A_STATEMENT):
            names = tuple(
                column.name
                for column in table.sql.c
                if isinstance(column.type, _PLAIN)
                and all(column.name in record for _, record in chunk)
            )
            rows = [[record[name] for name in names] for _, record in chunk]
            for row in self._read(connection, table, self._one_of(table, names, rows)):
                found.update(
                    place for place, record in chunk if _agree(table, row, record)
                )
        return found

    def altered(
        self, connection: sa.Connection, table: Table, records: Sequence[Record]
    ) -> Iterator[tuple[int, list[str]]]:
        """Read back rows just inserted, and yield the places of those that differ.

        Each comes with the columns that differ, as far as that can be told.
        """
        key = table.key
        names = [self.own_name(table.name, key, record) for record in records]
        if not key or None in names:
            found = self.copies(connection, table, records)
            yield from (
                (place, []) for place in range(len(records)) if not found[place]
            )
            return
        rows = [
            row
            for where in self.having(table, key, records, key)
            for row in self._read(connection, table, where)
        ]
        twins = {self.own_name(table.name, key, row): row for row in rows}
        for place, (name, record) in enumerate(zip(names, records, strict=True)):
            changed = list(_differences(table, twins.get(name, {}), record))
            # A key that was widened is spelled anew, so its row has another name.
            if (changed or name not in twins) and not any(
                _agree(table, row, record) for row in rows
            ):
                yield place, changed

    def _read(
        self, connection: sa.Connection, table: Table, where: Condition
    ) -> Iterator[Record]:
        names = table.sql.c.keys()
        for row in connection.execute(self.select(table, names).where(where)):
            yield dict(zip(names, row, strict=True))


def _agree(table: Table, live: Record, stored: Record) -> bool:
    """Whether they are the same in each column that both have."""
    return next(_differences(table, live, stored), None) is None


def _differences(table: Table, live: Record, stored: Record) -> Iterator[str]:
    for name, value in stored.items():
        found = live.get(name, value)
        if found != value and not is_same(value, found, table.columns[name].type):
            yield name


def _spellings(value: object) -> list[Value]:
    """Return the ways in which a database may have written a value of a key."""
    if isinstance(value, datetime.datetime):
        return [
            value.isoformat(separator, timespec)
            for separator in " T"
            for timespec in ("auto", "microseconds")
        ]
    return [value if isinstance(value, int | bytes | None) else str(value)]
