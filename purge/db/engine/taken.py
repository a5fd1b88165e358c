"""The rows that a transaction has locked to delete, and what still refers to them."""

import collections
from collections.abc import Iterable, Iterator, Sequence

import sqlalchemy as sa

from purge.db.conditions import Rules
from purge.db.connection.session import Conflict
from purge.db.dialects.base import Condition, Expression, Values
from purge.schema.graph import Link


class Taken:
    def __init__(self, connection: sa.Connection, rules: Rules) -> None:
        self._connection = connection
        self._rules = rules
        #: For each table, each row's handle by its identity.
        self.handles: dict[str, dict[Values, Values]] = collections.defaultdict(dict)
        #: More than the handles only where a table without a key has equal rows.
        self.counts: collections.Counter[str] = collections.Counter()

    def add(self, table: str, handles: Iterable[Values]) -> list[Values]:
        """Note rows that are locked, and return those not noted before."""
        width, known = len(self._rules.plan.identity(table)), self.handles[table]
        fresh = [handle for handle in handles if handle[:width] not in known]
        known.update((handle[:width], handle) for handle in fresh)
        self.counts[table] += len(fresh)
        return fresh

    def referred(
        self, link: Link, parents: Iterable[Values] | None = None
    ) -> list[Values]:
        """Return the values by which a link names these parents, or all taken ones."""
        if parents is None:
            parents = self.handles[link.parent].values()
        handle = self._rules.plan.handle(link.parent)
        if handle == link.parent_columns:
            return list(parents)
        if not (columns := list(zip(*parents, strict=True))):
            return []
        wanted = (columns[handle.index(name)] for name in link.parent_columns)
        return list(zip(*wanted, strict=True))

    def referring(
        self, link: Link, parents: Iterable[Values] | None = None
    ) -> Iterator[Condition]:
        rows = self._rules.source(link.child)
        return self._rules.having(rows, link.columns, self.referred(link, parents))

    def shut_out(self, link: Link) -> None:
        """Make a new reference by a foreign key wait for this transaction."""
        rows = self._rules.source(link.parent)
        for guard in self._rules.dialect.guards(rows.table, link.parent_columns):
            for where in self._rules.having(
                rows, link.parent_columns, self.referred(link)
            ):
                self._connection.execute(guard.where(where))

    def is_used(self, link: Link) -> bool:
        return bool(self._referrers(link, [sa.literal_column("1")], 1))

    def require_unused(self, link: Link, *, but_by_taken: bool) -> None:
        """Raise Conflict if a row refers to a taken one by this link."""
        if but_by_taken and (going := self.handles[link.child]):
            rows = self._rules.source(link.child)
            identity = self._rules.exact(rows, self._rules.plan.identity(link.child))
            found = self._referrers(link, identity, self.counts[link.child] + 1)
            used = any(referrer not in going for referrer in found)
        else:
            used = self.is_used(link)
        if used:
            raise Conflict(f"a row has come to refer by {link}")

    def _referrers(
        self, link: Link, columns: Sequence[Expression], most: int
    ) -> list[Values]:
        table = self._rules.plan.tables[link.child].sql
        query = sa.select(*columns).select_from(table).limit(most)
        query = self._rules.dialect.current(query)
        return [
            tuple(row)
            for where in self.referring(link)
            for row in self._connection.execute(query.where(where)).all()
        ]
