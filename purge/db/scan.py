"""Cuts a table into consecutive ranges of its key."""

import dataclasses
import threading

import sqlalchemy as sa

from purge.db.conditions import Rules, TableRef
from purge.db.connection.session import Session
from purge.db.dialects.base import Condition, Values

#: The most rows that one statement of a walk reads.
WIDEST = 50_000


@dataclasses.dataclass(frozen=True)
class KeyRange:
    """The rows after one key, up to and with another. None leaves an end open."""

    after: Values | None = None
    through: Values | None = None

    def contains(self, rules: Rules, rows: TableRef) -> Condition:
        key = rows.columns(rows.table.key)
        # SQLite lets a primary key be NULL. Such a row cannot be addressed.
        bounds: list[Condition] = [
            rows.sql.c[name].is_not(None)
            for name in rows.table.key
            if rows.table.sql.c[name].nullable
        ]
        if self.after is not None:
            bounds.append(rules.dialect.beyond(key, self.after))
        if self.through is not None:
            bounds.append(rules.dialect.up_to(key, self.through))
        return sa.and_(sa.true(), *bounds)

    def pieces(self, rules: Rules, rows: TableRef) -> list[Condition]:
        """Split the window so that no DELETE locks a row of the next worker's."""
        if self.through is None or not rules.dialect.locks_past_range:
            return [sa.true()]
        # The scan then ends on the window's own last row. It would ignore a "!=".
        earlier: list[Condition] = []
        same: list[Condition] = []
        for column, value in zip(
            rows.columns(rows.table.key), self.through, strict=True
        ):
            last = sa.literal(value, column.type)
            earlier.append(sa.and_(*same, column < last))
            same.append(column == last)
        return [sa.or_(*earlier), sa.and_(*same)]


class KeysetScan:
    """Hands out each window once, to any number of workers.

    A table without a key is one window.
    """

    def __init__(
        self,
        rules: Rules,
        table: str,
        through: Values | None = None,
        *,
        after: Values | None = None,
    ) -> None:
        self._rules = rules
        self._rows = rules.source(table)
        self._end = through
        self._lock = threading.Lock()
        #: The last key handed out; None at the start, and at the table's end.
        self.position = after
        self.finished = False
        self.rows_passed = 0

    def next(self, session: Session, width: int = WIDEST) -> KeyRange | None:
        with self._lock:
            if self.finished:
                return None
            last = self._key_ahead(session, width) if self._rows.table.key else None
            window = KeyRange(self.position, last or self._end)
            self.position, self.finished = window.through, last is None
            self.rows_passed += width
            return window

    def _key_ahead(self, session: Session, width: int) -> Values | None:
        rules, rows, key = self._rules, self._rows, self._rows.table.key
        query = (
            sa.select(*rules.exact(rows, key))
            .where(KeyRange(self.position, self._end).contains(rules, rows))
            .order_by(*rows.columns(key))
            .offset(width - 1)
            .limit(1)
        )
        found = session.rows(rules.dialect.select_by(query, rows.table, key))
        return found[0] if found else None
