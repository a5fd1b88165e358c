"""Counts a window's selected rows by their state."""

import dataclasses

import sqlalchemy as sa

from purge.db.engine.walk import Window
from purge.db.rules import Rules, count_of
from purge.db.session import Session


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


def count(session: Session, rules: Rules, table: str, window: Window) -> Tally:
    rows = rules.source(table)
    states = rules.expired(rows), rules.own(rows), rules.undated(rows), rules.kept(rows)
    query = (
        sa.select(*map(count_of, states))
        .select_from(rows.sql)
        .where(window.contains(rules, rows), rules.selected(rows))
    )
    return Tally(*session.rows(query)[0])
