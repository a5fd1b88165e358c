"""The rows that a restore has read, and the links between them, in a temporary file."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from purge.db.dialects.copying import Record
from purge.db.restore.matching import Matcher
from purge.db.tempstore import TempStore
from purge.schema.graph import Link

#: The most rows that are in memory at once.
PAGE = 200

_SCHEMA = """
CREATE TABLE row (
    id INTEGER PRIMARY KEY, tbl TEXT, key TEXT, digest BLOB UNIQUE,
    time REAL,                  -- when it was last deleted
    copies INT DEFAULT 1,       -- the most equal rows in any one batch
    batch INT, seen INT DEFAULT 1,
    outdated INT DEFAULT 0,     -- a row that was deleted later has its key,
    replaced INT DEFAULT 0,     -- and is a part of the same owner
    refusal TEXT,               -- why its table will not take it as it is
    outcome TEXT                -- 'done' or 'left', once that is committed
);
CREATE TABLE data (row INTEGER PRIMARY KEY, record BLOB);
-- Links that lead to the same columns have the same target.
CREATE TABLE link (id INTEGER PRIMARY KEY, target INT, is_part INT, enforced INT);
CREATE TABLE ref (
    row INT, link INT, name TEXT, parent INT, PRIMARY KEY (row, link)
) WITHOUT ROWID;
CREATE TABLE known (
    target INT, name TEXT, row INT, PRIMARY KEY (target, name, row)
) WITHOUT ROWID;
"""

# An id can be used again once its row is deleted. A row is deleted no later than its
# parent, so of several with that id, its parent is the first to be deleted after it.
_CANDIDATES = """
SELECT parent.id FROM link CROSS JOIN known USING (target)
CROSS JOIN row AS parent ON parent.id = known.row
WHERE link.id = ref.link AND known.name = ref.name
"""
_RESOLVE = [
    f"""
    UPDATE ref SET parent = coalesce(
        ({_CANDIDATES} AND parent.time >= (SELECT time FROM row WHERE id = ref.row)
            ORDER BY parent.time),
        ({_CANDIDATES} ORDER BY parent.time DESC)
    )
    """,
    "CREATE INDEX IF NOT EXISTS ref_parent ON ref (parent)",
    "CREATE INDEX IF NOT EXISTS row_key ON row (tbl, key, time)",
    "CREATE INDEX IF NOT EXISTS row_table ON row (tbl)",
    """
    UPDATE row SET outdated = 1 WHERE EXISTS (
        SELECT 1 FROM row AS later
        WHERE later.tbl = row.tbl AND later.key = row.key AND later.time > row.time
    )
    """,
    """
    UPDATE row SET replaced = 1 WHERE outdated AND EXISTS (
        SELECT 1 FROM row AS later CROSS JOIN ref AS theirs ON theirs.row = later.id
        CROSS JOIN ref AS ours ON ours.row = row.id AND ours.link = theirs.link
        CROSS JOIN link ON link.id = ours.link
        WHERE later.tbl = row.tbl AND later.key = row.key AND later.time > row.time
        AND is_part AND ours.parent = theirs.parent
    )
    """,
]


class StagedRow(NamedTuple):
    id: int
    table: str
    record: Record
    copies: int


class StagingStore(TempStore):
    _TABLES = _SCHEMA

    def __init__(self, matcher: Matcher) -> None:
        super().__init__()
        self._matcher = matcher
        self._graph = graph = matcher.graph
        self._targets = list(dict.fromkeys(map(_target, graph.links)))
        self._links_from = {
            name: [(graph.links.index(link), link) for link in graph.links_from(name)]
            for name in graph.tables
        }
        self._targets_in = {
            name: [(n, it[1]) for n, it in enumerate(self._targets) if it[0] == name]
            for name in graph.tables
        }
        for number, link in enumerate(graph.links):
            row = (
                number,
                self._targets.index(_target(link)),
                link.is_part,
                bool(link.foreign_key),
            )
            self._db.execute("INSERT INTO link VALUES (?, ?, ?, ?)", row)
        #: The number of rows, which is also the last one's id.
        self.size = 0

    def clear(self) -> None:
        for table in "row", "data", "ref", "known":
            self._db.execute(f"DELETE FROM {table}")
        self.size = 0

    def add(self, table: str, record: Record, batch: int = 0, time: float = 0) -> None:
        """Add a row. An equal row of another batch is the same row, written again."""
        matcher, key = self._matcher, self._graph.tables[table].key
        compared = matcher.stable_values(table, record) if batch and key else record
        digest = hashlib.sha256(repr((table, compared)).encode()).digest()[:16]
        name = matcher.row_key(table, key, record) if key else None
        id_ = self.size + 1
        if not self._db.execute(
            "INSERT OR IGNORE INTO row (id, tbl, key, digest, time, batch)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            [id_, table, name, digest, time, batch],
        ).rowcount:
            query = "SELECT id FROM row WHERE digest = ? AND time < ?"
            for (earlier,) in self._db.execute(query, [digest, time]).fetchall():
                self._db.execute("DELETE FROM ref WHERE row = ?", [earlier])
                self._store_values(earlier, table, record)
            seen = "CASE WHEN batch = ?1 AND key IS NULL THEN seen + 1 ELSE 1 END"
            self._db.execute(
                f"UPDATE row SET seen = {seen}, copies = max(copies, {seen}),"
                " batch = ?1, time = max(time, ?2) WHERE digest = ?3",
                [batch, time, digest],
            )
            return
        self.size = id_
        self._store_values(id_, table, record)

    def _store_values(self, id_: int, table: str, record: Record) -> None:
        matcher = self._matcher
        self._db.execute("REPLACE INTO data VALUES (?, ?)", [id_, pickle.dumps(record)])
        for number, link in self._links_from[table]:
            if (name := matcher.parent_key(link, record)) is not None:
                self._db.execute(
                    "INSERT INTO ref VALUES (?, ?, ?, NULL)", [id_, number, name]
                )
        for target, columns in self._targets_in[table]:
            if (name := matcher.row_key(table, columns, record)) is not None:
                self._db.execute(
                    "REPLACE INTO known VALUES (?, ?, ?)", [target, name, id_]
                )

    def has_parent(self, link: Link, record: Record) -> bool:
        query = "SELECT 1 FROM known WHERE target = ? AND name = ?"
        name = self._matcher.parent_key(link, record)
        found = self._db.execute(query, [self._targets.index(_target(link)), name])
        return found.fetchone() is not None

    def resolve_links(self) -> None:
        """Work out which row refers to which, once all are added."""
        for statement in _RESOLVE:
            self._db.execute(statement)

    def _rows(self, where: str, parameters: Sequence[Any] = ()) -> Iterator[StagedRow]:
        for id_, table, record, copies in self._db.execute(
            "SELECT id, tbl, record, copies FROM row CROSS JOIN data ON row = id"
            f" WHERE {where}",
            parameters,
        ):
            yield StagedRow(id_, table, pickle.loads(record), copies)

    def row(self, id_: int) -> StagedRow:
        return next(self._rows("id = ?", [id_]))

    def latest_first(self, table: str) -> Iterator[StagedRow]:
        return self._rows("tbl = ? ORDER BY time DESC", [table])

    def page_after(self, id_: int) -> list[StagedRow]:
        return list(self._rows("id > ? ORDER BY id LIMIT ?", [id_, PAGE]))

    def pending(self, table: str, after: int, most: int) -> list[int]:
        """Return the next rows of a table that are neither restored nor left."""
        query = (
            "SELECT id FROM row WHERE tbl = ? AND id > ? AND outcome IS NULL"
            " ORDER BY id LIMIT ?"
        )
        return [id_ for (id_,) in self._db.execute(query, [table, after, most])]

    def still_pending(self, ids: Sequence[int]) -> list[int]:
        query = "SELECT 1 FROM row WHERE id = ? AND outcome IS NULL"
        return [id_ for id_ in ids if self._db.execute(query, [id_]).fetchone()]

    def refuse(self, obstacles: Mapping[int, str]) -> None:
        """Keep these rows out of each later attempt."""
        self._db.executemany(
            "UPDATE row SET refusal = ?2 WHERE id = ?1", obstacles.items()
        )

    def leave(self, id_: int) -> None:
        self._db.execute("UPDATE row SET outcome = 'left' WHERE id = ?", [id_])


def by_table(rows: Sequence[StagedRow]) -> dict[str, list[StagedRow]]:
    found: dict[str, list[StagedRow]] = {}
    for row in rows:
        found.setdefault(row.table, []).append(row)
    return found


def _target(link: Link) -> tuple[str, tuple[str, ...]]:
    return link.parent, link.parent_columns
