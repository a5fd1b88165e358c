"""Splits a solved row graph into units that each fit one transaction, in order.

A root is a row that is deleted without an owner, and its family is itself and the
parts that need it. A unit is one family, or all the families of a cycle. A root outside
the run's filter is deleted only because a row that it refers to is, so it is in that
row's unit.
"""

import collections
import enum
import functools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from purge.db.engine.row_graph import Node, RowGraph
from purge.schema import ordering

# A part with several owners that are deleted belongs to the family of the first.
_FIND_FAMILIES = """
WITH RECURSIVE member (id, root) AS (
    SELECT id, id FROM deletable JOIN node ON id = node WHERE alone
    UNION
    SELECT child, root FROM member
    JOIN edge ON parent = member.id JOIN node ON node.id = child
    WHERE cascades AND NOT alone AND +child IN deletable
)
INSERT INTO family SELECT id, min(root) FROM member GROUP BY id
"""
_FIND_DEPENDENCIES = """
INSERT OR IGNORE INTO dependency SELECT above.root, below.root, 0 FROM edge
JOIN family AS above ON above.node = parent JOIN family AS below ON below.node = child
WHERE above.root != below.root
"""
# The parent needs such a child too, which makes a cycle of the two.
_TIE_TO_ANCESTORS = """
INSERT OR IGNORE INTO dependency SELECT child, root, 1 FROM node
CROSS JOIN edge ON child = id CROSS JOIN family ON family.node = parent
WHERE alone AND NOT selected AND id IN deletable AND root != id
AND root NOT IN (SELECT root FROM postponed)
"""
_POSTPONE = """
WITH RECURSIVE waiting (id) AS (
    SELECT value FROM json_each(?1)
    UNION
    SELECT root FROM waiting JOIN dependency ON needs = id
    WHERE root NOT IN (SELECT root FROM postponed)
)
INSERT OR IGNORE INTO postponed SELECT id, ?2 FROM waiting
"""
_LEFT = """
SELECT tbl, coalesce(reason, ?), sum(copies)
FROM scheduled JOIN node ON id = scheduled.node
LEFT JOIN family ON family.node = id LEFT JOIN postponed USING (root)
WHERE expired AND id NOT IN deleted GROUP BY 1, 2
"""
# The smallest tables come last, since an owner's one-to-one parts are the ones that a
# service cannot read it without.
_LARGEST_TABLES_FIRST = """
SELECT node FROM oversized
JOIN (SELECT tbl, sum(copies) AS size FROM oversized GROUP BY tbl) USING (tbl)
WHERE NOT is_root ORDER BY size DESC, tbl, node
"""
_IDS = "(SELECT value FROM json_each(?1))"


class Reason(enum.IntEnum):
    """Why a family that could have been deleted is left."""

    LIMIT = 0
    BUSY = 1
    NOT_COPIED = 2
    #: The database did not delete it, though no row of it was locked.
    REFUSED = 3


class Unit(NamedTuple):
    roots: list[int]
    #: The number of rows to delete or reparent.
    size: int
    #: The number of roots in each table.
    alone: collections.Counter[str]


class Schedule(RowGraph):
    _TABLES = f"""{RowGraph._TABLES}
    -- These nodes could be deleted before any limit was reached.
    CREATE TABLE scheduled (node INT);
    CREATE TABLE family (node INTEGER PRIMARY KEY, root INT);
    CREATE INDEX family_root ON family (root);
    -- The family of the root can be deleted only with the one it needs, or after it.
    CREATE TABLE dependency (
        root INT, needs INT, is_ancestor INT, PRIMARY KEY (root, needs)
    ) WITHOUT ROWID;
    CREATE INDEX dependency_up ON dependency (needs);
    -- The run has given up on these roots.
    CREATE TABLE postponed (root INTEGER PRIMARY KEY, reason INT);
    -- These are the nodes of the unit that is being deleted in steps.
    CREATE TABLE oversized (
        node INTEGER PRIMARY KEY, tbl TEXT, copies INT, is_root INT
    );
    """
    _has_postponed = False

    def start(self, weight: Callable[[str], int]) -> None:
        """Note what is to be deleted. Call this once the graph is solved.

        :param weight: ``Plan.weight``.
        """
        self._db.create_function("weight", 1, functools.cache(weight))
        self._db.execute("INSERT INTO scheduled SELECT node FROM deletable")

    def units(self) -> Iterator[Unit]:
        """Return each unit after those that it needs."""
        for statement in "DELETE FROM family", "DELETE FROM dependency":
            self._db.execute(statement)
        self._work(_FIND_FAMILIES, _FIND_DEPENDENCIES, _TIE_TO_ANCESTORS)
        starts = self._db.execute(
            "SELECT id FROM deletable JOIN node ON id = node WHERE alone AND selected"
        )
        return self._units_from(root for (root,) in starts)

    def split(self, unit: Unit) -> Iterator[Unit] | None:
        """Return a unit as several, with the descendants outside the filter first.

        :param unit: All that it needs must be deleted or postponed.
        :returns: None if it has no such descendants.
        """
        untie = f"DELETE FROM dependency WHERE root IN {_IDS} AND is_ancestor"
        if not self._db.execute(untie, [json.dumps(unit.roots)]).rowcount:
            return None
        return self._units_from(unit.roots)

    def _units_from(self, starts: Iterable[int]) -> Iterator[Unit]:
        for roots in ordering.dependencies_first(
            starts, self._next_dependency, self._last_id()
        ):
            if not self.is_postponed(roots):
                yield self._unit(roots)

    def _next_dependency(self, root: int, after: int) -> int | None:
        return self._value(
            "SELECT min(needs) FROM dependency"
            " WHERE root = ? AND needs > ? AND needs NOT IN deleted",
            root,
            after,
        )

    def _unit(self, roots: list[int]) -> Unit:
        size = 0
        alone: collections.Counter[str] = collections.Counter()
        for root in roots:
            family, table, copies = self._db.execute(
                "SELECT (SELECT sum(copies * weight(tbl) + children) FROM family"
                " JOIN node ON id = node WHERE root = ?1), tbl, copies"
                " FROM node WHERE id = ?1",
                [root],
            ).fetchone()
            size += family
            alone[table] += copies
        return Unit(roots, size, alone)

    def nodes(self, ids: Sequence[int]) -> list[Node]:
        query = f"SELECT {self._NODE} FROM node WHERE id IN {_IDS}"
        return self._nodes(query, [json.dumps(ids)])

    def members(self, roots: Sequence[int]) -> list[Node]:
        """Return the nodes of some families that are not deleted yet."""
        return self._nodes(
            f"SELECT {self._NODE} FROM family CROSS JOIN node ON id = node"
            f" WHERE root IN {_IDS} AND id NOT IN deleted",
            [json.dumps(roots)],
        )

    def roots_of(self, nodes: Sequence[int]) -> list[int]:
        query = f"SELECT DISTINCT root FROM family WHERE node IN {_IDS}"
        return [root for (root,) in self._db.execute(query, [json.dumps(nodes)])]

    # Keeping track

    def mark_deleted(self, nodes: Iterable[Node]) -> None:
        self._db.executemany("INSERT INTO deleted VALUES (?)", ([n.id] for n in nodes))

    def set_copies(self, node: Node) -> None:
        self._db.execute(
            "UPDATE node SET copies = ? WHERE id = ?", [node.copies, node.id]
        )

    def postpone(self, roots: Sequence[int], reason: Reason) -> None:
        """Give up on these families, and on all that need them."""
        self._has_postponed = True
        self._db.execute(_POSTPONE, [json.dumps(roots), reason])

    def is_postponed(self, roots: Sequence[int]) -> bool:
        query = "SELECT ? IN (SELECT root FROM postponed)"
        return self._has_postponed and bool(self._value(query, roots[0]))

    def close_table(self, table: str) -> None:
        """Let a table lose no more rows, except as parts. ``units`` must start over."""
        self._db.execute("UPDATE node SET alone = 0 WHERE tbl = ?", [table])
        self.solve()

    def left(self) -> Iterator[tuple[str, Reason, int]]:
        """Yield how many deletable rows are left, by table and reason."""
        for table, reason, count in self._db.execute(_LEFT, [Reason.LIMIT]):
            yield table, Reason(reason), count

    def busy_roots(self, table: str, most: int) -> list[Node]:
        return self._nodes(
            f"SELECT {self._NODE} FROM postponed CROSS JOIN node ON id = root"
            " WHERE reason = ? AND tbl = ? LIMIT ?",
            [Reason.BUSY, table, most],
        )

    # A unit that is too large for one transaction

    def start_oversized(self, roots: Sequence[int]) -> None:
        self._db.execute("DELETE FROM oversized")
        self._db.execute(
            "INSERT INTO oversized SELECT id, tbl, copies, id = root"
            " FROM family CROSS JOIN node ON id = node"
            f" WHERE root IN {_IDS} AND id NOT IN deleted",
            [json.dumps(roots)],
        )

    def oversized_pages(self, size: int) -> Iterator[list[Node]]:
        """Yield all its nodes, in no useful order."""
        query = (
            "SELECT id, node.tbl, snapshot, node.copies, children FROM oversized"
            " CROSS JOIN node ON id = node WHERE node > ? ORDER BY node LIMIT ?"
        )
        after = 0
        while nodes := self._nodes(query, [after, size]):
            yield nodes
            after = nodes[-1].id

    def oversized_parts(self, roots: Sequence[int]) -> Iterator[list[Node]]:
        """Yield its parts, each after those that refer to it, and a cycle as one."""
        largest = self._value("SELECT max(node) FROM oversized")
        # A part that a root refers to must wait for the roots.
        waiting = set(roots)
        starts = (node for (node,) in self._db.execute(_LARGEST_TABLES_FIRST))
        for piece in ordering.dependencies_first(starts, self._next_referrer, largest):
            if waiting.isdisjoint(piece) and waiting.isdisjoint(self._referrers(piece)):
                yield self.nodes(piece)
            else:
                waiting.update(piece)

    def oversized_owners(self, parts: Sequence[Node]) -> list[Node]:
        """Return those of its other parts that own these."""
        return self._nodes(
            f"SELECT DISTINCT {self._NODE} FROM edge CROSS JOIN node ON id = parent"
            f" WHERE child IN {_IDS} AND cascades AND parent NOT IN {_IDS}"
            " AND +parent IN (SELECT node FROM oversized WHERE NOT is_root)",
            [json.dumps([part.id for part in parts])],
        )

    def _next_referrer(self, node: int, after: int) -> int | None:
        found = self._db.execute(
            "SELECT child FROM edge CROSS JOIN oversized ON node = child"
            " WHERE parent = ? AND child > ? ORDER BY child LIMIT 1",
            [node, after],
        ).fetchone()
        return found[0] if found else None

    def _referrers(self, nodes: Sequence[int]) -> Iterator[int]:
        for node in nodes:
            query = "SELECT child FROM edge WHERE parent = ?"
            yield from (child for (child,) in self._db.execute(query, [node]))
