"""The public calls. ``docs/reference/api.md`` describes them and their arguments."""

from typing import Any, Unpack

from purge.db import arguments, jobs
from purge.db.archive.purging import purge_shadow_rows
from purge.db.diagnostics.explaining import explain
from purge.db.diagnostics.summing import status
from purge.db.indexes.indexes import create_indexes, drop_indexes, missing_indexes
from purge.db.restore.calls import restore, restore_export
from purge.db.soft_delete.repairing import repair
from purge.db.soft_delete.soft_deletion import read_parts, soft_delete, undelete
from purge.report import Report

__all__ = [
    "archive_deleted_rows",
    "create_indexes",
    "drop_indexes",
    "explain",
    "missing_indexes",
    "purge_deleted_rows",
    "purge_shadow_rows",
    "read_parts",
    "repair",
    "restore",
    "restore_export",
    "soft_delete",
    "status",
    "undelete",
]


def purge_deleted_rows(
    context: Any,
    age_in_days: float,
    max_rows: int | None = None,
    **options: Unpack[jobs.Options],
) -> Report:
    """Delete, for good, the rows that were soft-deleted ``age_in_days`` ago or more.

    It commits batch by batch.

    :raises NotAuthorized: if the context is not an administrator's.
    :raises InvalidInput: for a bad argument or profile. Nothing was touched.
    :raises DatabaseError: if the database failed; its ``report`` has what went.
    """
    return jobs.remove(context, arguments.cutoff(age_in_days), max_rows, **options)


def archive_deleted_rows(
    context: Any,
    age_in_days: float,
    max_rows: int | None = None,
    **options: Unpack[jobs.Options],
) -> Report:
    """Do as ``purge_deleted_rows``, but move the rows into their shadow tables."""
    cutoff = arguments.cutoff(age_in_days)
    return jobs.remove(context, cutoff, max_rows, archive=True, **options)
