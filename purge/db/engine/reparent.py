"""Points the children of rows that go at their nearest surviving ancestor."""

import collections
from collections.abc import Collection, Iterable, Sequence

import sqlalchemy as sa

from purge.db.conditions import Rules
from purge.db.dialects.base import Condition, Values
from purge.db.engine.selection import Selection
from purge.profiles.definition import Kind
from purge.schema.graph import Link


def reparent(
    connection: sa.Connection,
    rules: Rules,
    link: Link,
    parents: Sequence[Values],
    going: Collection[Values],
    most: int | None,
) -> tuple[int, Condition | None]:
    """Move up to ``most`` children of ``parents``, but not those that are ``going``.

    Parents are named by the values that the link refers to, children by their
    identity. Return how many moved, and what found some of them before they did.
    """
    children = _children(connection, rules, link, parents, most)
    children = [child for child in children if child[0] not in going]
    if not children:
        return 0, None

    heirs = _heirs(connection, rules, link, parents)
    moves: dict[Values | None, list[Values]] = collections.defaultdict(list)
    for identity, parent, itself in children:
        heir = heirs.get(parent)
        moves[None if heir == itself else heir].append(identity)

    rows = rules.source(link.child)
    columns = rows.columns(link.columns)
    moved, evidence = 0, None
    for heir, identities in moves.items():
        # A bare value would be named after its column, and may clash with another.
        values = {
            column: sa.type_coerce(sa.literal(value), rules.dialect.exact(column).type)
            for column, value in zip(
                columns, heir or [None] * len(columns), strict=True
            )
        }
        for found in rules.identified(rows, identities):
            update = sa.update(rows.table.sql).where(found).values(values)
            moved += connection.execute(update).rowcount
            evidence = found
    if evidence is not None:
        evidence &= sa.or_(*rules.having(rows, link.columns, parents))
    return moved, evidence


def _children(
    connection: sa.Connection,
    rules: Rules,
    link: Link,
    parents: Sequence[Values],
    most: int | None,
) -> list[tuple[Values, Values, Values]]:
    """Lock each child. Return its identity, its parent, and what its children name."""
    child, parent = rules.source(link.child), rules.alias(link.parent)
    identity = rules.plan.identity(link.child)
    itself = link.parent_columns if link.child == link.parent else ()
    query = sa.select(
        *rules.exact(child, identity),
        *rules.exact(parent, link.parent_columns),
        *rules.exact(child, itself),
    ).join_from(child.sql, parent.sql, rules.joined(link, child, parent))
    first, second = len(identity), len(identity) + len(link.parent_columns)

    def read(finders: Iterable[Condition]) -> list[tuple[Values, Values, Values]]:
        current = rules.dialect.current(query.limit(most))
        return [
            (row[:first], row[first:second], row[second:])
            for found in finders
            for row in connection.execute(current.where(found)).all()
        ][:most]

    # MySQL would keep a lock on each row that a locking join has passed over.
    seen = read(rules.having(parent, link.parent_columns, parents))
    finders = list(rules.identified(child, [row[0] for row in seen]))
    for found in finders:
        rows = Selection(rules.dialect, child.table, found, child.table.key)
        connection.execute(rows.locking(sa.select(*rules.exact(child, identity))))
    going = set(parents)
    return [row for row in read(finders) if row[1] in going]


def _heirs(
    connection: sa.Connection, rules: Rules, link: Link, parents: Sequence[Values]
) -> dict[Values, Values | None]:
    """Return, for each parent that has one, its nearest ancestor that stays."""
    lineage = next(
        (
            other
            for other in [link, *rules.plan.links_to(link.parent)]
            if other.kind is Kind.REPARENT
            and other.child == link.parent
            and other.parent_columns == link.parent_columns
        ),
        None,
    )
    if lineage is None:
        return {}
    names, width = link.parent_columns, len(link.parent_columns)
    lower, upper = rules.alias(link.parent), rules.alias(link.parent)
    query = sa.select(*rules.exact(lower, names), *rules.exact(upper, names)).join_from(
        lower.sql, upper.sql, rules.joined(lineage, lower, upper)
    )
    query = rules.dialect.current(query)
    above = {
        row[:width]: row[width:]
        for found in rules.having(lower, names, parents)
        for row in connection.execute(query.where(found)).all()
    }

    going = set(parents)
    heirs: dict[Values, Values | None] = {}
    for start in parents:
        trail: set[Values] = set()
        at: Values | None = start
        while at is not None and at in going and at not in heirs and at not in trail:
            trail.add(at)
            at = above.get(at)
        heir = None if at is None or at in trail else heirs.get(at, at)
        heirs.update(dict.fromkeys(trail, heir))
    return heirs
