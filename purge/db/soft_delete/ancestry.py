"""Tells which live parts hold an expired owner, by climbing their part links."""

import collections
import datetime
from collections.abc import Sequence

import sqlalchemy as sa

from purge.db.conditions import Scope
from purge.db.dialects.base import Query, Values
from purge.db.sql import TableRef
from purge.schema.columns import as_moment
from purge.schema.graph import Link
from purge.schema.predicates import Condition, truth

#: How many owners up the server looks, before it leaves the rest to the climb.
_LEVELS_IN_A_STATEMENT = 3

#: A table, and a row's identity in it.
_Row = tuple[str, Values]


def owner_links(scope: Scope, table: str) -> list[Link]:
    links = scope.plan.graph.links_from(table)
    purgeable = scope.plan.purgeable
    return [k for k in links if scope.plan.cascades(k) and k.parent in purgeable]


def flaggable(scope: Scope, rows: TableRef) -> Condition:
    """Is a live part, and not one that its service reads only while unflagged."""
    links = owner_links(scope, rows.name)
    not_a_never_flagged_part = (
        sa.or_(*(column.is_(None) for column in rows.columns(link.columns)))
        for link in links
        if link.never_flagged
    )
    live = sa.or_(
        sa.false(), *(scope.conditions.live_part(link, rows) for link in links)
    )
    return sa.and_(live, *not_a_never_flagged_part)


def suspect(scope: Scope, rows: TableRef) -> Condition:
    """Is true of each row that ``dates_due`` would return, and of few others."""
    return flaggable(scope, rows) & _under_expired(scope, rows, _LEVELS_IN_A_STATEMENT)


def dates_due(
    connection: sa.Connection,
    scope: Scope,
    table: str,
    identities: Sequence[Values],
    *,
    lock: bool,
) -> dict[Values, datetime.datetime]:
    """Return the date to flag each row with: that of its nearest expired owner.

    Of several owners the latest counts. With ``lock``, the rows and all that the
    answer rests on stay as they are until the transaction ends.
    """
    climb = _Climb(connection, scope, lock)
    seen = {(table, identity) for identity in identities}
    level = {table: list(identities)}
    while level:
        above: dict[str, list[Values]] = collections.defaultdict(list)
        for name, rows in level.items():
            for owner in climb.step(name, rows):
                if owner not in seen:
                    seen.add(owner)
                    above[owner[0]].append(owner[1])
        level = above
    dates = climb.handed_down()
    asked = ((table, identity) for identity in identities)
    return {row[1]: dates[row] for row in asked if row in dates and row in climb.live}


def _passes(scope: Scope, link: Link, rows: TableRef) -> Condition:
    """Would go with its owner by this link, once it is flagged if need be."""
    return scope.conditions.may_cascade(link, rows) | flaggable(scope, rows)


def _under_expired(scope: Scope, rows: TableRef, levels: int) -> Condition:
    ways = []
    for link in owner_links(scope, rows.name):
        if not levels:
            return sa.true()
        owner = scope.alias(link.parent)
        doomed = scope.conditions.expired(owner) | _under_expired(
            scope, owner, levels - 1
        )
        ways.append(
            sa.exists()
            .select_from(owner.sql)
            .where(rows.refers_to(owner, link), doomed)
            .correlate_except(owner.sql)
        )
    return sa.or_(sa.false(), *ways)


class _Climb:
    def __init__(self, connection: sa.Connection, scope: Scope, lock: bool) -> None:
        self._connection = connection
        self._scope = scope
        self._lock = lock
        self._expired: dict[_Row, datetime.datetime] = {}
        self._parts: dict[_Row, list[_Row]] = collections.defaultdict(list)
        self.live: set[_Row] = set()

    def step(self, table: str, identities: list[Values]) -> list[_Row]:
        """Read these rows, and return the owners of those that are not expired."""
        scope, rows = self._scope, self._scope.table(table)
        climbing = []
        for found in rows.with_ids(identities):
            for row in self._connection.execute(self._states(rows, found)):
                identity, (expired, live, date) = row[:-3], row[-3:]
                if live:
                    self.live.add((table, identity))
                if not expired:
                    climbing.append(identity)
                elif moment := as_moment(date):
                    self._expired[table, identity] = moment
        return [
            owner
            for link in owner_links(scope, table)
            for owner in self._owners(link, climbing)
        ]

    def handed_down(self) -> dict[_Row, datetime.datetime]:
        dates: dict[_Row, datetime.datetime] = {}
        for row in sorted(self._expired, key=self._expired.__getitem__, reverse=True):
            waiting = [row]
            while waiting:
                fresh = [it for it in self._parts[waiting.pop()] if it not in dates]
                dates.update(dict.fromkeys(fresh, self._expired[row]))
                waiting += fresh
        return dates

    def _states(self, rows: TableRef, found: Condition) -> Query:
        scope, table = self._scope, rows.table
        query = sa.select(
            *rows.exact(scope.plan.identity(rows.name)),
            truth(scope.conditions.expired(rows)),
            truth(flaggable(scope, rows)),
            *([rows.deletion_date()]),
        ).where(found)
        query = scope.dialect.select_by(query, table, table.key)
        return scope.dialect.locking(query, table, skip=False) if self._lock else query

    def _owners(self, link: Link, identities: list[Values]) -> list[_Row]:
        scope = self._scope
        part, owner = scope.table(link.child), scope.alias(link.parent)
        names = scope.plan.identity(link.child)
        # The server matches part to owner, since only it knows their collation.
        query = (
            sa.select(
                *part.exact(names),
                *owner.exact(scope.plan.identity(link.parent)),
            )
            .select_from(part.sql.join(owner.sql, part.refers_to(owner, link)))
            .where(_passes(scope, link, part))
        )
        owners = []
        for found in part.with_ids(identities):
            for row in self._connection.execute(query.where(found)):
                owners.append((link.parent, row[len(names) :]))
                self._parts[owners[-1]].append((link.child, row[: len(names)]))
        return owners
