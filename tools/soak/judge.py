"""Compares what a run did with the reference model, from one write to the next.

The run stands still for each write, and all rows are read before and after it. Between
two writes only the run changes rows, so the model of the earlier reading says what it
may have done.
"""

import collections
import math
from collections.abc import Callable, Iterable
from unittest import mock

from purge import clock
from purge.schema.graph import Graph
from purge.testing import snapshots
from purge.testing.model import Model, Row, RowId, Rows
from purge.tests.functional.faults import judge
from purge.tests.functional.faults.judge import each, named

# The limits of the promises that a trial can meet.
LATE_OWNER = "An orphan's owner was written at the commit"
LATE_KEEPER = "A row came to be kept by another after its lock"
FOLLOWER = "Descendants outside the filter passed a limit, and their ancestor was saved"
OLD_DATE = "A row was written behind the scan with an old date"
IN_STEPS = "A family over the transaction limit lacked parts between its steps"

Counts = collections.Counter[tuple[str, str]]


class Judge:
    def __init__(
        self,
        graph: Graph,
        rows: Rows,
        model_of: Callable[..., Model],
        limit: int | None,
        max_rows: int | None,
    ) -> None:
        """Start from some rows.

        :param model_of: It takes rows, and may be told to leave out the filter or the
            keep rules.
        :param limit: The transaction limit, if a family could pass it.
        :param max_rows: The run's row limit, if it has one.
        """
        self._lower_limit = min(filter(None, [limit, max_rows]), default=math.inf)
        self.graph, self._model_of, self._limit = graph, model_of, limit
        self.violations: list[judge.Violation] = []
        #: The limits that the trial has met.
        self.limits: set[str] = set()
        #: Each row that was deleted, as it was last seen.
        self.removed: list[tuple[str, Row]] = []
        #: For a limit, the rows that it lets the open transaction delete.
        self.excused: dict[str, Counts] = {}
        self.rows, self.model = rows, model_of(rows)
        self.start_run()

    def start_run(self) -> None:
        self._began = clock.now()
        self._unwritten = self._counts(self.model.rows)
        self._always_due = self._counts(self.model.gone)
        self._once_due = self._counts(self.model.gone)
        self._oversized: Counts = collections.Counter()

    def after_write(self, rows: Rows) -> set[RowId]:
        """Return the rows that a write has saved without changing them."""
        was_due = self._counts(self.model.gone)
        self._move_on(rows)
        self._unwritten &= self._counts(self.model.rows)
        self._always_due &= self._counts(self.model.gone)
        # To the run, a date since it began may lie ahead. Such a row is live, and a
        # rule may keep others for it.
        with mock.patch.object(clock, "now", return_value=self._began):
            self._always_due &= self._counts(self._model_of(rows).gone)
        self._once_due |= self._counts(self.model.gone)
        return self._among(self.model.rows.keys() - self.model.gone, was_due)

    def saved_by_keep_rules(self, saved: set[RowId]) -> set[RowId]:
        """Return those of some rows that would still be due if no rule kept rows."""
        return saved & self._model_of(self.rows, keeping=False).gone

    def excuse(self, limit: str, saved: set[RowId], locked: set[RowId]) -> None:
        """Let the transaction delete the locked rows, and those that they save."""
        model, late = self.model, set()
        while fresh := locked - late:
            late |= fresh
            locked = {i for i in saved if (model.owners(i) | model.referrers(i)) & late}
        earlier = self.excused.get(limit, collections.Counter())
        self.excused[limit] = earlier | self._counts(late)

    def after_deletes(self, rows: Rows) -> None:
        """Judge all that has changed since the latest reading."""
        if rows == self.rows:
            return
        graph, model = self.graph, self.model
        gone, excused = snapshots.missing(graph, self.rows, rows), set()
        for limit, counts in self.excused.items():
            if late := self._among(gone - model.gone, counts):
                self.limits.add(limit)
                excused |= late
        followers = self._among(gone - model.gone - excused, self._once_due)
        if followers and self._once_due.total() > self._lower_limit:
            followers &= self._model_of(self.rows, filtered=False).gone
            self.limits |= {FOLLOWER} if followers else set()
            model.gone |= followers
        in_steps = self._among(model.rows, self._oversized_so_far())
        if judge.torn(model, gone) & in_steps:
            self.limits.add(IN_STEPS)
        self.violations += judge.deletion_is_right(
            graph, model, gone, rows, in_steps=in_steps, excused=excused
        )
        self.removed += named(model, sorted(gone))
        self._move_on(rows)

    def require_complete(self) -> None:
        """Demand the rows that were due at every reading of the run.

        The run need not have found a row that was written with an old date, nor those
        that could be deleted only with it.
        """
        model = self.model
        starts = self._among(model.selected, self._unwritten)
        if (model.selected - starts) & model.gone:
            self.limits.add(OLD_DATE)
        due = model.largest_removal(starts, model.gone)
        left = self._always_due & self._counts(due | model.shared_with(due))
        self.violations += judge.blame("unfinished", "is left by a complete run", left)

    def require_restored(self, removed: Iterable[tuple[str, Row]], rows: Rows) -> None:
        """Demand the latest reading with some removed rows, and no other row."""
        wanted = [*each(self.rows), *removed]
        self.violations += judge.copies_are_exact(
            self.graph, wanted, each(rows), "after a restore"
        )

    def _move_on(self, rows: Rows) -> None:
        self._oversized_so_far()
        self.rows, self.model = rows, self._model_of(rows)

    def _oversized_so_far(self) -> Counts:
        """A run sizes a family once, so a write that shrinks it changes nothing."""
        if self._limit:
            found = judge.oversized(
                self.graph, self.model, self.model.gone, self._limit
            )
            self._oversized |= self._counts(found)
        return self._oversized

    def _counts(self, ids: Iterable[RowId]) -> Counts:
        return judge.fixed_counts(self.graph, named(self.model, ids))

    def _among(self, ids: Iterable[RowId], counts: Counts) -> set[RowId]:
        return {id_ for id_ in ids if counts and self._counts([id_]) <= counts}
