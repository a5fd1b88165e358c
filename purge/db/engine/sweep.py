"""The fast pass over one table: removes each family that nothing else refers to.

It takes no hard decision. A row that is referred to, in use, or too large for a
transaction is left for the survey, and ``leftovers`` says that there are some.
"""

import functools
import itertools
import threading
from collections.abc import Collection, Iterator
from typing import NamedTuple

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Values
from purge.db.engine import census, tally, walk
from purge.db.engine.batches import Batches
from purge.db.engine.census import Census
from purge.db.engine.removal import Removal
from purge.db.engine.tally import Tally
from purge.db.engine.walk import Walk, Window
from purge.db.session import Conflict, Session
from purge.schema.graph import Link

# Beyond this the census would pass a database's limit on UNIONs or joins.
_MOST_PATHS = 60
# Where fewer rows than this are expired, listing their keys beats reading the range.
_DENSE = 0.2
# Aim a little short, so that a window seldom holds more than a batch may.
_MARGIN = 0.95


class _Families(NamedTuple):
    keys: list[Values]
    #: The links along which they have parts.
    links: set[Link]
    size: int


class Sweep:
    def __init__(self, batches: Batches, table: str, empty: Collection[str]) -> None:
        """``empty`` names tables that had no rows when the run began."""
        self.table = table
        self.walk = Walk(batches.rules, table)
        self.tally = Tally()
        #: Whether the part of the table walked so far still has expired rows.
        self.leftovers = False
        #: Whether the pass has come to its end, or to the row limit.
        self.swept = False

        self._batches = batches
        self._rules = rules = batches.rules
        self._rows = rules.source(table)
        paths = rules.plan.paths_below(table, avoiding=empty)
        self._paths = list(itertools.islice(paths, _MOST_PATHS + 1))
        self._lock = threading.Lock()
        # What the latest batch was like, from which the next one is sized.
        self._density = 1.0
        self._family_size = 1.0 + len(self._paths)
        self._guesses_repeats = True
        # How many more censuses must find nothing before ranges go without one.
        self._doubt = self._doubt_after_conflict = 1

    @property
    def scans(self) -> bool:
        """Whether each batch reads a whole table, for want of an index."""
        tables = self._rules.plan.tables
        return not self._rows.table.key or any(
            link.foreign_key is None
            and tables[link.child].index_on(link.columns) is None
            for *_, link in self._paths
        )

    def purge(self, session: Session) -> Iterator[None]:
        """Walk on until the table or its limit ends, yielding after each window.

        Several workers may do so at once.
        """
        while self._batches.allowance(self.table, 1) and (
            found := self._advance(session)
        ):
            window, counted = found
            removed = self._remove(session, window, counted.own) if counted.own else 0
            if removed < counted.expired:
                self.leftovers = True
            yield

    def count(self, session: Session) -> Iterator[None]:
        """Walk the table as ``purge`` would, but remove nothing."""
        while found := self._advance(session, walk.WIDEST):
            self.leftovers = self.leftovers or found[1].expired > 0
            yield

    def look_ahead(self, session: Session) -> None:
        """Walk on, removing nothing, to the next window with an expired row."""
        while found := self._advance(session):
            if found[1].expired:
                self.leftovers = True
                return

    def _advance(
        self, session: Session, width: int | None = None
    ) -> tuple[Window, Tally] | None:
        self._batches.control.checkpoint()
        if width is None:
            width = min(walk.WIDEST, max(1, int(self._roots_wanted() / self._density)))
        window = self.walk.next(session, width)
        if window is None:
            return None
        counted = tally.count(session, self._rules, self.table, window)
        with self._lock:
            self.tally.add(counted)
            if window.through is not None:
                # An empty stretch widens the next window only by degrees.
                self._density = max(
                    counted.own / width, self._density / 4, 1 / walk.WIDEST
                )
        return window, counted

    def _roots_wanted(self) -> int:
        return max(1, int(self._batches.pacer.size * _MARGIN / self._family_size))

    def _remove(self, session: Session, window: Window, count: int) -> int:
        is_leaf = self._rules.plan.is_leaf(self.table)
        if not self._rows.table.key:
            return self._remove_keyless(session) if self._is_plain and is_leaf else 0
        if len(self._paths) > _MOST_PATHS:
            return 0
        trusted = is_leaf or self._doubt <= 0
        if self._is_plain and trusted and self._fits_one_range(count):
            try:
                return self._remove_range(session, window, count)
            except Conflict:
                self._doubt_after_conflict *= 4
                self._doubt = self._doubt_after_conflict
        return sum(
            self._remove_families(session, families)
            for families in self._free_families(session, window)
        )

    def _fits_one_range(self, count: int) -> bool:
        most = self._batches.allowance(self.table, self._batches.pacer.ceiling)
        dense = self._density >= _DENSE
        return dense and count <= most and self._rules.dialect.deletes_by_range

    def _remove_range(self, session: Session, window: Window, count: int) -> int:
        where = window.contains(self._rules, self._rows) & self._own

        def work(batch: Removal) -> None:
            removed = batch.delete_range(self.table, where)
            if removed > count:
                raise Conflict("more rows have expired than were counted")
            batch.outcome.own[self.table] = removed

        return self._batches.commit(session, self.table, count, work).rows

    def _remove_keyless(self, session: Session) -> int:
        def work(most: int, batch: Removal) -> None:
            batch.outcome.own[self.table] = batch.delete_some(
                self.table, self._own, most
            )

        total = 0
        while most := self._batches.allowance(self.table, self._batches.pacer.size):
            try:
                outcome = self._batches.commit(
                    session, self.table, most, functools.partial(work, most)
                )
            except Conflict:
                break
            total += outcome.rows
            if outcome.rows < most:
                break
        return total

    def _remove_families(self, session: Session, families: _Families) -> int:
        keys = families.keys

        def work(batch: Removal) -> None:
            batch.outcome.own[self.table] = batch.take_families(
                self.table, keys, families.links
            )

        try:
            if families.size <= self._batches.pacer.limit:
                outcome = self._batches.commit(session, self.table, families.size, work)
                return outcome.own[self.table]
        except Conflict:
            self._guesses_repeats = False
        return 0

    def _free_families(self, session: Session, window: Window) -> Iterator[_Families]:
        rules, rows, key = self._rules, self._rows, self._rows.table.key
        keys = session.rows(
            sa.select(*rules.exact(rows, key))
            .where(window.contains(rules, rows), self._own)
            .order_by(*rows.columns(key))
        )
        start, after = 0, window.after
        while start < len(keys) and self._batches.allowance(self.table, 1):
            self._batches.control.checkpoint()
            # Take a little more than wanted, sooner than leave a tiny last batch.
            wanted = self._roots_wanted()
            end = start + wanted if len(keys) - start > wanted / _MARGIN else len(keys)
            chunk = keys[
                start : start + self._batches.allowance(self.table, end - start)
            ]
            if self._density >= _DENSE:
                stretch = Window(after, chunk[-1]).contains(rules, rows)
                finder: Condition = stretch & rules.expired(rows) & rules.selected(rows)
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
    ) -> Iterator[_Families]:
        pacer = self._batches.pacer
        counts = self._census.by_path(session, finder)
        self._doubt = max(self._doubt, 1) if counts else self._doubt - 1
        if self._guesses_repeats:
            counts = census.without_repeats(counts, self._rules.plan)
        links = {link for path in counts for link in path}
        size = len(keys) + sum(count.members for count in counts.values())
        self._family_size = size / len(keys)
        if size <= pacer.ceiling and not any(c.strangers for c in counts.values()):
            yield _Families(keys, links, size)
            return

        by_root = self._census.by_root(session, finder, list(counts))
        free: list[Values] = []
        size = 0
        for key in keys:
            family = 1 + by_root[key].members
            if by_root[key].strangers or family > pacer.limit:
                continue
            if free and size + family > pacer.size:
                yield _Families(free, links, size)
                free, size = [], 0
            free.append(key)
            size += family
        if free:
            yield _Families(free, links, size)

    @functools.cached_property
    def _is_plain(self) -> bool:
        """Whether a DELETE alone can test the rows, and no sink must see them.

        The database itself must then refuse to delete a row that is referred to.
        """
        plan = self._rules.plan
        refuses = self._rules.dialect.enforces_foreign_keys
        return (
            all(
                refuses and link.foreign_key and not link.on_delete
                for link in plan.links_to(self.table)
            )
            and not any(self.table in sink.tables for sink in self._batches.sinks)
            and not plan.whole_owners(self.table)
        )

    @functools.cached_property
    def _own(self) -> Condition:
        return self._rules.own(self._rows) & self._rules.selected(self._rows)

    @functools.cached_property
    def _census(self) -> Census:
        return Census(self._rules, self.table, self._paths)
