"""Most of a service's tables are empty, and one query can tell which."""

from collections.abc import Iterable

import sqlalchemy as sa

from purge.db.rules import chunks
from purge.db.session import Session
from purge.schema.tables import Table

_PROBED_AT_ONCE = 100


def empty_among(session: Session, tables: Iterable[Table]) -> set[str]:
    empty: set[str] = set()
    for some in chunks(list(tables), _PROBED_AT_ONCE):
        query = sa.select(*(sa.exists().select_from(table.sql) for table in some))
        (filled,) = session.rows(query)
        empty.update(it.name for it, has in zip(some, filled, strict=True) if not has)
    return empty
