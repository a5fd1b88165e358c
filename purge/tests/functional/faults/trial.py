"""One trial: a backlog, a run beside the workload, a fault, and the invariants."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import pathlib
import random
import tempfile

import sqlalchemy as sa

from purge.tests.functional.faults import invariants, runs, service, workload
from purge.tests.functional.faults.invariants import Violation
from purge.tests.functional.faults.ledger import Ledger

JOBS = ("purge", "archive", "export")

_STEPS_TO_A_WRITE = 8


@dataclasses.dataclass
class Site:
    """A database in which to hold trials, and the ways into it."""

    launcher: runs.Launcher
    url: sa.URL
    #: For the run and for the workload, if not ``url``.
    purge_url: sa.URL | None = None
    workload_url: sa.URL | None = None
    #: Whether the workload's lock on a row makes up for a missing foreign key.
    keyless_references: bool = True
    #: Whether there are rows to reparent, which takes the UPDATE privilege.
    zones: bool = True
    #: The backlog has about 17 rows for each.
    size: int = 16


class Fault:
    """What is done to a run. This one does nothing to it."""

    exit_codes = {0}
    options = ("--batch-size", 30)
    limit = 200
    giants = 0
    #: How many times the fault has been seen to hit a run that was under way.
    strikes = 0

    @contextlib.contextmanager
    def set_up(self, trial):
        """Prepare for the run, and afterwards undo whatever was done."""
        yield

    def follow(self, trial):
        """Carry out the run or runs, and return them."""
        return [trial.run(*self.options).follow(trial.on_step)]

    def on_step(self, trial, run, step):
        """Act, if this is the moment."""
        if step.kind == "commit":
            self.strikes = 1

    def check(self, trial, run, rows):
        """Yield the violations of what this fault in particular demands."""
        return ()


class Trial:
    def __init__(self, site, fault, job, seed, sabotage=None):
        self.site, self.fault, self.job = site, fault, job
        self.random = random.Random(seed)
        self.ledger = Ledger()
        self.url = site.purge_url or site.url
        self.violations = []
        self.removed = 0
        self._sabotage = sabotage
        self._steps = itertools.count()

    def hold(self):
        with contextlib.ExitStack() as stack:
            self.cleanup = stack
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="purge-"))
            self.export = pathlib.Path(folder, "export")
            self.pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(8))
            self.engine = sa.create_engine(self.site.url, pool_pre_ping=True)
            stack.callback(self.engine.dispose)
            writer = workload.impatient_engine(self.site.workload_url or self.site.url)
            stack.callback(writer.dispose)
            self._populate(writer)
            with self.fault.set_up(self):
                with self.workload.running(self.pool):
                    ended = self.fault.follow(self)
                rows = self._check(ended, self.ledger.rows.keys(), self.fault)
                for run in ended:
                    self.violations += self.fault.check(self, run, rows)
            self.removed = len(self.ledger.rows) - len(rows)
            self._finish(rows)
        return self

    def run(self, *more):
        command = "archive" if self.job == "archive" else "purge"
        export = ("--export", self.export) if self.job == "export" else ()
        limit = ("--max-transaction-rows", self.fault.limit)
        return self._manage(
            self.url, command, service.AGE_IN_DAYS, *export, *limit, *more
        )

    def on_step(self, run, step):
        if next(self._steps) % _STEPS_TO_A_WRITE == 0:
            self.workload.nudge()
        self.fault.on_step(self, run, step)

    def _manage(self, url, *arguments):
        given = (
            "--connection",
            url.render_as_string(False),
            "--profile",
            service.__name__,
        )
        return runs.Run(
            self.site.launcher,
            [*given, "db", *arguments, "--format", "json"],
            self._sabotage,
        )

    def _populate(self, writer):
        # The workload's thread must not draw on the fault's generator.
        chance = random.Random(self.random.random())
        maker = service.Maker(chance)
        self.ledger.add(
            maker.backlog(
                self.site.size, zones=self.site.zones, giants=self.fault.giants
            )
        )
        with self.engine.begin() as connection:
            for table in reversed(service.METADATA.sorted_tables):
                for column in {"source_id", "parent_id"}.intersection(table.c.keys()):
                    connection.execute(table.update().values({column: None}))
                connection.execute(table.delete())
            for name, table in service.TABLES.items():
                rows = [
                    r
                    for k, r in self.ledger.rows.items()
                    if service.table_of(k) == name
                ]
                if rows:
                    # RETURNING makes each driver send many rows to a statement.
                    many = connection.dialect.name == "postgresql"
                    insert = table.insert()
                    connection.execute(
                        insert.returning(table.c.id) if many else insert, rows
                    )
        #: How many rows would go if the workload did nothing.
        self.backlog = len(self.ledger.doomed())
        self.workload = workload.Workload(
            writer,
            self.ledger,
            maker,
            chance,
            keyless_references=self.site.keyless_references,
        )

    def _check(self, ended, before, fault):
        rows, ledger = invariants.read(self.engine), self.ledger
        found = [*invariants.nothing_needed_is_lost(ledger, rows, self.fault.limit)]
        if self.job == "archive":
            shadows = invariants.read(self.engine, service.SHADOWS)
            found += invariants.archive_is_exact(ledger, rows, shadows)
        reports = [run.report for run in ended]
        if all(reports):
            found += invariants.counts_are_true(before - rows.keys(), reports)
            if all(report["complete"] for report in reports):
                found += invariants.job_is_done(ledger.doomed(), rows, "said complete")
        for run in ended:
            if run.code not in fault.exit_codes or (run.code >= 0 and not run.report):
                found.append(
                    Violation("misbehaved", f"exit {run.code}: {run.log[-3:]}")
                )
            if (most := max(run.commits, default=0)) > self.fault.limit:
                found.append(Violation("unbounded", f"{most} rows in a transaction"))
        self.violations += found
        return rows

    def _finish(self, before):
        self.url = self.site.purge_url or self.site.url
        rows = self._check([self.run().follow()], before.keys(), Fault)
        self.violations += invariants.job_is_done(
            self.ledger.doomed(), rows, "after one more run"
        )
        if self.job == "export":
            # An export is worth what can be restored from it.
            run = self._manage(self.site.url, "restore", "--all", "--from", self.export)
            if run.follow().code != 0:
                self.violations.append(Violation("unkept", f"restore: {run.log[-3:]}"))
            self.violations += invariants.copies_are_true(
                self.ledger, self.ledger.rows, invariants.read(self.engine)
            )


def until_struck(site, make_fault, job, seed, sabotage=None):
    """Yield trials until the fault strikes in one: those before it prove nothing.

    Not each strike meets the part of the engine that is sabotaged, so there only a
    violation ends the series.
    """
    for attempt in range(4):
        trial = Trial(site, make_fault(), job, f"{seed}/{attempt}", sabotage).hold()
        yield trial
        if trial.violations or (trial.fault.strikes and not sabotage):
            return
