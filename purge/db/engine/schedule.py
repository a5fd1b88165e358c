"""Splits a solved ledger into units that can each go in one transaction, in order.

A root is a row that goes on its own account, and its family is the parts that
need it. A unit is one family, or all the families of a cycle.
"""

import collections
import enum
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from purge.db.engine import components
from purge.db.engine.row_graph import NODE, Node, RowGraph

_SCHEMA = [
    "CREATE TABLE family (node INTEGER PRIMARY KEY, root INT)",
    "CREATE INDEX family_root ON family (root)",
    # The family of `root` can go only with that of `needs`, or after it.
    "CREATE TABLE arc (root INT, needs INT, PRIMARY KEY (root, needs)) WITHOUT ROWID",
    "CREATE INDEX arc_up ON arc (needs)",
    # Roots that this run gives up on, each with its Reason.
    "CREATE TABLE postponed (root INTEGER PRIMARY KEY, reason INT)",
    # What could have gone, before any limit.
    "CREATE TABLE free AS SELECT node FROM going",
]

# A part with several owners that go belongs to the family of the first.
_FIND_FAMILIES = """
WITH RECURSIVE member (id, root) AS (
    SELECT id, id FROM going JOIN node ON id = node WHERE own
    UNION
    SELECT child, root FROM member
    JOIN edge ON parent = member.id JOIN node ON node.id = child
    WHERE carries AND NOT own AND +child IN going
)
INSERT INTO family SELECT id, min(root) FROM member GROUP BY id
"""

_FIND_ARCS = """
INSERT OR IGNORE INTO arc SELECT above.root, below.root FROM edge
JOIN family AS above ON above.node = parent JOIN family AS below ON below.node = child
WHERE above.root != below.root
"""

_POSTPONE = """
WITH RECURSIVE waiting (id) AS (
    SELECT value FROM json_each(?1)
    UNION
    SELECT root FROM waiting JOIN arc ON needs = id
    WHERE root NOT IN (SELECT root FROM postponed)
)
INSERT OR IGNORE INTO postponed SELECT id, ?2 FROM waiting
"""

_IDS = "(SELECT value FROM json_each(?))"


class Reason(enum.IntEnum):
    """Why a family that could have gone is left."""

    LIMIT = 0
    BUSY = 1
    NOT_COPIED = 2


class Unit(NamedTuple):
    roots: list[int]
    #: The rows to delete or reparent.
    size: int
    #: The number of roots in each table.
    own: collections.Counter[str]


class Schedule:
    def __init__(self, ledger: RowGraph) -> None:
        self._ledger = ledger
        self._db = ledger.db
        self._any_postponed = False
        for statement in _SCHEMA:
            self._db.execute(statement)

    def units(self) -> Iterator[Unit]:
        """Yield each unit after those that it needs."""
        self._db.execute("DELETE FROM family")
        self._db.execute("DELETE FROM arc")
        self._db.execute(_FIND_FAMILIES)
        self._db.execute(_FIND_ARCS)
        (largest,) = self._db.execute(
            "SELECT coalesce(max(id), 0) FROM node"
        ).fetchone()
        starts = self._db.execute(
            "SELECT id FROM going JOIN node ON id = node WHERE own AND selected"
        )
        for roots in components.dependencies_first(
            (root for (root,) in starts), self._next_dependency, largest
        ):
            if not self.is_postponed(roots):
                yield self._unit(roots)

    def members(self, roots: Sequence[int]) -> list[Node]:
        """Return the families' nodes that are not yet gone."""
        return self._ledger.nodes(
            f"SELECT {NODE} FROM family CROSS JOIN node ON id = node"
            f" WHERE root IN {_IDS} AND id NOT IN gone",
            [json.dumps(roots)],
        )

    def roots_of(self, nodes: Sequence[int]) -> list[int]:
        query = f"SELECT DISTINCT root FROM family WHERE node IN {_IDS}"
        return [root for (root,) in self._db.execute(query, [json.dumps(nodes)])]

    def mark_gone(self, nodes: Iterable[Node]) -> None:
        self._db.executemany("INSERT INTO gone VALUES (?)", ([n.id] for n in nodes))

    def postpone(self, roots: Sequence[int], reason: Reason) -> None:
        """Give up on these families, and on all that need them."""
        self._any_postponed = True
        self._db.execute(_POSTPONE, [json.dumps(roots), reason])

    def is_postponed(self, roots: Sequence[int]) -> bool:
        query = "SELECT 1 FROM postponed WHERE root = ?"
        return self._any_postponed and bool(
            self._db.execute(query, roots[:1]).fetchall()
        )

    def close_table(self, table: str) -> None:
        """Let a table lose no more rows, except as parts. ``units`` must start over."""
        self._db.execute("UPDATE node SET own = 0 WHERE tbl = ?", [table])
        self._ledger.solve()

    def left(self) -> Iterator[tuple[str, Reason, int]]:
        """Yield the numbers of rows that could have gone, by table and reason."""
        for table, reason, count in self._db.execute(
            """
            SELECT tbl, coalesce(reason, ?), sum(copies)
            FROM free JOIN node ON id = free.node
            LEFT JOIN family ON family.node = id LEFT JOIN postponed USING (root)
            WHERE expired AND id NOT IN gone GROUP BY 1, 2
            """,
            [Reason.LIMIT],
        ):
            yield table, Reason(reason), count

    def busy_roots(self, table: str, most: int) -> list[Node]:
        return self._ledger.nodes(
            f"SELECT {NODE} FROM postponed CROSS JOIN node ON id = root"
            " WHERE reason = ? AND tbl = ? LIMIT ?",
            [Reason.BUSY, table, most],
        )

    def _next_dependency(self, root: int, after: int) -> int | None:
        query = "SELECT min(needs) FROM arc WHERE root = ? AND needs > ?"
        needs: int | None = self._db.execute(query, [root, after]).fetchone()[0]
        return needs

    def _unit(self, roots: list[int]) -> Unit:
        size = 0
        own: collections.Counter[str] = collections.Counter()
        for root in roots:
            family, table, copies = self._db.execute(
                "SELECT (SELECT sum(copies + children) FROM family"
                " JOIN node ON id = node WHERE root = ?1), tbl, copies"
                " FROM node WHERE id = ?1",
                [root],
            ).fetchone()
            size += family
            own[table] += copies
        return Unit(roots, size, own)
