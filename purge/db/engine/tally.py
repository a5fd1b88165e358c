"""Counts a window's selected rows by their state."""

import dataclasses
import functools

import sqlalchemy as sa

from purge.db.conditions import Rules, count_of
from purge.db.connection.session import Session
from purge.db.dialects.base import Query
from purge.db.scan import KeyRange


@dataclasses.dataclass
class Tally:
    expired: int = 0
    #: The expired rows that are not bound to a whole owner.
    own: int = 0
    undated: int = 0
    kept: int = 0

    def add(self, other: "Tally") -> None:
        self.expired += other.expired
        self.own += other.own
        self.undated += other.undated
        self.kept += other.kept


class Counter:
    def __init__(self, rules: Rules, table: str) -> None:
        self._rules = rules
        self._rows = rules.source(table)

    def count(self, session: Session, window: KeyRange) -> Tally:
        query = self._query.where(window.contains(self._rules, self._rows))
        return Tally(*session.rows(query)[0])

    @functools.cached_property
    def _query(self) -> Query:
        rules, rows = self._rules, self._rows
        states = rules.expired, rules.own, rules.undated, rules.kept
        return (
            sa.select(*(count_of(state(rows)) for state in states))
            .select_from(rows.sql)
            .where(rules.selected(rows))
        )
