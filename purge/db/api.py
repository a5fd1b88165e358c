"""The public calls. ``docs/api.md`` describes them and their arguments."""

from typing import Any, Unpack

from purge.db import arguments
from purge.db.engine import runner
from purge.report import Report

__all__ = ["purge_deleted_rows"]


def purge_deleted_rows(
    context: Any,
    age_in_days: float,
    max_rows: int | None = None,
    **options: Unpack[runner.Options],
) -> Report:
    """Delete, for good, the rows that were soft-deleted ``age_in_days`` ago or more.

    It commits batch by batch.

    :raises NotAuthorized: if the context is not an administrator's.
    :raises InvalidInput: for a bad argument or profile. Nothing was touched.
    :raises DatabaseError: if the database failed; its ``report`` has what went.
    """
    return runner.run(context, arguments.cutoff(age_in_days), max_rows, **options)
