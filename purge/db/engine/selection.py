"""Some rows of one table, and how a transaction gets at them."""

import dataclasses

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Dialect, Query
from purge.schema.tables import Columns, Table


@dataclasses.dataclass(frozen=True)
class Selection:
    dialect: Dialect
    table: Table
    where: Condition
    #: The columns by whose index the rows are found.
    by: Columns
    #: The most rows that a statement may reach.
    most: int | None = None

    def locking(self, query: Query, *, skip: bool = False) -> Query:
        """Narrow a query of the table to these rows, and have it lock them."""
        query = self.dialect.select_by(query.where(self.where), self.table, self.by)
        if self.most is not None:
            query = query.limit(self.most)
        return self.dialect.locking(query, self.table, skip=skip)

    def delete(self) -> sa.Executable:
        if self.most is None:
            return self.dialect.delete(self.table, self.where, self.by)
        return self.dialect.delete_at_most(self.table, self.where, self.most)
