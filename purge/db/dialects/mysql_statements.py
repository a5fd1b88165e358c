"""Statements of MySQL and MariaDB for which SQLAlchemy has no construct."""

import dataclasses
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from purge.db.dialects.base import Condition, Query


class _Statement(sa.Executable, sa.ClauseElement):
    inherit_cache = False


@dataclasses.dataclass(eq=False)
class DeleteByIndex(_Statement):
    """Left alone, the server scans a small table, and locks each live row in it."""

    inherit_cache = False
    table: sa.Table
    index: str
    where: Condition


@dataclasses.dataclass(eq=False)
class DeleteSome(_Statement):
    inherit_cache = False
    table: sa.Table
    where: Condition
    count: int


@compiles(DeleteByIndex)
def _compile_delete_by_index(
    delete: DeleteByIndex, compiler: SQLCompiler, **kw: Any
) -> str:
    # Only the multiple-table form of DELETE takes an index hint.
    table = compiler.preparer.format_table(delete.table)
    index = compiler.preparer.quote_identifier(delete.index)
    where = compiler.process(delete.where, **kw)
    return f"DELETE FROM {table} USING {table} FORCE INDEX ({index}) WHERE {where}"


@compiles(DeleteSome)
def _compile_delete_some(delete: DeleteSome, compiler: SQLCompiler, **kw: Any) -> str:
    table = compiler.preparer.format_table(delete.table)
    where = compiler.process(delete.where, **kw)
    return f"DELETE FROM {table} WHERE {where} LIMIT {delete.count:d}"


class SkippingSelect(sa.Select[Any]):
    """For MariaDB, whose SKIP LOCKED fails with error 1180 if it may not wait."""

    inherit_cache = True

    @classmethod
    def like(cls, query: Query) -> Query:
        twin: Any = cls.__new__(cls)
        vars(twin).update(vars(query))
        return twin  # type: ignore[no-any-return]


@compiles(SkippingSelect)
def _compile_skipping(query: SkippingSelect, compiler: SQLCompiler, **kw: Any) -> str:
    select = compiler.visit_select(query, **kw)
    return f"SET STATEMENT innodb_lock_wait_timeout = 1 FOR {select}"
