"""One trial: untidy rows, a run beside a writer and a fault, and one more run."""

import dataclasses
import datetime
import functools
import gc
import itertools
import json
import logging
import math
import random
import signal
import time
import traceback
import types
from collections.abc import Callable

from oslo_db.sqlalchemy import engines

from purge import retention
from purge.db import api
from purge.db.export import upkeep
from purge.schema import projects
from purge.schema.graph import Graph
from purge.testing import snapshots
from purge.testing.model import Model, Rows
from purge.testing.rows import AGE_IN_DAYS
from purge.tests.functional.faults import judge, models
from purge.tests.functional.faults.judge import Violation
from purge.tests.functional.faults.launcher import Launcher
from purge.tests.functional.faults.steps import Step
from purge.tests.functional.faults.trial import Site, Trial
from purge.tests.support import build, random_schema
from purge.tests.support.base import ADMIN
from tools.soak import database, faults
from tools.soak.database import Database, Setting
from tools.soak.judge import Judge
from tools.soak.results import Result
from tools.soak.writer import RandomWriter

#: Only a trial that hangs comes near this.
_PATIENCE_SECONDS = 300
#: Each with its weight and its function. Those that fewer schemas allow weigh more.
_JOBS = {
    "purge": (2, api.purge_deleted_rows),
    "export": (2, api.purge_deleted_rows),
    "archive": (4, api.archive_deleted_rows),
    "trim": (5, api.trim_history),
    "orphans": (3, functools.partial(api.orphans, remove=True)),
    "purge-shadow": (2, api.purge_shadow_rows),
}


def hold_series(
    setting: Setting, seeds: list[int], deadline: float, *, in_full: bool
) -> list[Result]:
    found: list[Result] = []
    if time.time() >= deadline:
        return found
    # The warnings of a run are about schemas that are odd on purpose.
    logging.basicConfig(handlers=[logging.NullHandler()])
    signal.signal(signal.SIGALRM, _give_up)
    gc.set_threshold(50_000)
    try:
        with database.opened(setting) as opened:
            # Spares each fork the copying of pages that the collector would touch.
            gc.collect()
            gc.freeze()
            for seed in itertools.takewhile(lambda _: time.time() < deadline, seeds):
                signal.alarm(_PATIENCE_SECONDS)
                found.append(hold(RandomTrial(opened, seed)))
                signal.alarm(0)
    except Exception:
        found.append(Result(seeds[0], setting.backend, setting.schema, "none", "none"))
        found[-1].violations.append(Violation("no schema", traceback.format_exc()))
    gc.unfreeze()
    for result in found:
        if result.violations:
            print(result.failure(in_full=in_full), flush=True)
    return found


def _give_up(*_: object) -> None:
    raise RuntimeError(f"the trial has not ended in {_PATIENCE_SECONDS} s")


def hold(trial: "RandomTrial") -> Result:
    try:
        trial.hold()
    except Exception:
        trial.violations.append(Violation("crashed", traceback.format_exc()))
    return trial.result()


class RandomTrial(Trial):
    """Calls the Python API, since a random profile has no file."""

    def __init__(self, database: Database, seed: int) -> None:
        self.database, self._seed = database, seed
        self.graph, self.tables = database.graph, database.tables
        chance, jobs = random.Random(-1 - seed), self._possible_jobs()
        (job,) = chance.choices(jobs, [_JOBS[name][0] for name in jobs])
        choices = faults.choices(database.setting.backend, chance)
        self.fault_name, fault = chance.choice([*choices.items()])
        super().__init__(Site(Launcher(), database.engine.url), fault, job, seed)
        # A cycle of rows may pass any limit.
        self.limit = math.inf
        self.options: dict = {"profile": database.profile}
        #: The circumstances of a failure.
        self.log: list[object] = []
        self._cutoff = build.days_ago(AGE_IN_DAYS).replace(tzinfo=datetime.timezone.utc)
        self._is_complete = self._has_undone = False
        self.judge = self.workload = self._retention_file = None
        self._holds: list[retention.LegalHold] = []
        #: For each table and column, the values by which a row is kept.
        self.keeping_values = dict(self.graph.profile.keep)
        #: The latest run that deleted rows, if it left a report: its id and its rows.
        self._undoable: tuple[str, list] | None = None

    def _possible_jobs(self) -> list[str]:
        graph = self.graph
        usual = [name for name in graph.listed if name not in graph.profile.on_request]
        expires = any(graph.policies[name].can_expire for name in usual)
        possible = {
            "purge": expires,
            "export": expires,
            "archive": expires and self.database.shadows,
            "trim": any(graph.policies[name].history for name in usual),
            "orphans": any(k.is_part and k.child in usual for k in graph.links),
            "purge-shadow": self.database.shadows,
        }
        return [name for name in _JOBS if possible[name]] or ["purge"]

    def populate(self) -> None:
        database, chance = self.database, self.random
        database.fill(chance)
        if self.job == "orphans":
            database.lose_owners(chance)
        rows = database.read()
        self._choose_options(rows)
        limits = map(self.options.get, ["max_transaction_rows", "max_rows"])
        self.judge = Judge(self.graph, rows, self._model, *limits)
        if self.job == "purge-shadow":
            database.fill_shadows()
            self._shadows = database.read_shadows()
            self._archived = models.Archived(
                self.graph, self._shadows, self._cutoff, self._holds
            )
        self.workload = RandomWriter(self, random.Random(chance.random()))
        # With no backlog to work through first, the fault is due within a few steps.
        backlog = len(self.due_now())
        is_short = "max_rows" in self.options or backlog <= self.options["batch_size"]
        self.backlog = 0 if is_short or chance.random() < 0.33 else backlog

    def _choose_options(self, rows: Rows) -> None:
        database, chance, options = self.database, self.random, self.options
        # A batch that is sized by the clock would make a seed's steps vary.
        size = chance.choice([3, 6, 10, 30, 1000] if database.case else [10, 30, 1000])
        options["batch_size"] = size
        if chance.random() < 0.15 and size <= 10:
            options["max_transaction_rows"] = size + chance.randrange(4)
        if chance.random() < 0.15 and self.job != "orphans":
            options["max_rows"] = chance.choice([2, 5, 10])
        # A profile that a run derives for itself can say nothing of keeping.
        for keep in self._keep_rows, self._hold_projects:
            if chance.random() < 0.2 and (database.profile or not database.case):
                keep(self._model(rows))
        if chance.random() < 0.25 and self.job not in ("orphans", "purge-shadow"):
            model = self._model(rows)
            if found := database.pick_values(model, model.selected, chance):
                options["where"] = {found[1]: found[2]}
        if self.job == "export":
            options["export"] = self.export

    def _keep_rows(self, model: Model) -> None:
        ids = model.gone or model.rows
        if found := self.database.pick_values(model, ids, self.random):
            table, column, values = found
            self.keeping_values[table] = {column: values}
            self._declare(keep=dict(self.keeping_values))

    def _hold_projects(self, model: Model) -> None:
        """Write a legal hold. In a random schema, any text can name a project."""
        profile, ids = self.graph.profile, model.gone or model.rows

        def names_a_project(table: str, column: str) -> bool:
            return profile.projects is None or column in profile.ways_to_project(table)

        found = self.database.pick_values(model, ids, self.random, names_a_project)
        if found:
            table, column, values = found
            self._declare(projects=profile.projects or {table: column})
            self.keeping_values[table] = {column: values}
            path = self.export.with_name("retention.conf")
            path.write_text(f"[legal_hold:soak]\nprojects = {', '.join(values)}\n")
            self._retention_file = str(path)
            self._holds.append(retention.LegalHold("soak", values, ""))

    def _declare(self, **settings: object) -> None:
        self.options["profile"] = dataclasses.replace(self.graph.profile, **settings)
        self.graph = Graph(self.graph.tables, self.options["profile"])

    def _model(self, rows: Rows, filtered: bool = True, keeping: bool = True) -> Model:
        graph, holds = (self.graph, self._holds) if keeping else (self._unkept(), ())
        if self.job == "orphans":
            return models.Orphans(graph, rows, self._cutoff, holds)
        graph = projects.under_holds(graph, holds)
        where = self.options.get("where") if filtered else None
        model = Model(graph, rows, self._cutoff, where=where, trim=self.job == "trim")
        if self.job == "purge-shadow":
            model.gone = set()
        return model

    def _unkept(self) -> Graph:
        profile = self.graph.profile
        history = tuple(
            dataclasses.replace(rule, keep_newest_of=())
            for rule in profile.history_rules
        )
        none = {"keep": {}, "keep_rules": (), "history_rules": history}
        return Graph(self.graph.tables, dataclasses.replace(profile, **none))

    def due_now(self) -> set:
        if self.job == "purge-shadow":
            return self._archived.due(self.judge.rows) - self._gone_from_shadows()
        return self.judge.model.gone

    def _gone_from_shadows(self) -> set:
        return snapshots.missing(self.graph, self._archived.reading, self._shadows)

    def _call(self, function: Callable, *arguments: object, **options: object) -> dict:
        # SQLite's foreign keys are off under oslo.db, unless a service asks for them.
        engine = engines.create_engine(
            self.url.render_as_string(hide_password=False),
            sqlite_fk=self._seed % 2 == 0,
            sqlite_synchronous=False,
            mysql_sql_mode="TRADITIONAL",
            max_retries=0,
        )
        try:
            with retention.named(self._retention_file):
                return function(ADMIN, *arguments, engine=engine, **options).as_dict()
        finally:
            engine.dispose()

    def run(self, *_: object):
        def work() -> int:
            gc.disable()  # The process is short, and a collection copies its pages.
            with random_schema.temper(self._seed):
                report = self._call(_JOBS[self.job][1], AGE_IN_DAYS, **self.options)
            print(json.dumps(report, default=str))
            return 0

        return self.start(work)

    def run_again(self) -> list:
        """Finish the job in this process, which costs less than a fork."""
        if self._is_complete and not self.due_now():
            return []
        self.judge.start_run()
        names = self.options.keys() & {"profile", "where", "export"}
        options = {name: self.options[name] for name in names}
        report = self._call(_JOBS[self.job][1], AGE_IN_DAYS, **options)
        return [types.SimpleNamespace(code=0, report=report, commits=[])]

    def on_step(self, run, step: Step) -> None:
        if not self.fault.is_busy:
            if self.judge.excused and not step.has_locks:
                # An excuse ends with its transaction.
                self.judge.after_deletes(self.database.read())
                self.judge.excused.clear()
            self.workload.on_step(step)
        super().on_step(run, step)

    def check(self, ended: list) -> None:
        for run in ended:
            self._is_complete = bool(run.report and run.report["complete"])
            self.judge.after_deletes(self.database.read())
            self.judge.excused.clear()
            if self._is_complete:
                self.judge.require_complete()
            removed = self.judge.removed[self.removed :]
            tables = [name for name, _ in removed] + self._check_shadows()
            self.removed += len(tables)
            if removed:
                self._undoable = run.report and (run.report["run_id"], removed)
            if run.report:
                figure = "removed" if self.job == "orphans" else "purged"
                self.violations += judge.counts_are_true(tables, [run.report], figure)
                self.log += run.report["warnings"]

    def _check_shadows(self) -> list[str]:
        """Return the table of each row that the latest run has purged from a shadow."""
        if self.job != "purge-shadow":
            return []
        model, before = self._archived, self._gone_from_shadows()
        self._shadows = self.database.read_shadows()
        gone = self._gone_from_shadows()
        lost = judge.counts(judge.named(model, gone - model.allowed))
        staying = (
            model.rows.keys() - gone - (self.due_now() if self._is_complete else gone)
        )
        left = judge.counts(judge.each(self._shadows))
        left -= judge.counts(judge.named(model, staying))
        self.violations += judge.blame("lost", "is deleted from its shadow", lost)
        self.violations += judge.blame("unfinished", "is left, or has changed", left)
        return [self.database.shadows[id_.table].name for id_ in gone - before]

    def finish(self):
        if not self._is_complete:
            evidence = "one more run, with no fault and no writer, is not complete"
            yield Violation("unfinished", evidence)
        removed, shadows = self.judge.removed, self.database.shadows
        if self.job == "archive":
            wanted = [(name, row) for name, row in removed if name in shadows]
            copies = (
                (name, {column: row[column] for column in self.tables[name].columns})
                for name, row in judge.each(self.database.read_shadows())
            )
            yield from judge.copies_are_exact(
                self.graph, wanted, copies, "in the archive"
            )
        if self.job == "export" and self._undoable:
            run_id, its_rows = self._undoable
            self._has_undone = len(its_rows) < len(removed)
            self._restore(its_rows, run_id=run_id)
        if self.job == "export" and removed:
            self._restore(removed)
            if (verified := upkeep.verify(self.export)).errors:
                yield Violation("unkept", f"the export is not intact: {verified}")

    def _restore(self, wanted: list, **options: str) -> None:
        profile = self.options["profile"]
        report = self._call(api.restore_export, self.export, profile=profile, **options)
        self.log.append(report)
        self.judge.require_restored(wanted, self.database.read())

    def result(self) -> Result:
        setting = self.database.setting
        result = Result(
            self._seed, setting.backend, setting.schema, self.job, self.fault_name
        )
        if self.workload:
            result.writes, result.limits = self.workload.committed, self.judge.limits
            result.violations += self.judge.violations
        result.violations += self.violations
        result.fired, result.removed = bool(self.fault.strikes), self.removed
        features = {
            "`--where`": "where" in self.options,
            "`KEEP_ROWS`": self.graph.profile.keep,
            "a legal hold": self._holds,
            "one of two runs undone": self._has_undone,
            "a polymorphic link": any(link.where for link in self.graph.links),
            "a numeric date": any(p.units for p in self.graph.policies.values()),
        }
        result.features = set(filter(features.get, features))
        if result.violations:
            options = self.options | {
                "profile": f"keeps {self.keeping_values}, {self._holds}"
            }
            result.log = [*map(str, [options, self.database.case or "", *self.log])]
        return result
