"""Chooses what to remove ahead of a family that is too large for one transaction."""

import json
from collections.abc import Iterator, Sequence

from purge.db.engine import components
from purge.db.engine.row_graph import NODE, Node, RowGraph

_SCHEMA = """
CREATE TABLE IF NOT EXISTS bulk (
    node INTEGER PRIMARY KEY, tbl TEXT, copies INT, is_root INT
)
"""

# The smallest tables go last, since an owner's one-to-one parts are the ones
# that a service cannot read it without.
_LARGEST_TABLES_FIRST = """
SELECT node FROM bulk
JOIN (SELECT tbl, sum(copies) AS size FROM bulk GROUP BY tbl) USING (tbl)
WHERE NOT is_root ORDER BY size DESC, tbl, node
"""


class OversizedFamily:
    def __init__(self, ledger: RowGraph, roots: Sequence[int]) -> None:
        self._ledger = ledger
        self._db = ledger.db
        self._db.execute(_SCHEMA)
        self._db.execute("DELETE FROM bulk")
        self._db.execute(
            "INSERT INTO bulk SELECT id, tbl, copies, id = root"
            " FROM family CROSS JOIN node ON id = node"
            " WHERE root IN (SELECT value FROM json_each(?)) AND id NOT IN gone",
            [json.dumps(roots)],
        )
        self.roots = self._nodes(roots)

    def pieces(self) -> Iterator[list[Node]]:
        """Yield the parts, each after those that refer to it, a cycle as one."""
        (largest,) = self._db.execute("SELECT max(node) FROM bulk").fetchone()
        roots = {root.id for root in self.roots}
        # A part that a root refers to must wait for the roots.
        waiting = set(roots)
        starts = (node for (node,) in self._db.execute(_LARGEST_TABLES_FIRST))
        for piece in components.dependencies_first(
            starts, self._next_referrer, largest
        ):
            if waiting.isdisjoint(piece) and waiting.isdisjoint(self._referrers(piece)):
                yield self._nodes(piece)
            else:
                waiting.update(piece)

    def owners(self, parts: Sequence[Node]) -> list[Node]:
        """Return the roots, and the other rows of the family that own these parts."""
        ids = json.dumps([part.id for part in parts])
        owners = self._ledger.nodes(
            f"SELECT DISTINCT {NODE} FROM edge CROSS JOIN node ON id = parent"
            " WHERE child IN (SELECT value FROM json_each(?1)) AND carries"
            " AND parent NOT IN (SELECT value FROM json_each(?1))"
            " AND +parent IN (SELECT node FROM bulk WHERE NOT is_root)",
            [ids],
        )
        return [*self.roots, *owners]

    def _next_referrer(self, node: int, after: int) -> int | None:
        found = self._db.execute(
            "SELECT child FROM edge CROSS JOIN bulk ON node = child"
            " WHERE parent = ? AND child > ? ORDER BY child LIMIT 1",
            [node, after],
        ).fetchone()
        return found[0] if found else None

    def _referrers(self, nodes: Sequence[int]) -> Iterator[int]:
        for node in nodes:
            for (child,) in self._db.execute(
                "SELECT child FROM edge WHERE parent = ?", [node]
            ):
                yield child

    def _nodes(self, ids: Sequence[int]) -> list[Node]:
        query = f"SELECT {NODE} FROM node WHERE id IN (SELECT value FROM json_each(?))"
        return self._ledger.nodes(query, [json.dumps(ids)])
