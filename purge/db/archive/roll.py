"""The archived rows that might go, and the owners that stay, in a file on disk."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from purge.db.dialects.base import Values
from purge.db.tempstore import TempStore

#: How a row is known to its parts: the number of a set of columns, and their values.
Name = tuple[int, str]

_SCHEMA = """

CREATE TABLE row (id INTEGER PRIMARY KEY, identity BLOB, undated INT);
CREATE TABLE owner (row INT, kind INT, name TEXT, PRIMARY KEY (row, kind, name))
    WITHOUT ROWID;
CREATE TABLE known (row INT, kind INT, name TEXT, PRIMARY KEY (row, kind, name))
    WITHOUT ROWID;
CREATE TABLE staying (kind INT, name TEXT, PRIMARY KEY (kind, name)) WITHOUT ROWID;
CREATE TABLE gone (kind INT, name TEXT, PRIMARY KEY (kind, name)) WITHOUT ROWID;
"""

_HOLDER = (
    "SELECT kind FROM owner CROSS JOIN staying USING (kind, name) WHERE row = row.id"
)
_ORPHANED = "SELECT 1 FROM owner CROSS JOIN gone USING (kind, name) WHERE row = row.id"


class Entry(NamedTuple):
    identity: Values
    undated: bool
    owners: Sequence[Name]
    names: Sequence[Name]


class Verdict(NamedTuple):
    id: int
    identity: Values
    undated: bool
    #: The kind of name of an owner that stays, if it has one.
    holder: int | None
    #: Whether an owner of it has just gone.
    orphaned: bool


class ShadowRowStore(TempStore):
    """Rows are numbered as they are added, so a table's are one range."""

    _TABLES = _SCHEMA
    next_id = 1

    def add(self, entries: Sequence[Entry]) -> None:
        numbered = list(enumerate(entries, self.next_id))
        self.next_id += len(entries)
        self._db.executemany(
            "INSERT INTO row VALUES (?, ?, ?)",
            ((n, pickle.dumps(it.identity), it.undated) for n, it in numbered),
        )
        self._db.executemany(
            "INSERT OR IGNORE INTO owner VALUES (?, ?, ?)",
            ((n, *name) for n, it in numbered for name in it.owners),
        )
        self._db.executemany(
            "INSERT INTO known VALUES (?, ?, ?)",
            ((n, *name) for n, it in numbered for name in it.names),
        )

    def add_staying(self, names: Iterable[Name]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO staying VALUES (?, ?)", names)

    def mark(self, ids: Iterable[int], *, gone: bool) -> int:
        """Record the fate of rows for their parts. Return how much of it was news."""
        return self._db.executemany(
            f"INSERT OR IGNORE INTO {'gone' if gone else 'staying'}"
            " SELECT kind, name FROM known WHERE row = ?",
            ((id_,) for id_ in ids),
        ).rowcount

    def verdicts(self, ids: range, page: int) -> Iterator[Verdict]:
        for start in ids[::page]:
            for id_, identity, *facts in self._db.execute(
                f"SELECT id, identity, undated, ({_HOLDER}), EXISTS ({_ORPHANED})"
                " FROM row WHERE id >= ? AND id < ?",
                [start, min(start + page, ids.stop)],
            ).fetchall():
                yield Verdict(id_, pickle.loads(identity), *facts)
