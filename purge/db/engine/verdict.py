"""Sums up a solved ledger: how many rows go, and what holds the others."""

import collections

from purge.db.engine.row_graph import RowGraph
from purge.db.plan import Plan
from purge.report import Report

# A part that stays only because its owner does is not to blame for the owner.
_KEPT_FROM_GOING = """
    WITH RECURSIVE found (node) AS (
        SELECT node FROM pin WHERE {pins}
        UNION
        SELECT parent FROM edge JOIN node ON id = child
        WHERE NOT (carries OR own) AND child NOT IN going
        UNION
        SELECT parent FROM found JOIN edge ON child = node
    )
    SELECT node FROM found
"""
# `blocked` has the nodes that some other row really keeps from going, and `stuck`
# those of them that a repair would not free.
_FIND_HOLDERS = [
    "CREATE TABLE blocked (node INTEGER PRIMARY KEY)",
    "INSERT INTO blocked" + _KEPT_FROM_GOING.format(pins="1"),
    "CREATE TABLE stuck (node INTEGER PRIMARY KEY)",
    "INSERT INTO stuck" + _KEPT_FROM_GOING.format(pins="NOT loose"),
    """
    CREATE TABLE holder AS
    SELECT node, tbl FROM pin
    UNION
    SELECT parent, tbl FROM edge JOIN node ON id = child
    WHERE child NOT IN going AND (child IN blocked OR NOT (carries OR own))
    """,
]

_HELD = "expired AND id NOT IN going AND (selected OR id IN blocked)"


def record_held(ledger: RowGraph, plan: Plan, report: Report) -> None:
    for statement in _FIND_HOLDERS:
        ledger.db.execute(statement)
    for table in report.tables.values():
        table.held, table.held_by, table.repairable = 0, {}, 0

    holders: dict[str, collections.Counter[str]] = collections.defaultdict(
        collections.Counter
    )
    for name, holder, count in ledger.db.execute(
        "SELECT node.tbl, holder.tbl, sum(copies) FROM holder JOIN node ON id = node"
        f" WHERE {_HELD} GROUP BY 1, 2"
    ):
        holders[name][holder] = count
    for name, count, unblocked, repairable in ledger.db.execute(
        "SELECT tbl, sum(copies), sum(copies * (id NOT IN blocked)),"
        " sum(copies * (id IN blocked AND id NOT IN stuck)) FROM node"
        f" WHERE {_HELD} GROUP BY 1"
    ):
        report.tables[name].held = count
        report.tables[name].repairable = repairable
        # Nothing refers to these: they wait for their whole owner.
        for owner in plan.whole_owners(name) if unblocked else ():
            holders[name][owner] += unblocked
        report.tables[name].held_by = dict(holders[name].most_common())


def record_dry_run(
    ledger: RowGraph, plan: Plan, report: Report, max_rows: int | None
) -> None:
    """Add the rows that would go to the report."""
    own = {}
    for name, count, undated, own[name] in ledger.db.execute(
        "SELECT tbl, sum(copies), sum(copies * undated * selected), sum(copies * own)"
        " FROM going JOIN node ON id = node GROUP BY 1"
    ):
        report.tables[name].purged += count
        report.tables[name].undated -= undated
    if max_rows is None:
        return

    # A table loses at most its limit, and the parts of the largest owners that go.
    for group in reversed(plan.groups):
        for name in filter(own.__contains__, group):
            links = filter(plan.can_carry, plan.graph.links_from(name))
            owners = {link.parent for link in links if link.parent in own}
            table = report.tables[name]
            most = min(own[name], max_rows) + sum(
                _most_parts(ledger, name, owner, report.tables[owner].purged)
                for owner in owners
            )
            table.limited = own[name] > max_rows
            table.purged = min(table.purged, most)


def _most_parts(ledger: RowGraph, table: str, owner: str, owners: int) -> int:
    (most,) = ledger.db.execute(
        """
        SELECT coalesce(sum(parts), 0) FROM (
            SELECT sum(part.copies) AS parts FROM node AS owner
            JOIN edge ON parent = owner.id JOIN node AS part ON part.id = child
            WHERE owner.tbl = ? AND +part.tbl = ? AND carries AND +owner.id IN going
            GROUP BY owner.id ORDER BY parts DESC LIMIT ?
        )
        """,
        [owner, table, owners],
    ).fetchone()
    return int(most)
