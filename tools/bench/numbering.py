"""SQL expressions that work a row's values out from its number, on the server."""

import datetime
from typing import Any

import sqlalchemy as sa

Expression = sa.ColumnElement[Any]

#: A row is created this many seconds later than this: its resource's number.
_BEGINNING = datetime.datetime(2020, 1, 1)
#: Oracle's MySQL has no sequence tables, but it can number an array's elements.
_MYSQL_SERIES = (
    "SELECT place - 1 AS seq FROM JSON_TABLE(CONCAT('[0', REPEAT(',0', {}), ']'),"
    " '$[*]' COLUMNS (place FOR ORDINALITY)) AS numbers"
)


class Numbered:
    """The rows of one table: ``each`` for every resource."""

    def __init__(self, backend: str, resources: int, each: int) -> None:
        self._mysql = backend != "postgresql"
        last = resources * each - 1
        self.source: sa.FromClause
        column = sa.column("seq", sa.Integer)
        if backend == "mysql":
            self.source = sa.table(f"seq_0_to_{last}", column)
        elif self._mysql:
            self.source = sa.text(_MYSQL_SERIES.format(last)).columns(column).subquery()
        else:
            series = sa.func.generate_series(0, last)
            self.source = series.table_valued(column).render_derived("numbers")
        #: The row's number in its table, from 0.
        self.row: Expression = self.source.c.seq
        #: Its resource's number, and its place among that resource's rows.
        self.resource = self.share(each)
        self.place = self.row % each

    def share(self, size: int) -> Expression:
        """Return the number of the row's group, if ``size`` rows make one."""
        return self.row.op("DIV" if self._mysql else "/")(size).self_group()

    def hex(self, kind: str, number: Expression | int) -> Expression:
        """Return 32 digits that look random, and are the same each time."""
        return sa.func.md5(sa.func.concat(kind, number), type_=sa.String)

    def uuid(self, kind: str, number: Expression | int) -> Expression:
        digits = self.hex(kind, number)
        if not self._mysql:
            return sa.cast(sa.cast(digits, sa.Uuid), sa.String)
        for position in 21, 17, 13, 9:
            digits = sa.func.insert(digits, position, 0, "-")
        return digits

    def date(self, days: int = 0) -> Expression:
        start = sa.literal(_BEGINNING + datetime.timedelta(days))
        if self._mysql:
            return sa.func.timestampadd(sa.text("SECOND"), self.resource, start)
        return start + sa.func.make_interval(0, 0, 0, 0, 0, 0, self.resource)


def resource_of(table: sa.Table, backend: str) -> Expression:
    """Read a stored row's resource number back from its date of creation."""
    created = table.c.created_at
    if backend != "postgresql":
        return sa.func.timestampdiff(sa.text("SECOND"), _BEGINNING, created)
    return sa.cast(sa.extract("epoch", created - _BEGINNING), sa.Integer)
