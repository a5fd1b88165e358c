"""Finds an owner's parts at every depth, with one statement for each link and level."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import sqlalchemy as sa

from purge.db.conditions import Scope
from purge.db.dialects.base import Values
from purge.db.sql import TableRef
from purge.schema import ordering
from purge.schema.graph import Link
from purge.schema.predicates import Condition


class Members(NamedTuple):
    """Some rows of one table."""

    rows: TableRef
    where: Condition


def part_links(scope: Scope) -> list[Link]:
    return [link for link in scope.plan.graph.links if link.is_part]


def links_towards(scope: Scope, tables: list[str]) -> list[Link]:
    """Return the part links on any way down to these tables."""
    links = part_links(scope)
    on_the_way = ordering.reachable(tables, [(k.child, k.parent) for k in links])
    return [link for link in links if link.child in on_the_way]


def parts_of(
    connection: sa.Connection,
    scope: Scope,
    owner: Members,
    links: list[Link],
    *,
    lock: bool = False,
    only_live: bool = False,
) -> Iterator[Members]:
    """Yield the parts. Only the keys of those that have parts in turn are read."""
    seen: dict[Link, set[Values]] = collections.defaultdict(set)
    waiting = collections.deque([owner])
    while waiting:
        above = waiting.popleft()
        below = [link for link in links if link.parent == above.rows.name]
        names = tuple({name: None for link in below for name in link.parent_columns})
        if not names:
            continue
        query = sa.select(*above.rows.exact(names)).where(above.where)
        found = connection.execute(query.with_for_update() if lock else query).all()
        for link in below:
            places = [names.index(name) for name in link.parent_columns]
            referred = dict.fromkeys(tuple(row[i] for i in places) for row in found)
            fresh = [values for values in referred if values not in seen[link]]
            seen[link].update(fresh)
            rows = scope.table(link.child)
            for where in rows.with_values(link.columns, fresh):
                if only_live:
                    where &= rows.policy.is_live(rows)
                waiting.append(Members(rows, where))
                yield waiting[-1]
