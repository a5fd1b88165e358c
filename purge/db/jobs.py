"""Puts a purge or an archive together from the engine and its hooks."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from purge.db import nova
from purge.db.engine.hooks import DeleteHook
from purge.db.engine.run import Run
from purge.db.request import EVERYTHING, Request, Selection
from purge.report import Report
from purge.schema.tables import Schema

if TYPE_CHECKING:
    from purge.db.nova.cells import Cloud


def delete_rows(
    context: Any,
    request: Request,
    selection: Selection = EVERYTHING,
    *,
    archive: bool = False,
    export: str | os.PathLike[str] | None = None,
    cloud: "Cloud | None" = None,
    more_hooks: Sequence[Callable[[Run], DeleteHook]] = (),
    read_schema: Callable[[Run], Schema] | None = None,
) -> Report:
    """Run a purge or an archive.

    :param archive: Whether to copy the rows into their shadow tables.
    :param export: The folder into which to write the rows.
    :param cloud: Nova's API database, from which to delete the instances' rows too.
    :param more_hooks: Each makes a further hook for the run.
    :param read_schema: See ``Run.open``.
    """
    run = Run(context, request)
    with run.reporting():
        run.select(run.open(read_schema), selection)
        hooks = [make(run) for make in more_hooks]
        # Each feature is imported only if it is used, for the sake of start-up time.
        if archive:
            from purge.db.archive.archiving import archive_hook

            hooks.append(run.enter(archive_hook(run)))
        exporting = None
        if export is not None:
            from purge.db.export.writing import export_hook

            hooks.append(exporting := run.enter(export_hook(run, export)))
        # This hook commits in another database, so no other may fail after it.
        if cloud is not None:
            from purge.db.nova.cleanup import api_database_hook

            hooks.append(run.enter(api_database_hook(run, cloud, exporting)))
        run.delete(hooks)
    if cloud is None:
        nova.warn_of_orphans(run)
    return run.report
