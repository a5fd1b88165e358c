"""Has the engine judge one row, by surveying only the rows that its fate rests on.

Those are the rows that refer to it, and the owners of each that cannot go alone.
"""

import collections

import sqlalchemy as sa

from purge.db.batching import Control, Stopped
from purge.db.conditions import Scope
from purge.db.connection.session import Session
from purge.db.dialects.base import Values
from purge.db.engine.collector import Collector
from purge.db.engine.row_graph import Node, RowGraph
from purge.report import Report, TableReport
from purge.schema.graph import Link
from purge.schema.predicates import Condition

#: Once the row is known to be held, no more rows are read than this.
_ENOUGH = 10_000
_PAGE = 1000

# Breadth first from the nodes that need no other to explain them.
_RANK = """
INSERT INTO nearness (node)
WITH RECURSIVE reached (id) AS (
    SELECT id FROM node
    WHERE id IN (SELECT node FROM blocker) OR id NOT IN (SELECT node FROM cause)
    UNION
    SELECT node FROM reached JOIN cause ON other = reached.id
)
SELECT id FROM reached
"""
_CAUSES = [
    # Why each node fares as it does: another node holds it, or is its owner.
    """
    INSERT OR IGNORE INTO cause
    SELECT parent, child, 1 FROM edge JOIN node ON id = child
    WHERE parent NOT IN deletable AND child NOT IN deletable
    GROUP BY parent, child HAVING child IN blocked OR NOT max(cascades OR alone)
    """,
    """
    INSERT OR IGNORE INTO cause
    SELECT part, owner, 0 FROM ownership
    WHERE (part IN deletable) = (owner IN deletable)
    """,
    "CREATE INDEX cause_up ON cause (other)",
    _RANK,
    # Parts that only own each other lead nowhere, and so are last causes themselves.
    """
    DELETE FROM cause WHERE node NOT IN (SELECT node FROM nearness)
    AND node NOT IN (SELECT node FROM cause WHERE holds)
    """,
    "DELETE FROM nearness",
    _RANK,
]
_TABLES = [
    "CREATE TABLE ownership (part INT, owner INT, PRIMARY KEY (part, owner))",
    "CREATE TABLE cause (node INT, other INT, holds INT, PRIMARY KEY (node, other))",
    "CREATE TABLE nearness (rank INTEGER PRIMARY KEY, node INT UNIQUE)",
]


class Inquiry:
    def __init__(self, session: Session, scope: Scope, ledger: RowGraph) -> None:
        self._session = session
        self._scope = scope
        self._ledger = ledger
        self._db = ledger._db
        tables = {name: TableReport() for name in scope.plan.tables}
        self._report = Report(scope.conditions.cutoff, tables=tables)
        control = Control(self._report, should_stop=self._has_enough)
        self._survey = Collector(session, scope, control, ledger)
        #: Whether the survey was cut short. Only the row's own blockers then count.
        self.partial = False

    def judge(self, table: str, where: Condition) -> Node | None:
        """Collector and solve for one row, and return it if it is still there."""
        facts = self._survey.snapshot(table)
        found = self._session.rows(sa.select(*facts.columns).where(where).limit(1))
        if not found:
            return None
        for statement in _TABLES:
            self._db.execute(statement)
        self._ledger.add_rows(facts.layout, [(*found[0], 1)])
        (root,) = self._ledger._nodes(f"SELECT {RowGraph._NODE} FROM node")
        self._root = root.id
        try:
            self._gather()
        except Stopped:
            self.partial = True
        self._ledger.solve()
        if not self.partial:
            self._ledger.record_held(self._scope.plan, self._report)
            for statement in _CAUSES:
                self._db.execute(statement)
        return root

    def goes(self, node: Node) -> bool:
        return self._ask("SELECT ? IN deletable", node.id)

    def is_pinned(self, node: Node) -> bool:
        """Whether a row that is sure to stay refers to it."""
        return self._ask("SELECT ? IN (SELECT node FROM blocker)", node.id)

    def identity(self, node: Node) -> Values:
        return self._survey.snapshot(node.table).identity_of(node.row)

    def causes(self, node: Node, most: int) -> tuple[bool, list[Node], int]:
        """Return whether the node is held, the nodes to blame, and their number.

        They are its holders or else its owners, nearest to a last cause first.
        """
        ranked = (
            "FROM cause JOIN nearness ON nearness.node = other"
            " JOIN node ON id = other WHERE cause.node = ?"
        )
        first = self._db.execute(
            f"SELECT holds {ranked} ORDER BY rank LIMIT 1", [node.id]
        ).fetchone()
        held = self.is_pinned(node) or bool(first and first[0])
        chosen = f"{ranked} AND holds = ?"
        (count,) = self._db.execute(
            f"SELECT count(*) {chosen}", [node.id, held]
        ).fetchone()
        nodes = self._ledger._nodes(
            f"SELECT {RowGraph._NODE} {chosen} ORDER BY rank LIMIT ?",
            [node.id, held, most],
        )
        return held, nodes, count

    def _gather(self) -> None:
        climbed = 0
        while True:
            self._survey.add_referrers()
            parts = self._ledger._nodes(
                f"SELECT {RowGraph._NODE} FROM node WHERE id > ? AND NOT alone"
                " ORDER BY id LIMIT ?",
                [climbed, _PAGE],
            )
            if not parts:
                return
            if self._has_enough():
                raise Stopped("requested")
            climbed = parts[-1].id
            by_link = collections.defaultdict(list)
            for part in parts:
                facts = self._survey.snapshot(part.table)
                for link in self._scope.plan.graph.links_from(part.table):
                    if (place := facts.cascades(link)) is not None and part.row[place]:
                        by_link[link].append(part)
            for link, carried in by_link.items():
                self._add_owners(link, carried)

    def _add_owners(self, link: Link, parts: list[Node]) -> None:
        scope, facts = self._scope, self._survey.snapshot(link.parent)
        part, names = scope.alias(link.child), scope.plan.identity(link.child)
        joined = part.sql.join(facts.rows.sql, part.refers_to(facts.rows, link))
        query = sa.select(*part.exact(names), *facts.columns).select_from(joined)
        ids = {self.identity(node): node.id for node in parts}
        for found in part.with_ids(list(ids)):
            pairs = [
                (ids[row[: len(names)]], row[len(names) :])
                for row in self._session.rows(query.where(found).distinct())
                if row[: len(names)] in ids
            ]
            self._ledger.add_rows(facts.layout, [(*owner, 1) for _, owner in pairs])
            self._db.executemany(
                "INSERT OR IGNORE INTO ownership"
                " SELECT ?, id FROM node WHERE tbl = ? AND identity = ?",
                [(id_, link.parent, repr(facts.identity_of(it))) for id_, it in pairs],
            )

    def _has_enough(self) -> bool:
        return self._ask(
            "SELECT ? IN (SELECT node FROM blocker) AND (SELECT max(id) FROM node) > ?",
            self._root,
            _ENOUGH,
        )

    def _ask(self, query: str, *parameters: object) -> bool:
        return bool(self._db.execute(query, parameters).fetchone()[0])
