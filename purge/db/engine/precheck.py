"""Counts what lies beneath a batch of expired rows, without locking anything."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from purge.db.conditions import Rules, count_of
from purge.db.connection.session import Session
from purge.db.dialects.base import Condition, Expression, Query, Values
from purge.db.plan import Path, Plan
from purge.profiles.definition import Kind


@dataclasses.dataclass
class Count:
    #: Rows that go with the family, or move when it goes. One that two paths lead
    #: to is counted twice.
    members: int = 0
    #: Rows that refer to the family and do not go with it.
    strangers: int = 0


def without_repeats(counts: Mapping[Path, Count], plan: Plan) -> dict[Path, Count]:
    """Leave out each path that seems to lead to the same rows as a shorter one.

    Designate's records belong both to a zone and to its record sets. If this guess
    is wrong, rows still refer to the family, and its transaction is rolled back.
    """
    uses = collections.Counter(link for path in counts for link in path)
    kept: dict[Path, Count] = {}
    for path in sorted(counts, key=len):
        count, last = counts[path], path[-1]
        repeats = any(
            len(other) < len(path) and other[-1].child == last.child and same == count
            for other, same in kept.items()
        )
        plain = plan.is_leaf(last.child) and plan.descends(last) and uses[last] == 1
        if count.strangers or not (repeats and plain):
            kept[path] = count
    return kept


class Precheck:
    def __init__(self, rules: Rules, table: str, paths: Sequence[Path]) -> None:
        self._rules = rules
        self._roots = rules.source(table)
        self._queries = {path: self._query(path) for path in paths}

    def by_path(self, session: Session, roots: Condition) -> dict[Path, Count]:
        """Count for all the roots together, along each path that has any rows."""
        if not self._queries:
            return {}
        paths = list(self._queries)
        queries = (
            query.where(roots).add_columns(sa.literal_column(str(position)))
            for position, query in enumerate(self._queries.values())
        )
        return {
            paths[position]: Count(members, rows - members)
            for rows, members, position in session.rows(sa.union_all(*queries))
            if rows
        }

    def by_root(
        self, session: Session, roots: Condition, paths: Sequence[Path]
    ) -> dict[Values, Count]:
        """Count for each root along the given paths."""
        key = self._roots.table.key
        counts: dict[Values, Count] = collections.defaultdict(Count)
        for path in paths:
            query = (
                self._queries[path]
                .where(roots)
                .add_columns(*self._rules.exact(self._roots, key))
                .group_by(*self._roots.columns(key))
            )
            for row in session.rows(query):
                counts[row[2:]].members += row[1]
                counts[row[2:]].strangers += row[0] - row[1]
        return counts

    def _query(self, path: Path) -> Query:
        rules, above = self._rules, self._roots
        joins: sa.FromClause = above.sql
        for link in path:
            below = rules.alias(link.child)
            joins = joins.join(below.sql, rules.joined(link, below, above))
            above = below
        members: Expression = sa.literal_column("0")
        if path[-1].kind is Kind.REPARENT:
            members = sa.func.count()
        elif rules.plan.descends(path[-1]):
            members = count_of(rules.carried(path[-1], above))
        return sa.select(sa.func.count(), members).select_from(joins)
