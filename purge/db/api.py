"""The public calls."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db import arguments, dialects, discovery
from purge.db.batches import Batches
from purge.db.control import Control, Stopped
from purge.db.pacing import Pacing
from purge.db.plan import Plan
from purge.db.rules import Rules
from purge.db.run import Run
from purge.db.session import Session
from purge.exception import DatabaseError, InvalidInput, NotAuthorized
from purge.profiles.loading import ProfileSource, load_profile
from purge.report import Progress, Report, TableReport

__all__ = ["purge_deleted_rows"]


def purge_deleted_rows(
    context: Any,
    age_in_days: float,
    max_rows: int | None = None,
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    dry_run: bool = False,
    tables: Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    batch_size: int | None = Pacing.batch_size,
    batch_seconds: float = Pacing.batch_seconds,
    max_transaction_rows: int = Pacing.max_transaction_rows,
    sleep: float = Pacing.sleep,
    max_runtime: float | None = Pacing.max_runtime,
    workers: int = Pacing.workers,
    should_stop: Callable[[], bool] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Report:
    """Delete, for good, the rows that were soft-deleted ``age_in_days`` ago or more.

    It commits batch by batch. ``docs/api.md`` describes each argument.

    :raises NotAuthorized: if the context is not an administrator's.
    :raises InvalidInput: for a bad argument or profile. Nothing was touched.
    :raises DatabaseError: if the database failed; its ``report`` has what went.
    """
    _require_admin_outside_transaction(context)
    report = Report(cutoff=arguments.cutoff(age_in_days), dry_run=dry_run)
    limit = arguments.row_limit(max_rows)
    names = arguments.table_names(tables)
    pacing = Pacing(
        batch_size, batch_seconds, max_transaction_rows, sleep, max_runtime, workers
    )
    chosen = None if profile is None else load_profile(profile)
    engine = engine or _global_engine()
    dialect = dialects.for_url(engine.url)
    control = Control(report, max_runtime, should_stop, on_progress)
    # Under a limit, workers would race for it, and which rows go would vary.
    connections = workers if limit is None and dialect.has_concurrent_writers else 1

    try:
        with contextlib.ExitStack() as stack:
            sessions = [
                stack.enter_context(Session(engine, dialect, control.wait))
                for _ in range(connections)
            ]
            graph = discovery.graph_of(sessions[0].read(dialect.read_schema), chosen)
            plan = Plan(graph, names, where)
            report.profile = graph.profile.name
            report.tables = {name: TableReport() for name in graph.listed}
            report.warnings = list(discovery.warnings_for(plan))
            rules = Rules(plan, dialect, report.cutoff)
            run = Run(
                sessions, Batches(rules, pacing, control, report, limit), report, limit
            )
            if dry_run:
                run.dry_run()
            else:
                run.purge()
    except Stopped as stop:
        report.stopped = stop.reason
    except DatabaseError as error:
        report.stopped, error.report = "error", report
        raise
    finally:
        report.seconds = control.elapsed
    return report


def _require_admin_outside_transaction(context: Any) -> None:
    if not getattr(context, "is_admin", False):
        raise NotAuthorized("purging is for administrators; pass an admin context")
    # This is where oslo.db's enginefacade keeps a context's open transaction.
    opened = getattr(getattr(context, "_enginefacade_context", None), "current", None)
    if opened is not None:
        raise InvalidInput(
            "a purge commits batch by batch, and cannot run inside the context's open"
            " transaction; call it outside any reader or writer block"
        )


def _global_engine() -> sa.Engine:
    from oslo_db import exception
    from oslo_db.sqlalchemy import enginefacade

    try:
        engine: sa.Engine = enginefacade.writer.get_engine()
    except exception.CantStartEngineError:
        raise InvalidInput(
            "oslo.db's global enginefacade has no connection; configure it, or pass"
            " engine="
        ) from None
    return engine
