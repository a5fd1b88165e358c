"""INSERT ... SELECT, for many batches with the same columns.

SQLAlchemy's own goes over each column again in each batch, which for a wide table
takes as long as the server's work.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal

from purge.db.dialects.base import Query
from purge.schema.predicates import Expression


@dataclasses.dataclass(frozen=True, eq=False)
class Transfer:
    #: The statement up to its SELECT, with places for ``table`` and ``columns``.
    head: str
    table: str
    #: What goes into each column.
    values: Mapping[str, Expression]

    def run(self, connection: sa.Connection, rows: Query) -> int:
        """Copy the rows that a query finds, whatever it selects, and count them."""
        counting = {"preserve_rowcount": True}
        statement = _Statement(self, rows)
        return connection.execute(statement, execution_options=counting).rowcount


@dataclasses.dataclass(eq=False)
class _Statement(sa.Executable, sa.ClauseElement):
    _traverse_internals = [
        ("transfer", InternalTraversal.dp_plain_obj),
        ("rows", InternalTraversal.dp_clauseelement),
    ]
    transfer: Transfer
    rows: Query


@compiles(_Statement)
def _compile(statement: _Statement, compiler: SQLCompiler, **kw: Any) -> str:
    transfer, quote = statement.transfer, compiler.preparer.quote
    head = transfer.head.format(
        table=quote(transfer.table), columns=", ".join(map(quote, transfer.values))
    )
    rows = statement.rows.with_only_columns(*transfer.values.values())
    return f"{head} {compiler.process(rows, **kw)}"
