"""The fast pass over one table: removes each family that nothing else refers to.

It takes no hard decision. A row that is referred to, in use, or too large for a
transaction is left for the survey, and ``leftovers`` says that there are some.
"""

import functools
import threading
from collections.abc import Callable, Collection, Iterator, Sequence

from purge.db import scan
from purge.db.connection.session import Conflict, Session
from purge.db.dialects.base import Condition
from purge.db.engine.batches import Batches
from purge.db.engine.families import Families, Free
from purge.db.engine.outcome import Outcome
from purge.db.engine.tally import Counter, Tally
from purge.db.engine.transaction import DeleteTransaction
from purge.db.scan import KeyRange, KeysetScan

# Where fewer rows than this are expired, listing their keys beats reading the range.
_DENSE = 0.2
# Where more are, a window is emptied first, which leaves less of it to count.
_CROWDED = 0.5
_COUNTED_AT_ONCE = 5
# A sweep that resumes looks this many rows ahead for each that it may take.
_REACH = 10


class FastPath:
    def __init__(self, batches: Batches, table: str, empty: Collection[str]) -> None:
        """``empty`` names tables that had no rows when the run began."""
        self.table = table
        self.walk = KeysetScan(batches.rules, table)
        self.tally = Tally()
        #: Whether the part of the table walked so far still has expired rows.
        self.leftovers = False
        #: Whether the pass has come to its end, or to the row limit.
        self.swept = False

        self._batches = batches
        self._rules = rules = batches.rules
        self._rows = rules.source(table)
        self._families = Families(batches, table, empty)
        self._experience = self._families.experience
        self._counter = Counter(rules, table)
        self._lock = threading.Lock()
        # The share of the latest window that could go. None before the first.
        self._density: float | None = None
        if rules.plan.whole_owners(table):
            # Its owners have had their turn, and have taken most of it along.
            self._density = 1 / scan.WIDEST

    @property
    def scans(self) -> bool:
        """Whether each batch reads a whole table, for want of an index."""
        return not self._rows.table.key or self._families.need_scans

    def purge(self, session: Session) -> Iterator[None]:
        """KeysetScan on until the table or its limit ends, yielding after each window.

        Several workers may do so at once.
        """
        while self._batches.allowance(self.table, 1):
            if self._most_on_trust():
                yield from self._purge_on_trust(session)
            if (window := self._next(session, width := self._width())) is None:
                return
            counted = self._count(session, window)
            self._note_density(window, counted.own, width)
            self._finish(session, window, counted)
            yield

    def resume(self, session: Session, most: int) -> None:
        """Remove the free families that come just after an earlier run's last."""
        if (after := self._experience.last_key) is None:
            return
        ahead = KeysetScan(self._rules, self.table, after=after)
        if window := ahead.next(session, min(scan.WIDEST, _REACH * most)):
            for free in self._families.free(session, window, dense=False, most=most):
                self._remove_families(session, free)

    def count(self, session: Session) -> Iterator[None]:
        """KeysetScan the table as ``purge`` would, but remove nothing."""
        while window := self._next(session, scan.WIDEST):
            if self._count(session, window).expired:
                self.leftovers = True
            yield

    def look_ahead(self, session: Session) -> None:
        """KeysetScan on, removing nothing, to the next window with an expired row."""
        while window := self._next(session, width := self._width()):
            if self._count(session, window).expired:
                self.leftovers = True
                return
            self._note_density(window, 0, width)

    def _width(self, most: int = 0) -> int:
        wanted, density = self._families.wanted, self._density or 1.0
        if most and self._goes_by_range:
            return min(most, int(wanted / density))
        if most:
            wanted = self._families.wanted_unseen(most)
        return min(scan.WIDEST, max(1, int(wanted / density)))

    def _next(self, session: Session, width: int) -> KeyRange | None:
        self._batches.control.checkpoint()
        return self.walk.next(session, width)

    def _count(self, session: Session, window: KeyRange) -> Tally:
        counted = self._counter.count(session, window)
        with self._lock:
            self.tally.add(counted)
        return counted

    def _note_density(self, window: KeyRange, rows: int, width: int) -> None:
        if window.through is not None:
            # An empty stretch widens the next window only by degrees.
            least = max((self._density or 1.0) / 4, 1 / scan.WIDEST)
            self._density = max(rows / width, least)

    def _finish(self, session: Session, window: KeyRange, counted: Tally) -> None:
        removed = self._remove(session, window, counted.own) if counted.own else 0
        if removed < counted.expired:
            self.leftovers = True

    # Without a look beforehand

    def _purge_on_trust(self, session: Session) -> Iterator[None]:
        """Empty each window first. One count then does for several in a row."""
        uncounted: list[KeyRange] = []
        while most := self._most_on_trust():
            if (window := self._next(session, width := self._width(most))) is None:
                break
            gone = self._remove_on_trust(session, window, most)
            if gone is not None:
                self._note_density(window, gone, width)
            # Another worker may have had the window in between.
            if len(uncounted) == _COUNTED_AT_ONCE or (
                uncounted and (gone is None or uncounted[-1].through != window.after)
            ):
                self._look_back(session, uncounted)
            uncounted.append(window)
            if gone is None:
                break
            yield
        if uncounted:
            self._look_back(session, uncounted)

    def _look_back(self, session: Session, windows: list[KeyRange]) -> None:
        stretch = KeyRange(windows[0].after, windows[-1].through)
        windows.clear()
        self._finish(session, stretch, self._count(session, stretch))

    def _most_on_trust(self) -> int:
        """Return how many rows the next batch may take unseen, if it may at all."""
        most = self._batches.pacer.ceiling
        can_be_bounded = self._goes_by_range or self._families.can_be_bounded
        trusted = (
            self._experience.is_trusted
            and (self._density or 0) >= _CROWDED
            and self._batches.allowance(self.table, most) == most
        )
        return most if trusted and can_be_bounded else 0

    def _remove_on_trust(
        self, session: Session, window: KeyRange, most: int
    ) -> int | None:
        if self._goes_by_range:
            return self._remove_range(session, window, most)
        inside = window.contains(self._rules, self._rows)
        return self._remove_unseen(session, [inside], most)

    def _remove_unseen(
        self, session: Session, finders: Sequence[Condition], most: int
    ) -> int | None:
        experience = self._experience
        roots = max(1, int(most / experience.size))

        def work(batch: DeleteTransaction) -> int:
            batch.limit_to(most)
            return batch.take_families(self.table, finders, experience.links, roots)

        outcome = self._commit(session, most, work, experience.surprised)
        if outcome is None:
            return None
        if gone := outcome.own[self.table]:
            experience.size = outcome.rows / gone
        return gone

    # After a count

    def _remove(self, session: Session, window: KeyRange, count: int) -> int:
        if not self._rows.table.key:
            plain = self._is_plain and self._batches.goes_unread(self.table)
            return self._remove_keyless(session) if plain else 0
        if not self._families.are_countable:
            return 0
        dense = (self._density or 1.0) >= _DENSE
        most = self._batches.allowance(self.table, self._batches.pacer.ceiling)
        by_range = self._goes_by_range and self._experience.is_trusted
        if by_range and dense and count <= most:
            removed = self._remove_range(session, window, count)
            if removed is not None:
                return removed
        return sum(
            self._remove_families(session, free)
            for free in self._families.free(session, window, dense=dense)
        )

    def _remove_range(
        self, session: Session, window: KeyRange, most: int
    ) -> int | None:
        where = window.contains(self._rules, self._rows) & self._own
        pieces = window.pieces(self._rules, self._rows)

        def work(batch: DeleteTransaction) -> int:
            removed = batch.delete_range(self.table, where, pieces)
            if removed > most:
                raise Conflict("more rows have expired than were counted")
            return removed

        outcome = self._commit(session, most, work, self._experience.surprised)
        return outcome.rows if outcome else None

    def _remove_keyless(self, session: Session) -> int:
        def work(most: int, batch: DeleteTransaction) -> int:
            return batch.delete_some(self.table, self._own, most)

        total = 0
        while most := self._batches.allowance(self.table, self._batches.pacer.size):
            outcome = self._commit(session, most, functools.partial(work, most))
            total += outcome.rows if outcome else 0
            if outcome is None or outcome.rows < most:
                break
        return total

    def _remove_families(self, session: Session, free: Free) -> int:
        finders = list(self._rules.identified(self._rows, free.keys))
        if not free.is_counted:
            return self._remove_unseen(session, finders, free.size) or 0

        def work(batch: DeleteTransaction) -> int:
            return batch.take_families(self.table, finders, free.links)

        if free.size > self._batches.pacer.limit:
            return 0
        outcome = self._commit(session, free.size, work, self._experience.misjudged)
        return outcome.own[self.table] if outcome else 0

    def _commit(
        self,
        session: Session,
        size: int,
        work: Callable[[DeleteTransaction], int],
        on_conflict: Callable[[], None] = lambda: None,
    ) -> Outcome | None:
        """``work`` returns how many rows it takes on their own account."""

        def recorded(batch: DeleteTransaction) -> None:
            batch.outcome.own[self.table] = work(batch)

        try:
            return self._batches.commit(session, self.table, size, recorded)
        except Conflict:
            on_conflict()
            return None

    @property
    def _goes_by_range(self) -> bool:
        has_parts = bool(self._experience.links)
        return self._rules.dialect.deletes_by_range and self._is_plain and not has_parts

    @functools.cached_property
    def _is_plain(self) -> bool:
        """Whether a DELETE alone can test the rows.

        The database itself must then refuse to delete a row that is referred to.
        """
        plan = self._rules.plan
        refuses = self._rules.dialect.enforces_foreign_keys
        return (
            all(
                refuses and link.foreign_key and not link.on_delete
                for link in plan.links_to(self.table)
            )
            and not self._rules.has_keeper(self._rows)
            and not plan.keep_rules(self.table)
            and not plan.whole_owners(self.table)
        )

    @functools.cached_property
    def _own(self) -> Condition:
        return self._rules.own(self._rows) & self._rules.selected(self._rows)
