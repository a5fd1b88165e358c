"""Rows whose key is taken in the shadow table.

If a different row has it, they stay. An identical one is only an earlier copy, as a
restore from an export leaves it, and is replaced.
"""

from collections.abc import Iterator, Mapping

import sqlalchemy as sa

from purge.db import scan
from purge.db.archive import fitness
from purge.db.conditions import Scope
from purge.db.connection.session import Session
from purge.db.dialects import copying
from purge.db.scan import KeysetScan
from purge.db.sql import TableRef
from purge.report import Report
from purge.schema.predicates import Condition, count_of, unless
from purge.schema.tables import Columns, Table

_KEYS_TO_NAME = 10


class Clashes:
    """Looks for them once, so that only a table that has some pays in each batch."""

    def __init__(self, scope: Scope, shadows: Mapping[str, Table]) -> None:
        self._scope = scope
        self._copier = copying.for_dialect(scope.dialect)
        self._shadows = {
            name: shadow for name, shadow in shadows.items() if self._keys(name, shadow)
        }
        #: Tables whose rows can clash with each other: only the shadow has the key.
        self._lax = {
            name
            for name, shadow in self._shadows.items()
            if not all(map(scope.plan.tables[name].is_unique, self._keys(name, shadow)))
        }
        self._watched = set(self._lax)

    def stays(self, rows: TableRef) -> Condition:
        return self._taken(rows) if rows.name in self._watched else sa.false()

    def drop_copies(
        self, connection: sa.Connection, name: str, where: Condition
    ) -> None:
        """Delete the earlier copies of rows that are about to be copied."""
        if name not in self._watched or not self._has_same_key(name):
            return
        scope, rows, shadow = self._scope, self._scope.table(name), self._shadows[name]
        twin = scope.table(shadow.name)
        query = sa.select(*twin.exact(shadow.key)).where(
            where,
            *self._same(rows, shadow.sql, shadow.key),
            self._copy(rows, shadow.sql),
        )
        keys = [tuple(key) for key in connection.execute(query)]
        for found in twin.with_values(shadow.key, keys):
            connection.execute(scope.dialect.delete(shadow, found, shadow.key))

    def same_key(self, name: str) -> Condition | None:
        """Return what joins a table's rows to their copies, if they share a key."""
        if name not in self._shadows or not self._has_same_key(name):
            return None
        shadow = self._shadows[name]
        return sa.and_(*self._same(self._scope.table(name), shadow.sql, shadow.key))

    def find(self, session: Session, report: Report) -> None:
        """Call this before any use of ``stays``."""
        empty = scan.empty_among(session, self._shadows.values())
        for name, shadow in self._shadows.items():
            if shadow.name not in empty and self._count(session, name, report):
                self._watched.add(name)

    def find_new(self, session: Session, report: Report) -> None:
        """Count again where the run's own rows may have taken keys."""
        for name in self._lax:
            self._count(session, name, report)

    def _count(self, session: Session, name: str, report: Report) -> bool:
        """Report the rows that a clash keeps; return whether any key is taken."""
        scope, rows, table = self._scope, self._scope.table(name), report.tables[name]
        table.clashes, table.clash_keys = 0, []
        identity = scope.plan.identity(name)
        walk, possible = KeysetScan(scope.table(name)), False
        while window := walk.next(session):
            session.wait(0)
            taken = window.contains(rows) & self._taken(rows, by_copies=True)
            clashing = self._due(rows) & self._taken(rows)
            counts = sa.select(sa.func.count(), count_of(clashing))
            ((mortal, due),) = session.rows(
                counts.select_from(rows.sql).where(
                    taken, scope.conditions.may_be_deleted(rows)
                )
            )
            possible = possible or mortal > 0
            table.clashes += due
            if due and (room := _KEYS_TO_NAME - len(table.clash_keys)):
                keys = sa.select(*rows.exact(identity))
                keys = keys.where(taken, clashing).limit(room)
                table.clash_keys += [
                    dict(zip(identity, map(str, key), strict=True))
                    for key in session.rows(keys.order_by(*rows.columns(identity)))
                ]
        return possible

    def _keys(self, name: str, shadow: Table) -> list[Columns]:
        table = self._scope.plan.tables[name]
        unique = (index.columns for index in shadow.indexes if index.unique)
        return list(filter(table.has_columns, dict.fromkeys(unique)))

    def _has_same_key(self, name: str) -> bool:
        return self._shadows[name].key in self._keys(name, self._shadows[name])

    def _taken(self, rows: TableRef, *, by_copies: bool = False) -> Condition:
        shadow, ways = self._shadows[rows.name], []
        for key in self._keys(rows.name, shadow):
            twin = shadow.sql.alias()
            holder = sa.exists().select_from(twin).where(*self._same(rows, twin, key))
            if not by_copies and self._has_same_key(rows.name):
                holder = holder.where(unless(self._copy(rows, twin)))
            ways.append(holder.correlate_except(twin))
        return sa.or_(*ways)

    def _same(
        self, rows: TableRef, twin: sa.FromClause, key: Columns
    ) -> Iterator[Condition]:
        columns = self._shadows[rows.name].columns
        for name in key:
            ours = self._scope.dialect.comparable(rows.sql.c[name], twin.c[name])
            yield twin.c[name] == self._copier.converted(ours, columns[name])

    def _copy(self, rows: TableRef, twin: sa.FromClause) -> Condition:
        names = fitness.copied_columns(rows.table, self._shadows[rows.name])
        return sa.and_(
            *(self._copier.identical(twin.c[n], rows.sql.c[n]) for n in names)
        )

    def _due(self, rows: TableRef) -> Condition:
        """Is expired and selected, or is a part of such a row."""
        scope = self._scope
        ways = [scope.conditions.expired(rows) & scope.conditions.selected(rows)]
        for link in filter(scope.plan.cascades, scope.plan.graph.links_from(rows.name)):
            owner = scope.alias(link.parent)
            due = (
                self._due(owner)
                if scope.plan.descends(link)
                else scope.conditions.expired(owner)
            )
            owned = sa.exists().select_from(owner.sql).correlate_except(owner.sql)
            owned = owned.where(rows.refers_to(owner, link), due)
            ways.append(scope.conditions.may_cascade(link, rows) & owned)
        return sa.or_(*ways)
