"""The conditions by which each transaction tests its rows again.

They are built once for a run: SQLAlchemy takes longer over that than a small DELETE.
"""

import functools

import sqlalchemy as sa

from purge.db.conditions import Rules
from purge.db.dialects.base import Condition, Query
from purge.db.engine import unread
from purge.db.engine.emptiness import Vacancies
from purge.schema.graph import Link


class Retests:
    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.vacancies = Vacancies(rules)
        self.root = functools.cache(self._root)
        self.part = functools.cache(self._part)
        self.locked = functools.cache(self._locked)
        self.leaves_none = functools.cache(self._leaves_none)
        self.handles = functools.cache(self._handles)

    def _root(self, table: str) -> Condition:
        rows = self.rules.source(table)
        return self.rules.expired(rows) & self.rules.selected(rows)

    def _part(self, link: Link) -> Condition:
        return self.rules.carriable(link, self.rules.source(link.child))

    def _locked(self, table: str) -> Condition:
        # The lock has tested the keepers, whose answer a sink's copy may change.
        return self.rules.without_keepers().mortal(self.rules.source(table))

    def _leaves_none(self, link: Link) -> bool:
        """Whether no row can refer to a locked owner, once its parts are deleted."""
        rules = self.rules
        return (
            rules.carries_all(link)
            and unread.lock_shuts_out(rules, link)
            and not rules.dialect.can_miss_updated_rows
        )

    def _handles(self, table: str) -> Query:
        rules = self.rules
        return sa.select(*rules.exact(rules.source(table), rules.plan.handle(table)))
