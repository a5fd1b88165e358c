"""The graph of surveyed rows, and the verdict on which of them go.

This is the one definition of a complete purge: the largest set of rows in which
each is selected, or goes with or follows a row of the set, and to which no row
outside it refers. The graph lives in a private temporary SQLite database, which
spills to disk, so memory does not grow with it. It holds keys, not whole rows.
"""

import pickle
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from purge.db.dialects.base import Values
from purge.db.engine.facts import RowSnapshot

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA cache_size = -4000;

CREATE TABLE node (
    id INTEGER PRIMARY KEY,
    tbl TEXT, identity TEXT, facts BLOB,
    copies INT,                 -- more than 1 for equal rows of a table with no key
    own INT, selected INT, expired INT, undated INT,
    children INT DEFAULT 0,     -- rows to reparent when it goes
    UNIQUE (tbl, identity)
);
-- The child refers to the parent, and might itself go.
CREATE TABLE edge (
    parent INT, child INT, carries INT, PRIMARY KEY (parent, child, carries)
) WITHOUT ROWID;
-- A row of this table refers to the node, and is sure to stay. The pin is loose
-- if only live parts do, which a repair would flag.
CREATE TABLE pin (
    node INT, tbl TEXT, loose INT, PRIMARY KEY (node, tbl)
) WITHOUT ROWID;
-- The nodes that might go, in the order in which their referrers are looked up.
CREATE TABLE candidate (turn INTEGER PRIMARY KEY, node INT UNIQUE);

CREATE TABLE going (node INTEGER PRIMARY KEY);
CREATE TABLE grounded (node INTEGER PRIMARY KEY);
CREATE TABLE gone (node INTEGER PRIMARY KEY);
"""

# A row stays if a row that stays refers to it, however long the chain.
_DROP_HELD = """
WITH RECURSIVE held (node) AS (
    SELECT node FROM pin
    UNION
    SELECT parent FROM edge
    WHERE parent IN going AND child NOT IN going AND child NOT IN gone
    UNION
    SELECT parent FROM held JOIN edge ON child = node WHERE node NOT IN gone
)
DELETE FROM going WHERE node IN held
"""

# A row goes only if a selected row that goes leads down to it.
_FIND_GROUNDED = """
WITH RECURSIVE reached (id) AS (
    SELECT id FROM going JOIN node ON id = node WHERE own AND selected
    UNION
    SELECT child FROM reached
    JOIN edge ON parent = reached.id JOIN node ON node.id = child
    WHERE (carries OR own) AND +child IN going
)
INSERT INTO grounded SELECT id FROM reached
"""


class Node(NamedTuple):
    id: int
    table: str
    row: Values
    copies: int
    children: int


#: The columns of ``node`` from which ``RowGraph.nodes`` makes a Node.
NODE = "id, tbl, facts, copies, children"


class RowGraph:
    def __init__(self) -> None:
        self.db = sqlite3.connect("", isolation_level=None)
        self.db.executescript(_SCHEMA)
        self.db.execute("BEGIN")
        self._first_turn = self._last_turn = 0

    def close(self) -> None:
        self.db.close()

    def nodes(self, query: str, parameters: Sequence[Any] = ()) -> list[Node]:
        return [
            Node(id_, table, pickle.loads(row), copies, children)
            for id_, table, row, copies, children in self.db.execute(query, parameters)
        ]

    def going(self, table: str, page: int) -> Iterator[list[Node]]:
        """Yield a table's nodes that go, a page at a time."""
        query = (
            f"SELECT {NODE} FROM going CROSS JOIN node ON id = node"
            " WHERE node > ? AND tbl = ? ORDER BY node LIMIT ?"
        )
        after = 0
        while nodes := self.nodes(query, [after, table, page]):
            yield nodes
            after = nodes[-1].id

    # Each row that is added has its facts, then its number of copies.

    def add_seeds(self, facts: RowSnapshot, rows: Iterable[Values]) -> None:
        (newest,) = self.db.execute("SELECT coalesce(max(id), 0) FROM node").fetchone()
        self._add_nodes(facts, rows)
        self.db.execute(
            "INSERT INTO candidate (node) SELECT id FROM node WHERE id > ? AND own",
            [newest],
        )

    def add_referrers(
        self,
        facts: RowSnapshot,
        carries: int | None,
        rows: Sequence[tuple[int, Values]],
    ) -> None:
        """Add rows that might go, each with the node that it refers to."""
        self._add_nodes(facts, (row for _, row in rows))
        table = facts.rows.name
        edges = [
            (
                parent,
                0 if carries is None else row[carries],
                table,
                repr(facts.identity_of(row)),
            )
            for parent, row in rows
        ]
        self.db.executemany(
            "INSERT OR IGNORE INTO edge"
            " SELECT ?1, id, ?2 FROM node WHERE tbl = ?3 AND identity = ?4",
            edges,
        )

    def add_pins(self, table: str, pins: Iterable[tuple[int, bool]]) -> None:
        self.db.executemany(
            "INSERT INTO pin VALUES (?, ?, ?) ON CONFLICT (node, tbl)"
            " DO UPDATE SET loose = loose AND excluded.loose",
            ((node, table, loose) for node, loose in pins),
        )

    def add_children(self, counts: Iterable[tuple[int, int]]) -> None:
        self.db.executemany(
            "UPDATE node SET children = children + ?2 WHERE id = ?1", counts
        )

    def next_candidates(self, most: int, leaves: Sequence[str]) -> list[Node] | None:
        """Return candidates whose referrers are yet to be looked up; None at the end.

        The referrers of those returned before must have been added. Rows of
        ``leaves`` have none, and are passed over.
        """
        self.db.execute(
            "INSERT OR IGNORE INTO candidate (node) SELECT child FROM candidate"
            " JOIN edge ON parent = node JOIN node ON id = child"
            " WHERE turn > ? AND turn <= ? AND (carries OR own)",
            [self._first_turn, self._last_turn],
        )
        (end,) = self.db.execute(
            "SELECT coalesce(max(turn), 0) FROM candidate"
        ).fetchone()
        if end == self._last_turn:
            return None
        self._first_turn, self._last_turn = (
            self._last_turn,
            min(end, self._last_turn + most),
        )
        marks = ",".join("?" * len(leaves))
        return self.nodes(
            f"SELECT {NODE} FROM candidate CROSS JOIN node ON id = node"
            f" WHERE turn > ? AND turn <= ? AND tbl NOT IN ({marks})",
            [self._first_turn, self._last_turn, *leaves],
        )

    def solve(self) -> None:
        """Fill ``going`` with the nodes that go, of those not yet ``gone``."""
        self.db.execute("CREATE INDEX IF NOT EXISTS edge_up ON edge (child)")
        self.db.execute("DELETE FROM going")
        self.db.execute(
            "INSERT INTO going SELECT node FROM candidate WHERE node NOT IN gone"
        )
        while True:
            self.db.execute(_DROP_HELD)
            self.db.execute("DELETE FROM grounded")
            self.db.execute(_FIND_GROUNDED)
            if not self.db.execute(
                "DELETE FROM going WHERE node NOT IN grounded"
            ).rowcount:
                return

    def _add_nodes(self, facts: RowSnapshot, rows: Iterable[Values]) -> None:
        table, states = facts.rows.name, facts.states
        self.db.executemany(
            "INSERT OR IGNORE INTO node"
            " (tbl, identity, facts, copies, own, selected, expired, undated)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                (
                    table,
                    repr(facts.identity_of(row)),
                    pickle.dumps(row[:-1]),
                    row[-1],
                    *row[states],
                )
                for row in rows
            ),
        )
