"""Works out what must come back with some rows, and what of that cannot."""

import itertools
import json
from collections.abc import Iterable, Iterator

import sqlalchemy as sa

from purge.db import keys
from purge.db.restore import insertion
from purge.db.restore.matching import Matcher
from purge.db.restore.report import RestoredTable
from purge.db.restore.stage import PAGE, Staged, StagingStore, by_table
from purge.schema.tables import Columns

_SCHEMA = [
    """
    CREATE TABLE IF NOT EXISTS taken (
        turn INTEGER PRIMARY KEY, row INT UNIQUE,
        missing INT,            -- the copies of it that its table lacks
        blocked INT DEFAULT 0, obstacle TEXT
    )
    """,
    # The row refers by this link to one that the database lacks.
    """
    CREATE TABLE IF NOT EXISTS need (row INT, link INT, PRIMARY KEY (row, link))
    WITHOUT ROWID
    """,
    "DELETE FROM taken",
    "DELETE FROM need",
]

_TAKE_PARTS = """
INSERT OR IGNORE INTO taken (row)
SELECT ref.row FROM taken CROSS JOIN ref ON parent = taken.row
CROSS JOIN link ON link.id = ref.link CROSS JOIN row ON row.id = ref.row
WHERE turn > ? AND turn <= ? AND is_part AND fate IS NULL
"""
_TAKE_PARENTS = """
INSERT OR IGNORE INTO taken (row)
SELECT parent FROM taken CROSS JOIN ref USING (row) CROSS JOIN row ON id = parent
WHERE turn > ? AND turn <= ? AND fate IS NULL
AND (? OR EXISTS (SELECT 1 FROM need WHERE need.row = ref.row AND need.link = ref.link))
"""
_REFUSALS = "SELECT id, refusal FROM row WHERE id IN (SELECT value FROM json_each(?))"
_DANGLING = """
SELECT row, link FROM need CROSS JOIN ref USING (row, link) CROSS JOIN link ON id = link
WHERE enforced AND NOT EXISTS (SELECT 1 FROM taken WHERE taken.row = parent)
AND (SELECT fate FROM row WHERE id = parent) IS NOT 'left'
"""
# A row stays out with the row that it refers to, lest it come to mean a stranger
# that has that key. An owner stays out with its part, lest it come back incomplete.
_BLOCK = """
WITH RECURSIVE stuck (id) AS (
    SELECT row FROM taken WHERE obstacle IS NOT NULL
    UNION
    SELECT row FROM taken CROSS JOIN ref USING (row) CROSS JOIN row ON id = parent
    WHERE missing AND fate = 'left'
    UNION
    SELECT row FROM stuck CROSS JOIN ref ON parent = stuck.id
    CROSS JOIN taken USING (row) WHERE missing
    UNION
    SELECT parent FROM stuck CROSS JOIN row USING (id)
    CROSS JOIN ref ON ref.row = stuck.id CROSS JOIN link ON link.id = ref.link
    CROSS JOIN taken ON taken.row = parent
    WHERE is_part AND missing AND NOT replaced
)
UPDATE taken SET blocked = 1 WHERE row IN stuck
"""


class Selection:
    """The rows of one transaction: the seeds, their parts, and what those refer to."""

    def __init__(
        self,
        connection: sa.Connection,
        matcher: Matcher,
        stage: StagingStore,
        seeds: Iterable[int],
        *,
        whole: bool = False,
        moving: bool = False,
    ) -> None:
        """With ``whole``, all that is staged is to come back, now or later.

        Rows that are ``moving`` left their table for good, so an equal row that
        is there, with no key to say otherwise, is another.
        """
        self._connection = connection
        self._matcher = matcher
        self._stage = stage
        self._db = db = stage.db
        self._whole = whole
        self._moving = moving
        for statement in _SCHEMA:
            db.execute(statement)
        db.executemany("INSERT INTO taken (row) VALUES (?)", zip(seeds))

        done = 0
        page = "id IN (SELECT row FROM taken WHERE turn > ? AND turn <= ?)"
        while rows := list(stage.rows(page, [done, done + PAGE])):
            for name, found in by_table(rows).items():
                self._examine(name, found)
            db.execute(_TAKE_PARTS, [done, done + len(rows)])
            db.execute(_TAKE_PARENTS, [done, done + len(rows), whole])
            done += len(rows)
        self.size = done
        self._find_dangling()
        db.execute(_BLOCK)

    def obstacles(self, *, fatal: bool = False) -> Iterator[str]:
        """Say why rows are blocked. Not ``fatal`` is one that a later row replaced."""
        for (obstacle,) in self._db.execute(
            "SELECT obstacle FROM taken CROSS JOIN row ON id = row"
            " WHERE obstacle IS NOT NULL AND NOT (? AND replaced) ORDER BY turn",
            [fatal],
        ):
            yield obstacle

    def settle(self) -> dict[str, RestoredTable]:
        """Note that the transaction is committed, and return what it did."""
        for fate, blocked in ("done", 0), ("left", 1):
            self._db.execute(
                "UPDATE row SET fate = ?"
                " WHERE id IN (SELECT row FROM taken WHERE blocked = ?)",
                [fate, blocked],
            )
        return {
            name: RestoredTable(*counts)
            for name, *counts in self._db.execute(
                "SELECT tbl, sum(missing * NOT blocked), sum(copies - missing),"
                " sum(missing * blocked) FROM taken CROSS JOIN row ON id = row"
                " GROUP BY tbl"
            )
        }

    def _examine(self, name: str, rows: list[Staged]) -> None:
        matcher, table = self._matcher, self._matcher.graph.tables[name]
        records = [insertion.without_defaults(table, row.record) for row in rows]
        presences = matcher.by_unique_keys(
            self._connection, table, records, changed_too=not self._moving
        )
        copies: dict[int, int] = {}
        if not table.key and not self._moving:
            copies = matcher.copies(self._connection, table, records)
        outdated = self._outdated(rows)
        refusals = dict(self._db.execute(_REFUSALS, [json.dumps([r.id for r in rows])]))
        absent = []
        for place, (row, presence) in enumerate(zip(rows, presences, strict=True)):
            missing = max(0, row.copies - copies.get(place, presence.copies))
            obstacle = None
            if missing and presence.taken:
                taken = self._key(row, presence.taken)
                obstacle = f"another row of {name} has {taken}"
            elif missing and row.id in outdated:
                obstacle = f"a row of {name} that went later has {self._key(row)}"
            elif missing:
                obstacle = refusals.get(row.id)
            self._db.execute(
                "UPDATE taken SET missing = ?, obstacle = ? WHERE row = ?",
                [missing, obstacle, row.id],
            )
            absent += [row] if missing and not obstacle else []

        for link in matcher.graph.links_from(name) if absent else ():
            number = self._stage.links.index(link)
            referring = [row.record for row in absent]
            places = matcher.without_parent(self._connection, link, referring)
            self._db.executemany(
                "INSERT INTO need VALUES (?, ?)",
                ((absent[n].id, number) for n in places),
            )

    def _outdated(self, rows: list[Staged]) -> set[int]:
        # A row that is asked for by name may come back, though its id was used again.
        query = (
            "SELECT id FROM row WHERE id IN (SELECT value FROM json_each(?))"
            " AND (replaced OR outdated AND ?)"
        )
        ids = json.dumps([row.id for row in rows])
        return set(itertools.chain(*self._db.execute(query, [ids, self._whole])))

    def _find_dangling(self) -> None:
        for id_, number in self._db.execute(_DANGLING):
            (row,), link = self._stage.rows("id = ?", [id_]), self._stage.links[number]
            key = zip(
                link.parent_columns, map(row.record.get, link.columns), strict=True
            )
            obstacle = (
                f"a row of {link.child} refers to the row of {link.parent} with"
                f" {keys.describe(dict(key))}, which is gone"
            )
            self._db.execute(
                "UPDATE taken SET obstacle = ? WHERE row = ?", [obstacle, id_]
            )

    def _key(self, row: Staged, columns: Columns = ()) -> str:
        columns = columns or self._matcher.graph.tables[row.table].key
        return keys.describe({name: row.record[name] for name in columns})
