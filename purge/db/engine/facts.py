"""What the survey reads of each row, and reads again before the row is deleted."""

import functools

from purge.db.conditions import Rules, TableRef, truth
from purge.db.dialects.base import Expression, Values
from purge.profiles.definition import Kind
from purge.schema.graph import Link


class RowSnapshot:
    """The layout of a table's surveyed rows.

    A row is its handle, the columns by which it refers to others, and then
    whether it is: own, selected, expired, undated, and carried by each part link.
    While all that is the same, so is the row's share in the verdict.
    """

    def __init__(self, rules: Rules, table: str) -> None:
        plan = rules.plan
        self._rules = rules
        self.rows: TableRef = rules.source(table)
        self.identity = plan.identity(table)
        self.handle = plan.handle(table)
        links = plan.graph.links_from(table)
        # The purge itself moves a reparent link, and no verdict rests on one.
        referring = (c for k in links if k.kind is not Kind.REPARENT for c in k.columns)
        self._names = tuple(dict.fromkeys([*self.handle, *referring]))
        self._part_links = [link for link in links if plan.can_carry(link)]
        #: Where own, selected, expired and undated stand in a row.
        self.states = slice(len(self._names), len(self._names) + 4)

    @functools.cached_property
    def columns(self) -> list[Expression]:
        rules, rows = self._rules, self.rows
        conditions = [
            rules.own(rows),
            rules.selected(rows),
            rules.expired(rows),
            rules.undated(rows),
            *(rules.carried(link, rows) for link in self._part_links),
        ]
        return [
            *rules.exact(rows, self._names),
            *(truth(c).label(None) for c in conditions),
        ]

    def carries(self, link: Link) -> int | None:
        """Return where a row says that this link carries it, if it ever can."""
        if link not in self._part_links:
            return None
        return self.states.stop + self._part_links.index(link)

    def identity_of(self, row: Values) -> Values:
        return row[: len(self.identity)]

    def handle_of(self, row: Values) -> Values:
        return row[: len(self.handle)]
