"""The public calls that restore."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import sqlalchemy as sa

from purge.db import arguments, keys, opening, tempstore
from purge.db.batching import Control
from purge.db.restore.from_export import Export
from purge.db.restore.report import RestoreReport
from purge.db.restore.restorer import Restorer
from purge.profiles.loading import ProfileSource
from purge.report import Progress
from purge.schema.graph import Graph


class Options(TypedDict, total=False):
    engine: sa.Engine | None
    profile: ProfileSource | None
    should_stop: Callable[[], bool] | None
    on_progress: Callable[[Progress], None] | None


def restore(
    context: Any,
    table: str,
    key: object,
    *,
    export: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> RestoreReport:
    """Bring back a row, its parts and the removed rows that they refer to.

    They are moved out of the shadow tables, or copied from the folder ``export``,
    in one transaction, and are still flagged as deleted.

    :raises RowNotFound: if no kept row has the key.
    :raises KeyClash: if a row cannot come back. Nothing was changed.
    """
    options["engine"] = opening.engine_for(context, options.get("engine"))
    source = None if export is None else Export(export)
    report = RestoreReport(source=str(source.path) if source else None)

    def work(restorer: Restorer, graph: Graph) -> None:
        found = keys.table_named(graph.tables, table)
        if source is None:
            restorer.from_shadows(found, keys.readings(found, key))
        else:
            restorer.from_export(source, found, keys.readings(found, key))

    return _run(work, report, **options)


def restore_export(
    context: Any, export: str | os.PathLike[str], **options: Unpack[Options]
) -> RestoreReport:
    """Bring back every row of an export, in transactions of whole families.

    A family that cannot come back is left, and the report says why.
    """
    options["engine"] = opening.engine_for(context, options.get("engine"))
    source = Export(export)
    report = RestoreReport(source=str(source.path))
    return _run(lambda restorer, _: restorer.whole_export(source), report, **options)


def _run(
    work: Callable[[Restorer, Graph], None],
    report: RestoreReport,
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    should_stop: Callable[[], bool] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> RestoreReport:
    assert engine is not None
    control = Control(report, None, should_stop, on_progress)
    with (
        control.reporting(),
        opening.opened(engine, profile, arguments.cutoff(0), control) as opened,
        tempstore.TempStore(),
    ):
        session, scope = opened
        graph = scope.plan.graph
        report.profile = graph.profile.name
        restorer = Restorer(session, scope.dialect, graph, control, report)
        with contextlib.closing(restorer):
            work(restorer, graph)
        is_left = any(table.left for table in report.tables.values())
        report.complete = not (is_left or restorer.may_lack_rows)
    return report
