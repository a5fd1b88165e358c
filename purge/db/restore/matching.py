"""Compares stored values with each other, and with those of the live tables."""

import collections
import datetime
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from purge.db import keys
from purge.db.dialects.base import Query
from purge.db.dialects.copying import Copier, Record, Value, is_same
from purge.db.sql import chunks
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
    def __init__(self, graph: Graph, copier: Copier) -> None:
        self.graph = graph
        self.copier = copier
        self._changeable = {
            name: {*policy.mark_columns, _UPDATED}
            for name, policy in graph.policies.items()
        }
        for link in graph.links:
            if link.reparents:
                self._changeable[link.child].update(link.columns)
        for name, table in graph.tables.items():
            self._changeable[name].difference_update(table.key)

    # Values among themselves

    def _key_text(
        self, table: str, columns: Columns, values: Iterable[Value]
    ) -> str | None:
        """Return text that is equal where these columns would take values to be."""
        words = []
        for column, value in zip(columns, values, strict=True):
            if value is None:
                return None
            word = str(int(value) if isinstance(value, bool) else value)
            folds = (table, column) in self.copier.caseless
            words.append(word.rstrip(" ").casefold() if folds else word)
        return "\0".join(words)

    def row_key(self, table: str, columns: Columns, record: Record) -> str | None:
        return self._key_text(table, columns, map(record.get, columns))

    def parent_key(self, link: Link, record: Record) -> str | None:
        values = map(record.get, link.columns)
        return self._key_text(link.parent, link.parent_columns, values)

    def stable_values(self, table: str, record: Record) -> Record:
        """Return the values that an undelete, a new deletion and a reparent leave.

        An export can hold a row whose delete was rolled back, and which then changed.
        """
        changeable = self._changeable[table]
        return {name: it for name, it in record.items() if name not in changeable}

    def _is_later_state(self, table: Table, live: Record, stored: Record) -> bool:
        """Tell whether a live row is a later state of the stored one."""
        if not table.key:
            return False
        if stored.get(_CREATED) is None:
            return _agree(table, live, self.stable_values(table.name, stored))
        unique = {name for it in table.indexes if it.unique for name in it.columns}
        links = self.graph.links_from(table.name)
        owners = {name for link in links if link.is_part for name in link.columns}
        telling = self.stable_values(table.name, stored).keys() & {
            _CREATED,
            *unique,
            *owners,
        }
        return _agree(table, live, {name: stored[name] for name in telling})

    def has_key(self, table: str, record: Record, key: keys.Key) -> bool:
        return all(
            self.row_key(table, (column,), record)
            in {self._key_text(table, (column,), [it]) for it in _spellings(value)}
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
        """Return the positions of the records that refer to a row that is not there."""
        parent, columns = self.graph.tables[link.parent], link.parent_columns
        query = self.select(parent, columns)
        query = (
            self.copier.locking_parents(query) if link.foreign_key else query.distinct()
        )
        found: set[str | None] = {None}
        for where in self.having(parent, columns, records, link.columns):
            rows = connection.execute(query.where(where))
            found.update(self._key_text(link.parent, columns, row) for row in rows)
        names = (self.parent_key(link, record) for record in records)
        return [position for position, name in enumerate(names) if name not in found]

    def by_unique_keys(
        self,
        connection: sa.Connection,
        table: Table,
        records: Sequence[Record],
        *,
        changed_too: bool = False,
    ) -> list[Presence]:
        """Look for each record in its table, by each of the table's unique keys.

        :param changed_too: Whether a later state of a record counts as a copy of it.
        """
        found: dict[int, Presence] = {}
        for key in dict.fromkeys(it.columns for it in table.indexes if it.unique):
            sought = {n: it for n, it in enumerate(records) if n not in found}
            live_rows = {
                self.row_key(table.name, key, row): row
                for where in self.having(table, key, sought.values(), key)
                for row in self._read(connection, table, where)
            }
            for position, record in sought.items():
                if live := live_rows.get(self.row_key(table.name, key, record)):
                    same = _agree(table, live, record) or (
                        changed_too and self._is_later_state(table, live, record)
                    )
                    found[position] = (
                        Presence(copies=1) if same else Presence(taken=key)
                    )
        return [found.get(position, Presence()) for position in range(len(records))]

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
                    position for position, record in chunk if _agree(table, row, record)
                )
        return found

    def altered(
        self, connection: sa.Connection, table: Table, records: Sequence[Record]
    ) -> Iterator[tuple[int, list[str]]]:
        """Read back rows just inserted, and yield the position of each that differs.

        Each comes with the columns that differ, as far as that can be told.
        """
        key = table.key
        names = [self.row_key(table.name, key, record) for record in records]
        if not key or None in names:
            found = self.copies(connection, table, records)
            yield from (
                (position, [])
                for position in range(len(records))
                if not found[position]
            )
            return
        rows = [
            row
            for where in self.having(table, key, records, key)
            for row in self._read(connection, table, where)
        ]
        live_rows = {self.row_key(table.name, key, row): row for row in rows}
        for position, (name, record) in enumerate(zip(names, records, strict=True)):
            changed = list(_differences(table, live_rows.get(name, {}), record))
            # A key that was widened is spelled anew, so its row is not found by it.
            if (changed or name not in live_rows) and not any(
                _agree(table, row, record) for row in rows
            ):
                yield position, changed

    def _read(
        self, connection: sa.Connection, table: Table, where: Condition
    ) -> Iterator[Record]:
        names = table.sql.c.keys()
        for row in connection.execute(self.select(table, names).where(where)):
            yield dict(zip(names, row, strict=True))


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


def _agree(table: Table, live: Record, stored: Record) -> bool:
    """Tell whether two rows are the same in each column that both have."""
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
