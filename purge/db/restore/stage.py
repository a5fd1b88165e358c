"""The removed rows and the links between them, in a private temporary file."""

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
    time REAL,                  -- when it was last removed
    copies INT DEFAULT 1,       -- the most equal rows in any one batch
    batch INT, seen INT DEFAULT 1,
    outdated INT DEFAULT 0,     -- a row that was removed later has its key,
    replaced INT DEFAULT 0,     -- and is a part of the same owner
    refusal TEXT,               -- why its table will not take it as it is
    fate TEXT                   -- 'done' or 'left', once it is settled
);
CREATE TABLE data (row INTEGER PRIMARY KEY, record BLOB);
-- Links that lead to the same columns have the same goal.
CREATE TABLE link (id INTEGER PRIMARY KEY, goal INT, is_part INT, enforced INT);
CREATE TABLE ref (
    row INT, link INT, name TEXT, parent INT, PRIMARY KEY (row, link)
) WITHOUT ROWID;
CREATE TABLE known (
    goal INT, name TEXT, row INT, PRIMARY KEY (goal, name, row)
) WITHOUT ROWID;
"""

# An id can be used again once its row is gone. A row is removed no later than the
# row it refers to, so of several with that id, it meant the first to go after it.
_CANDIDATES = """
SELECT parent.id FROM link CROSS JOIN known USING (goal)
CROSS JOIN row AS parent ON parent.id = known.row
WHERE link.id = ref.link AND known.name = ref.name
"""
_CONNECT = [
    f"""
    UPDATE ref SET parent = coalesce(
        ({_CANDIDATES} AND parent.time >= (SELECT time FROM row WHERE id = ref.row)
            ORDER BY parent.time),
        ({_CANDIDATES} ORDER BY parent.time DESC)
    )
    """,
    "CREATE INDEX ref_parent ON ref (parent)",
    "CREATE INDEX row_key ON row (tbl, key, time)",
    "CREATE INDEX row_table ON row (tbl)",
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


class Staged(NamedTuple):
    id: int
    table: str
    record: Record
    copies: int


class StagingStore(TempStore):
    _TABLES = _SCHEMA

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._graph = graph = matcher.graph
        self.links = graph.links
        self._goals = list(dict.fromkeys(map(_goal, self.links)))
        self._links_from = {
            name: [(self.links.index(link), link) for link in graph.links_from(name)]
            for name in graph.tables
        }
        self._goals_in = {
            name: [(n, it[1]) for n, it in enumerate(self._goals) if it[0] == name]
            for name in graph.tables
        }
        super().__init__()
        self.db = self._db
        self.db.executemany(
            "INSERT INTO link VALUES (?, ?, ?, ?)",
            (
                (
                    n,
                    self._goals.index(_goal(k)),
                    k.is_part,
                    bool(k.foreign_key),
                )
                for n, k in enumerate(self.links)
            ),
        )
        #: The number of rows, which is also the last one's id.
        self.size = 0

    def close(self) -> None:
        self.db.close()

    def add(self, table: str, record: Record, batch: int = 0, time: float = 0) -> None:
        """Add a row. Its like in another batch is the same row, written again."""
        matcher, key = self._matcher, self._graph.tables[table].key
        essence = matcher.lasting(table, record) if batch and key else record
        digest = hashlib.sha256(repr((table, essence)).encode()).digest()[:16]
        name = matcher.own_name(table, key, record) if key else None
        id_ = self.size + 1
        if not self.db.execute(
            "INSERT OR IGNORE INTO row (id, tbl, key, digest, time, batch)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            [id_, table, name, digest, time, batch],
        ).rowcount:
            query = "SELECT id FROM row WHERE digest = ? AND time < ?"
            for (earlier,) in self.db.execute(query, [digest, time]).fetchall():
                self.db.execute("DELETE FROM ref WHERE row = ?", [earlier])
                self._describe(earlier, table, record)
            seen = "CASE WHEN batch = ?1 AND key IS NULL THEN seen + 1 ELSE 1 END"
            self.db.execute(
                f"UPDATE row SET seen = {seen}, copies = max(copies, {seen}),"
                " batch = ?1, time = max(time, ?2) WHERE digest = ?3",
                [batch, time, digest],
            )
            return
        self.size = id_
        self._describe(id_, table, record)

    def _describe(self, id_: int, table: str, record: Record) -> None:
        matcher = self._matcher
        self.db.execute("REPLACE INTO data VALUES (?, ?)", [id_, pickle.dumps(record)])
        for number, link in self._links_from[table]:
            if (name := matcher.referred_name(link, record)) is not None:
                self.db.execute(
                    "INSERT INTO ref VALUES (?, ?, ?, NULL)", [id_, number, name]
                )
        for goal, columns in self._goals_in[table]:
            if (name := matcher.own_name(table, columns, record)) is not None:
                self.db.execute(
                    "REPLACE INTO known VALUES (?, ?, ?)", [goal, name, id_]
                )

    def has_parent(self, link: Link, record: Record) -> bool:
        query = "SELECT 1 FROM known WHERE goal = ? AND name = ?"
        name = self._matcher.referred_name(link, record)
        found = self.db.execute(query, [self._goals.index(_goal(link)), name])
        return found.fetchone() is not None

    def connect(self) -> None:
        """Work out which row refers to which, once all are added."""
        for statement in _CONNECT:
            self.db.execute(statement)

    def rows(self, where: str, parameters: Sequence[Any] = ()) -> Iterator[Staged]:
        for id_, table, record, copies in self.db.execute(
            "SELECT id, tbl, record, copies FROM row CROSS JOIN data ON row = id"
            f" WHERE {where}",
            parameters,
        ):
            yield Staged(id_, table, pickle.loads(record), copies)

    def page_after(self, id_: int) -> list[Staged]:
        return list(self.rows("id > ? ORDER BY id LIMIT ?", [id_, PAGE]))

    def unsettled(self, table: str, after: int, most: int) -> list[int]:
        query = (
            "SELECT id FROM row WHERE tbl = ? AND id > ? AND fate IS NULL"
            " ORDER BY id LIMIT ?"
        )
        return [id_ for (id_,) in self.db.execute(query, [table, after, most])]

    def still_unsettled(self, ids: Sequence[int]) -> list[int]:
        query = "SELECT 1 FROM row WHERE id = ? AND fate IS NULL"
        return [id_ for id_ in ids if self.db.execute(query, [id_]).fetchone()]

    def refuse(self, obstacles: Mapping[int, str]) -> None:
        """Keep these rows out of each later attempt."""
        self.db.executemany(
            "UPDATE row SET refusal = ?2 WHERE id = ?1", obstacles.items()
        )

    def leave(self, id_: int) -> Staged:
        self.db.execute("UPDATE row SET fate = 'left' WHERE id = ?", [id_])
        (row,) = self.rows("id = ?", [id_])
        return row


def by_table(rows: Sequence[Staged]) -> dict[str, list[Staged]]:
    found: dict[str, list[Staged]] = {}
    for row in rows:
        found.setdefault(row.table, []).append(row)
    return found


def _goal(link: Link) -> tuple[str, tuple[str, ...]]:
    return link.parent, link.parent_columns
