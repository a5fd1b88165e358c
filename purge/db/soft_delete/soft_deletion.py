"""Soft-deletes and undeletes a row with its parts, in the caller's transaction.

No record is kept. A part belongs to its owner's deletion if it has the owner's date.
"""

import collections
import datetime
import logging
from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

from purge.db import keys
from purge.db.conditions import Scope
from purge.db.connection import faults
from purge.db.dialects import flagging
from purge.db.soft_delete import family
from purge.db.soft_delete.caller import Caller, mapper_of, table_name
from purge.db.soft_delete.family import Members
from purge.db.sql import TableRef
from purge.exception import InvalidInput, KeyClash
from purge.profiles.loading import ProfileSource
from purge.schema.columns import as_moment, rounded_down
from purge.schema.predicates import Condition, truth, unless

LOG = logging.getLogger(__name__)

_MICROSECOND = datetime.timedelta(microseconds=1)


def soft_delete(
    transaction: Any,
    owner: Any,
    key: object = None,
    *,
    profile: ProfileSource | None = None,
) -> dict[str, int]:
    """Flag a row and its live parts at every depth, all with one date.

    ``transaction`` is a Session, a Connection, or a context in an enginefacade
    block. ``owner`` is an ORM object, or a model or a table's name with a ``key``.
    Returns the rows flagged in each table: none if the row was deleted already.

    :raises RowNotFound: if there is no such row.
    :raises KeyClash: if a unique key refuses. Nothing was changed.
    """
    change = _Change(Caller(transaction, owner, key), profile)
    return change.make(deleting=True)


def undelete(
    transaction: Any,
    owner: Any,
    key: object = None,
    *,
    profile: ProfileSource | None = None,
) -> dict[str, int]:
    """Bring back a row, and exactly the parts that were flagged with it.

    The arguments, the result and the errors are those of ``soft_delete``.
    """
    change = _Change(Caller(transaction, owner, key), profile)
    return change.make(deleting=False)


def read_parts(
    transaction: Any,
    owner: Any,
    key: object = None,
    *,
    part: Any,
    profile: ProfileSource | None = None,
) -> list[Any]:
    """Return a row's parts in one table, at any depth, in the order of their keys.

    A live row has its live parts; a deleted row has them all, flagged or not.
    They are objects if ``part`` is a model, and dicts if it names a table.
    """
    caller = Caller(transaction, owner, key)
    connection, scope = caller.connection, caller.scope(profile)
    found = _find(caller, scope)
    rows = scope.table(keys.table_named(scope.plan.tables, table_name(part)).name)
    links = family.links_towards(scope, [rows.name])
    if not any(link.parent == found.rows.name for link in links):
        raise InvalidInput(
            f"profile {scope.plan.graph.profile.name!r} does not make {rows.name} a"
            f" part of {found.rows.name}; declare it with part() in LINKS"
        )
    deleted, _ = _state(connection, scope, found, lock=False)
    parts = family.parts_of(connection, scope, found, links, only_live=not deleted)
    wanted = [members.where for members in parts if members.rows.name == rows.name]
    if mapper_of(part) is None:
        return _as_dicts(connection, rows, wanted)
    return caller.load(part, _as_dicts(connection, rows, wanted))


class _Change:
    def __init__(self, caller: Caller, profile: ProfileSource | None) -> None:
        self._caller = caller
        self._connection = caller.connection
        self._profile = profile
        self._counts: collections.Counter[str] = collections.Counter()

    def make(self, *, deleting: bool) -> dict[str, int]:
        with self._caller.all_or_nothing():
            self._scope = scope = self._caller.scope(self._profile)
            owner = _find(self._caller, scope)
            if not owner.rows.policy.is_readable:
                raise InvalidInput(
                    f"table {owner.rows.name!r} has no deleted flag; name the row"
                    " that owns this one"
                )
            deleted, date = _state(self._connection, scope, owner, lock=True)
            if deleting and not deleted:
                self._flag(owner, self._parts(owner))
            elif deleted and not deleting:
                self._revive(owner, self._parts(owner) if date else [], date)
        changed, policies = {owner.rows.name, *self._counts}, scope.plan.policies
        self._caller.refresh({name: policies[name].mark_columns for name in changed})
        return dict(+self._counts)

    def _parts(self, owner: Members) -> list[Members]:
        scope = self._scope
        flagged = [name for name, it in scope.plan.policies.items() if it.is_readable]
        links = family.links_towards(scope, flagged)
        parts = family.parts_of(self._connection, scope, owner, links, lock=True)
        return [members for members in parts if members.rows.name in flagged]

    def _flag(self, owner: Members, parts: list[Members]) -> None:
        moment = self._unused_moment(owner, parts)
        for rows, where in [owner, *parts]:
            values = rows.policy.deleted_values(self._connection, moment)
            stays = rows.policy.is_deleted(rows)
            if where is not owner.where:
                stays |= rows.policy.is_in_use(rows)
            self._update(rows, where & unless(stays), values)

    def _revive(
        self, owner: Members, parts: list[Members], date: datetime.datetime | None
    ) -> None:
        self._make_live(*owner)
        for rows, where in parts:
            if date is not None and rows.policy.dates:
                self._make_live(rows, where & self._dated(rows, date))
            else:
                LOG.warning("%s has no deleted_at, so its rows stay flagged", rows.name)

    def _make_live(self, rows: TableRef, where: Condition) -> None:
        model = self._caller.model_table(rows.name)
        values = rows.policy.live_values(self._connection, rows, model)
        self._update(rows, where & rows.policy.is_deleted(rows), values)

    def _dated(self, rows: TableRef, moment: datetime.datetime) -> Condition:
        # Not "=": SQLite keeps one moment in several spellings.
        column, by = rows.policy.date(rows), self._scope.dialect.at_or_before
        return by(column, moment) & ~by(column, moment - _MICROSECOND)

    def _unused_moment(self, owner: Members, parts: list[Members]) -> datetime.datetime:
        """Return now, or the first moment after it that no flagged part has.

        Every table must keep it unchanged, so on MySQL it is a whole second.
        """
        scope = self._scope
        dated = [members for members in [owner, *parts] if members.rows.policy.dates]
        ticks = (it.rows.policy.date_step for it in dated)
        tick = max(ticks, default=_MICROSECOND)
        moment = rounded_down(_now(), tick)
        taken: set[datetime.datetime | None] = set()
        for rows, where in dated:
            before = scope.dialect.at_or_before(
                rows.policy.date(rows), moment - _MICROSECOND
            )
            dates = sa.select(rows.deletion_date()).with_for_update()
            later = dates.where(where, rows.policy.is_deleted(rows), ~before)
            taken.update(map(as_moment, self._connection.scalars(later)))
        while moment in taken:
            moment += tick
        return moment

    def _update(self, rows: TableRef, where: Condition, values: dict[str, Any]) -> None:
        statement = sa.update(rows.table.sql).where(where).values(values)
        try:
            self._counts[rows.name] += self._connection.execute(statement).rowcount
        except faults.ERRORS as error:
            if not flagging.is_duplicate(error):
                raise
            raise KeyClash(
                f"another row of {rows.name} has the unique key that this change needs"
                f" ({faults.cause(error, self._connection.engine.url)}); nothing was"
                " changed: rename, delete or purge that row first"
            ) from error


def _now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


def _find(caller: Caller, scope: Scope) -> Members:
    rows = scope.table(keys.table_named(scope.plan.tables, caller.table).name)
    execute = caller.connection.execute
    return Members(rows, keys.one_row(lambda q: execute(q).all(), rows, caller.key))


def _state(
    connection: sa.Connection, scope: Scope, owner: Members, *, lock: bool
) -> tuple[bool, datetime.datetime | None]:
    """Return whether a row is flagged, and its date."""
    rows = owner.rows
    date = [rows.deletion_date()]
    query = sa.select(truth(rows.policy.is_deleted(rows)), *date).where(owner.where)
    found = connection.execute(query.with_for_update() if lock else query).first()
    if found is None:
        raise keys.vanished(rows)
    return bool(found[0]), as_moment(found[1])


def _as_dicts(
    connection: sa.Connection, rows: TableRef, wanted: Iterable[Condition]
) -> list[dict[str, Any]]:
    key, names = rows.table.key, rows.sql.c.keys()
    found: dict[Any, list[dict[str, Any]]] = {}
    for where in wanted:
        # Two links may lead to one row. Equal rows without a key come together.
        page = collections.defaultdict(list)
        for values in connection.execute(sa.select(rows.sql).where(where)):
            row = dict(zip(names, values, strict=True))
            page[tuple(row[name] for name in key) or repr(values)].append(row)
        found.update(page)
    return [row for it in (sorted(found) if key else found) for row in found[it]]
