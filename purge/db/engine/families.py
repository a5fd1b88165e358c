"""Sorts a table's expired rows into batches of families that are plainly free."""

import functools
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Values
from purge.db.engine import census
from purge.db.engine.batches import Batches
from purge.db.engine.census import Census
from purge.db.engine.walk import Window
from purge.db.session import Session
from purge.schema.graph import Link

# Beyond this the census would pass a database's limit on UNIONs or joins.
_MOST_PATHS = 60
# Aim a little short, so that a window seldom holds more than a batch may.
_MARGIN = 0.95
_GROWTH_OF_DOUBT = 4


class Free(NamedTuple):
    keys: list[Values]
    #: The links along which they have parts.
    links: set[Link]
    size: int


class Families:
    def __init__(self, batches: Batches, table: str, empty: Collection[str]) -> None:
        """``empty`` names tables that had no rows when the run began."""
        self._batches = batches
        self._rules = rules = batches.rules
        self._table = table
        self._rows = rules.source(table)
        paths = rules.plan.paths_below(table, avoiding=empty)
        self._paths = list(itertools.islice(paths, _MOST_PATHS + 1))
        #: The rows in a family of the latest batch, from which the next is sized.
        self.size = 1.0 + len(self._paths)
        #: The links along which a census has found parts.
        self.links: frozenset[Link] = frozenset()
        self._guesses_repeats = True
        # How many more censuses must find all free before batches go without one.
        self._doubt = self._doubt_after_surprise = int(not rules.plan.is_leaf(table))

    @property
    def are_countable(self) -> bool:
        return len(self._paths) <= _MOST_PATHS

    @property
    def are_trusted(self) -> bool:
        """Whether the next ones can be expected to be free, as the latest were."""
        return self._doubt <= 0

    @property
    def need_scans(self) -> bool:
        """Whether to look for referrers means to read a whole table."""
        tables = self._rules.plan.tables
        return any(
            link.foreign_key is None
            and tables[link.child].index_on(link.columns) is None
            for *_, link in self._paths
        )

    @property
    def wanted(self) -> int:
        """How many make a batch."""
        return max(1, int(self._batches.pacer.size * _MARGIN / self.size))

    def surprised(self) -> None:
        """Note that a batch without a census was rolled back."""
        self._doubt_after_surprise *= _GROWTH_OF_DOUBT
        self._doubt = self._doubt_after_surprise

    def misjudged(self) -> None:
        """Note that a batch was rolled back in spite of its census."""
        self._guesses_repeats = False

    def free(self, session: Session, window: Window, *, dense: bool) -> Iterator[Free]:
        rules, rows, key = self._rules, self._rows, self._rows.table.key
        own = rules.own(rows) & rules.selected(rows)
        keys = session.rows(
            sa.select(*rules.exact(rows, key))
            .where(window.contains(rules, rows), own)
            .order_by(*rows.columns(key))
        )
        start, after = 0, window.after
        allowance = functools.partial(self._batches.allowance, self._table)
        while start < len(keys) and allowance(1):
            self._batches.control.checkpoint()
            # Take a little more than wanted, sooner than leave a tiny last batch.
            wanted, left = self.wanted, len(keys) - start
            count = allowance(wanted if left > wanted / _MARGIN else left)
            chunk = keys[start : start + count]
            if dense:
                stretch = Window(after, chunk[-1]).contains(rules, rows)
                finder: Condition = stretch & self._batches.retests.root(self._table)
            else:
                chunk = chunk[: self._most_keys_in_a_census()]
                (finder,) = rules.identified(rows, chunk)
            yield from self._sort_out(session, chunk, finder)
            start, after = start + len(chunk), chunk[-1]

    def _most_keys_in_a_census(self) -> int:
        repeats = len(self._rows.table.key) * max(1, len(self._paths) // 4)
        return max(1, self._rules.dialect.max_values // repeats)

    def _sort_out(
        self, session: Session, keys: list[Values], finder: Condition
    ) -> Iterator[Free]:
        pacer = self._batches.pacer
        counts = self._census.by_path(session, finder)
        if self._guesses_repeats:
            counts = census.without_repeats(counts, self._rules.plan)
        links = {link for path in counts for link in path}
        size = len(keys) + sum(count.members for count in counts.values())
        self.size = size / len(keys)
        if not any(count.strangers for count in counts.values()):
            self.links |= links
            self._doubt -= 1
            if size <= pacer.ceiling:
                yield Free(keys, links, size)
                return
        else:
            self._doubt = max(self._doubt, 1)

        by_root = self._census.by_root(session, finder, list(counts))
        free: list[Values] = []
        size = 0
        for key in keys:
            family = 1 + by_root[key].members
            if by_root[key].strangers or family > pacer.limit:
                continue
            if free and size + family > pacer.size:
                yield Free(free, links, size)
                free, size = [], 0
            free.append(key)
            size += family
        if free:
            yield Free(free, links, size)

    @functools.cached_property
    def _census(self) -> Census:
        return Census(self._rules, self._table, self._paths)
