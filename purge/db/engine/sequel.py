"""Lets runs with a small row limit work through a backlog as one run would.

Each takes its first batch where the one before stopped, and with what that one
learnt. If the limit is not reached by then, a whole run follows from the start.
"""

import dataclasses
from collections.abc import Sequence

from purge.db.connection.session import Session
from purge.db.engine.batches import Batches
from purge.db.engine.experience import BatchStatistics
from purge.db.engine.fast_path import FastPath
from purge.db.engine.run import Run
from purge.db.engine.runner import Variation, Work
from purge.report import Report
from purge.schema.tables import Schema


@dataclasses.dataclass
class _Notes:
    schema: Schema
    experience: dict[str, BatchStatistics] = dataclasses.field(default_factory=dict)
    empty: set[str] = dataclasses.field(default_factory=set)


class Sequels(Variation):
    """Give the same one to each run. It forgets all when the schema is read anew."""

    def __init__(self) -> None:
        self._notes = _Notes({})

    def work(
        self,
        sessions: Sequence[Session],
        batches: Batches,
        report: Report,
        limit: int | None,
    ) -> Work | None:
        if limit is None:
            return None
        notes, schema = self._notes, batches.rules.plan.tables
        if notes.schema is not schema:
            notes = self._notes = _Notes(schema)
        batches.experience = notes.experience
        return _Sequel(sessions, batches, report, limit, notes)


@dataclasses.dataclass
class _Sequel:
    sessions: Sequence[Session]
    batches: Batches
    report: Report
    limit: int
    notes: _Notes

    def purge(self) -> None:
        batches, notes = self.batches, self.notes
        batches.retests.vacancies.tables = notes.empty
        for table in batches.rules.plan.sweep_order():
            if table in notes.experience:
                FastPath(batches, table, notes.empty).resume(
                    self.sessions[0], self.limit
                )
        batches.control.checkpoint()
        run = self._run()
        notes.empty = batches.retests.vacancies.tables
        run.purge()
        if self.report.complete:
            notes.experience.clear()

    def dry_run(self) -> None:
        self._run().dry_run()

    def _run(self) -> Run:
        return Run(self.sessions, self.batches, self.report, self.limit)
