"""Puts a purge or an archive together from the engine and its variations."""

import datetime
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import sqlalchemy as sa

from purge.db.engine import runner
from purge.report import Report

if TYPE_CHECKING:
    from purge.db.nova.cells import OtherCells


class Options(runner.Options, total=False):
    export: str | os.PathLike[str] | None
    api_engine: sa.Engine | None
    cell_id: int | None


def remove(
    context: Any,
    cutoff: datetime.datetime,
    max_rows: int | None,
    variations: Sequence[runner.Variation] = (),
    *,
    archive: bool = False,
    export: str | os.PathLike[str] | None = None,
    api_engine: sa.Engine | None = None,
    cell_id: int | None = None,
    other_cells: "OtherCells | None" = None,
    **options: Unpack[runner.Options],
) -> Report:
    variations = list(variations)
    # Each is imported only if it is used, for the sake of start-up.
    if archive:
        from purge.db.archive.archiving import Archiving

        variations.append(Archiving())
    if export is not None:
        from purge.db.export.exporting import Exporting

        variations.append(Exporting(export))
    # Last, since it commits: no other sink may fail after it.
    if api_engine is not None:
        from purge.db.nova.cleanup import ApiDatabaseCleanup

        variations.append(ApiDatabaseCleanup(api_engine, cell_id, other_cells))
    report = runner.run(context, cutoff, max_rows, variations, **options)
    is_nova = {"instances", "instance_system_metadata"} <= report.tables.keys()
    if is_nova and api_engine is None and report.tables["instances"].purged:
        runner.warn(
            report,
            "no API database is named, so these instances' mappings and request specs"
            " stay there for good; set [api_database] connection, or pass api_engine",
        )
    return report
