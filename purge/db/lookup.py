"""Finds the one row that a table's name and a key stand for."""

from collections.abc import Callable, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db import keys
from purge.db.conditions import Rules, TableRef
from purge.db.dialects.base import Condition, Query
from purge.exception import InvalidInput, RowNotFound


def table_named(rules: Rules, name: str) -> TableRef:
    return rules.source(keys.table_named(rules.plan.tables, name).name)


def one_row(
    read: Callable[[Query], Sequence[Any]],
    rows: TableRef,
    key: object,
    alike: Sequence[str] = (),
) -> Condition:
    """Return a condition for the row. Rows equal in the ``alike`` columns are one."""
    readings = keys.readings(rows.table, key)
    query: Query = (
        sa.select(sa.literal_column("1"))
        .select_from(rows.sql)
        .group_by(*rows.columns(tuple(alike)))
        .limit(2)
    )
    for reading in readings:
        matches = sa.and_(*(rows.sql.c[name] == it for name, it in reading.items()))
        found = read(query.where(matches))
        if len(found) > 1:
            raise InvalidInput(
                f"several rows of {rows.name} have {keys.describe(reading)[:200]};"
                " name one by its key, or by more columns"
            )
        if found:
            return matches
    tried = " or ".join(keys.describe(reading)[:200] for reading in readings)
    raise RowNotFound(
        f"{rows.name} has no row with {tried}; check the key, or look in an archive"
        " if it has been purged"
    )


def vanished(rows: TableRef) -> RowNotFound:
    return RowNotFound(f"the row of {rows.name} has just been removed by another run")
