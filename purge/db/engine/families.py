"""Sorts a table's expired rows into batches of families that are plainly free."""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import sqlalchemy as sa

from purge.db.connection.session import Session
from purge.db.dialects.base import Condition, Query, Values
from purge.db.engine import precheck
from purge.db.engine.batches import Batches
from purge.db.engine.experience import BatchStatistics
from purge.db.engine.precheck import Count, Precheck
from purge.db.plan import Path
from purge.db.scan import KeyRange
from purge.schema.graph import Link

# Beyond this the census would pass a database's limit on UNIONs or joins.
_MOST_PATHS = 60
# Aim a little short, so that a window seldom holds more than a batch may.
_MARGIN = 0.95
# Families vary, and a batch of them that fills the transaction is rolled back.
_ROOM_FOR_SURPRISE = 0.85


class Free(NamedTuple):
    keys: list[Values]
    #: The links along which they have parts.
    links: Collection[Link]
    size: int
    #: If no census has counted them, ``size`` is the most that they may come to.
    is_counted: bool = True


class Families:
    def __init__(self, batches: Batches, table: str, empty: Collection[str]) -> None:
        """``empty`` names tables that had no rows when the run began."""
        self._batches = batches
        self._rules = rules = batches.rules
        self._table = table
        self._rows = rules.source(table)
        paths = rules.plan.paths_below(table, avoiding=empty)
        self._paths = list(itertools.islice(paths, _MOST_PATHS + 1))
        guess = BatchStatistics(
            size=1 + len(self._paths), is_leaf=rules.plan.is_leaf(table)
        )
        self.experience = batches.experience.setdefault(table, guess)

    @property
    def are_countable(self) -> bool:
        return len(self._paths) <= _MOST_PATHS

    @property
    def can_be_bounded(self) -> bool:
        """Whether a transaction can test and limit them without a census."""
        plan = self._rules.plan
        return (
            self._rules.dialect.bounds_deletes
            and not plan.whole_owners(self._table)
            and not any(map(plan.may_be_bound, self.experience.links))
        )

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
        return max(1, int(self._batches.pacer.size * _MARGIN / self.experience.size))

    def wanted_unseen(self, most: int) -> int:
        """How many make a batch that no census counts, of ``most`` rows at most."""
        return min(self.wanted, int(most * _ROOM_FOR_SURPRISE / self.experience.size))

    def free(
        self,
        session: Session,
        window: KeyRange,
        *,
        dense: bool,
        most: int | None = None,
    ) -> Iterator[Free]:
        """Sort the window's expired rows, or the first ``most`` of them."""
        rules, rows, key = self._rules, self._rows, self._rows.table.key
        keys = session.rows(
            self._keys.where(window.contains(rules, rows))
            .order_by(*rows.columns(key))
            .limit(most)
        )
        start, after = 0, window.after
        allowance = functools.partial(self._batches.allowance, self._table)
        while start < len(keys) and allowance(1):
            self._batches.control.checkpoint()
            ceiling = self._batches.pacer.ceiling
            if unseen := self._unseen_in(ceiling):
                chunk = keys[start : start + allowance(unseen)]
                yield Free(chunk, self.experience.links, ceiling, is_counted=False)
                if not self.experience.is_trusted:
                    continue
            else:
                # Take a little more than wanted, sooner than leave a tiny last batch.
                wanted, left = self.wanted, len(keys) - start
                count = allowance(wanted if left > wanted / _MARGIN else left)
                chunk, finder = self._finder(keys[start : start + count], after, dense)
                batches = self._sort_out(session, chunk, finder)
                if batches is None:
                    continue
                yield from batches
            start, after = start + len(chunk), chunk[-1]
            self.experience.last_key = after

    def _unseen_in(self, most: int) -> int:
        """Return how many families the next batch may take without a census."""
        # With nothing to count, a census costs nothing.
        worthwhile = self._paths and self.experience.is_trusted
        return self.wanted_unseen(most) if worthwhile and self.can_be_bounded else 0

    def _finder(
        self, keys: list[Values], after: Values | None, dense: bool
    ) -> tuple[list[Values], Condition]:
        """Return as many of the keys as one census can take, and what finds them."""
        rules, rows = self._rules, self._rows
        if dense:
            stretch = KeyRange(after, keys[-1]).contains(rules, rows)
            return keys, stretch & self._batches.retests.root(self._table)
        repeats = len(rows.table.key) * max(1, len(self._paths) // 4)
        keys = keys[: max(1, rules.dialect.max_values // repeats)]
        (finder,) = rules.identified(rows, keys)
        return keys, finder

    def _sort_out(
        self, session: Session, keys: list[Values], finder: Condition
    ) -> Iterable[Free] | None:
        """Return None if they are free but too many, and fewer can now go unseen."""
        ceiling, experience = self._batches.pacer.ceiling, self.experience
        counts = self._census.by_path(session, finder)
        if experience.guesses_repeats:
            counts = precheck.without_repeats(counts, self._rules.plan)
        links = {link for path in counts for link in path}
        size = len(keys) + sum(count.members for count in counts.values())
        experience.size = size / len(keys)
        if any(count.strangers for count in counts.values()):
            experience.found_held()
        else:
            experience.found_free(links)
            if size <= ceiling:
                return [Free(keys, links, size)]
            if self._unseen_in(ceiling):
                return None
        return self._one_by_one(session, keys, finder, counts)

    def _one_by_one(
        self,
        session: Session,
        keys: list[Values],
        finder: Condition,
        counts: Mapping[Path, Count],
    ) -> Iterator[Free]:
        pacer, links = self._batches.pacer, {link for path in counts for link in path}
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
    def _keys(self) -> Query:
        rules, rows = self._rules, self._rows
        query = sa.select(*rules.exact(rows, rows.table.key))
        return query.where(rules.own(rows), rules.selected(rows))

    @functools.cached_property
    def _census(self) -> Precheck:
        return Precheck(self._rules, self._table, self._paths)
