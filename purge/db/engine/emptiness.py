"""Most of a service's tables are empty, and one query can tell which."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal

from purge.db.conditions import Rules, chunks
from purge.db.connection.session import Session
from purge.schema.graph import Link
from purge.schema.tables import Table

_PROBED_AT_ONCE = 100


def empty_among(session: Session, tables: Iterable[Table]) -> set[str]:
    empty: set[str] = set()
    for some in chunks(list(tables), _PROBED_AT_ONCE):
        (filled,) = session.rows(_probe(some))
        empty.update(it.name for it, has in zip(some, filled, strict=True) if not has)
    return empty


class Vacancies:
    """Spares a transaction one search for referrers in each table that is empty."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        #: Those that were empty when the run began. In one that has been emptied
        #: since, the server would pass over each deleted row, in each transaction.
        self.tables: set[str] = set()

    def possibly_used(
        self, connection: sa.Connection, links: Sequence[Link]
    ) -> Sequence[Link]:
        """Leave out the links from tables that have no rows at this moment."""
        names = sorted({link.child for link in links} & self.tables)
        # A read that must lock to be current is better kept to a few keys.
        if len(names) < 2 or not self._rules.dialect.deletes_by_range:
            return links
        tables = [self._rules.plan.tables[it] for it in names[:_PROBED_AT_ONCE]]
        filled = connection.execute(_probe(tables)).one()
        empty = {it.name for it, has in zip(tables, filled, strict=True) if not has}
        return [link for link in links if link.child not in empty]


def _probe(tables: Sequence[Table]) -> sa.Executable:
    return _HaveRows(tuple((table.schema, table.bare_name) for table in tables))


@dataclasses.dataclass(eq=False)
class _HaveRows(sa.Executable, sa.ClauseElement):
    """A SELECT of one EXISTS for each table. Subqueries take far longer to build."""

    _traverse_internals = [("names", InternalTraversal.dp_plain_obj)]
    names: tuple[tuple[str | None, str], ...]


@compiles(_HaveRows)
def _compile_have_rows(probe: _HaveRows, compiler: SQLCompiler, **kw: Any) -> str:
    tables = (sa.table(name, schema=schema) for schema, name in probe.names)
    return "SELECT " + ", ".join(
        f"EXISTS (SELECT 1 FROM {compiler.process(table, asfrom=True)})"
        for table in tables
    )
