"""Takes a job from its arguments to its report. Each deleting call comes here."""

import contextlib
import datetime
import functools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypedDict

import sqlalchemy as sa

from purge.db import arguments, dialects
from purge.db.batching import Control
from purge.db.conditions import Rules
from purge.db.connection import access
from purge.db.connection.session import Session
from purge.db.engine.batches import Batches
from purge.db.engine.hooks import DeleteHook
from purge.db.engine.run import Run
from purge.db.gate import BatchLimiter
from purge.db.indexes import needs
from purge.db.plan import Plan
from purge.db.request import Pacing
from purge.db.throttle import Throttle
from purge.exception import InvalidInput
from purge.profiles.loading import ProfileSource, load_profile
from purge.report import Progress, Report, TableReport
from purge.schema import discovery
from purge.schema.graph import Graph
from purge.schema.tables import Schema

LOG = logging.getLogger(__name__)

_MOST_NAMED = 20


class Options(TypedDict, total=False):
    """The keywords that all deleting calls share."""

    engine: sa.Engine | None
    profile: ProfileSource | None
    dry_run: bool
    tables: Sequence[str] | None
    where: Mapping[str, object] | None
    should_stop: Callable[[], bool] | None
    on_progress: Callable[[Progress], None] | None
    batch_size: int | None
    batch_seconds: float
    max_transaction_rows: int
    sleep: float
    max_runtime: float | None
    workers: int
    replicas: Sequence[str]
    max_lag: float | None
    max_load: int
    max_pause: float


class Work(Protocol):
    def purge(self) -> None: ...

    def dry_run(self) -> None: ...


class Variation:
    """How a job departs from a plain purge. Several can apply to one run."""

    def schema(self, read: Callable[[], Schema]) -> Schema:
        """Return the database's tables: what ``read`` finds, or has lately found."""
        return read()

    def graph(self, graph: Graph) -> Graph:
        """Return the tables and links to work on."""
        return graph

    def rules(self, rules: Rules) -> Rules:
        """Return the conditions to go by, or raise InvalidInput to refuse the job."""
        return rules

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[DeleteHook]]:
        """Yield the sinks for the length of the run. A dry run only foresees."""
        yield ()

    def work(
        self,
        sessions: Sequence[Session],
        batches: Batches,
        report: Report,
        limit: int | None,
    ) -> Work | None:
        """Return another way to find the rows, where the usual one is too slow."""
        return None


def run(
    context: Any,
    cutoff: datetime.datetime,
    max_rows: int | None,
    variations: Sequence[Variation] = (),
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    dry_run: bool = False,
    tables: Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    should_stop: Callable[[], bool] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    **pacing_options: Any,
) -> Report:
    access.require_admin(context)
    access.require_no_transaction(context)
    limit = arguments.row_limit(max_rows)
    names = arguments.table_names(tables)
    pacing = Pacing(**pacing_options)
    chosen = None if profile is None else load_profile(profile)
    engine = engine or access.global_engine()
    dialect = dialects.for_url(engine.url)
    report = Report(cutoff=cutoff, dry_run=dry_run)
    control = Control(report, pacing.max_runtime, should_stop, on_progress)
    # Under a limit, workers would race for it, and which rows go would vary.
    workers = pacing.workers if limit is None and dialect.has_concurrent_writers else 1
    workers = min(workers, _most_connections(engine) or workers)

    with control.reporting(), contextlib.ExitStack() as stack:
        throttle = stack.enter_context(Throttle(pacing, dialect, control))
        sessions = [
            stack.enter_context(Session(engine, dialect, control.wait))
            for _ in range(workers)
        ]
        read = functools.partial(sessions[0].read, dialect.read_schema)
        for variation in variations:
            read = functools.partial(variation.schema, read)
        graph = discovery.graph_of(read(), chosen)
        warnings = list(discovery.warnings_for(graph))
        for variation in variations:
            graph = variation.graph(graph)
        unsafe = list(discovery.unsafe_warnings(graph))
        safe = (
            graph.tables[it].flag.readable
            for it in graph.listed
            if it not in graph.unsafe
        )
        if unsafe and not any(safe):
            raise InvalidInput(unsafe[0])
        warnings += unsafe
        warnings += needs.warnings_for(graph)
        rules = Rules(Plan(graph, names, where), dialect, cutoff)
        for variation in variations:
            rules = variation.rules(rules)
        _open_report(report, rules.plan, warnings)
        sinks = [
            sink
            for variation in variations
            for sink in stack.enter_context(variation.sinks(sessions[0], rules, report))
        ]
        gate = BatchLimiter(pacing, dialect, control, throttle)
        batches = Batches(rules, gate, control, report, limit, sinks)
        others = (it.work(sessions, batches, report, limit) for it in variations)
        work = next(filter(None, others), None) or Run(sessions, batches, report, limit)
        if dry_run:
            work.dry_run()
        else:
            work.purge()
        _name_what_keeps_rows(sessions[0], rules, report)
    return report


def _name_what_keeps_rows(session: Session, rules: Rules, report: Report) -> None:
    for rule in rules.plan.graph.keep_rules:
        if (
            rule.names
            and rule.table in report.tables
            and report.tables[rule.table].kept
        ):
            query = rules.kept_for(rule, rules.source(rule.table)).limit(_MOST_NAMED)
            for (name,) in sorted(session.rows(query)):
                reason, remedy = rule.reason.format(name), rule.remedy.format(name)
                warn(report, f"expired rows of {rule.table} stay: {reason}; {remedy}")


def warn(report: Report, warning: str) -> None:
    """Log a warning and add it to the report, unless it is there already."""
    if warning not in report.warnings:
        LOG.warning("%s", warning)
        report.warnings.append(warning)


def _most_connections(engine: sa.Engine) -> int | None:
    pool = engine.pool
    if not isinstance(pool, sa.QueuePool) or pool._max_overflow < 0:
        return None
    return pool.size() + pool._max_overflow


def _open_report(report: Report, plan: Plan, warnings: list[str]) -> None:
    profile = plan.graph.profile
    report.profile = profile.name
    report.tables = {name: TableReport() for name in plan.graph.listed}
    for name in report.tables.keys() - plan.purgeable - plan.graph.unsafe.keys():
        report.tables[name].skipped = profile.on_request[name]
    for warning in warnings:
        warn(report, warning)
