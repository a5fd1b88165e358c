"""Finds, deletes and puts back the API database's rows for some instances."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from purge.db import cells, dialects
from purge.db.dialects.base import Condition
from purge.db.rules import chunks
from purge.db.session import Session
from purge.exception import DatabaseError
from purge.schema.tables import Table

#: Short, since a transaction in the cell stays open meanwhile.
_PATIENCE_SECONDS = 5

Row = dict[str, Any]


@dataclasses.dataclass
class Found:
    #: Whole rows, by the name of their table.
    rows: dict[str, list[Row]]
    #: Whether some of the instances are left out, being mapped to another cell.
    others: bool


class ApiRows:
    """One connection to the API database, which workers use in turn."""

    def __init__(self, engine: sa.Engine, stack: contextlib.ExitStack) -> None:
        self._dialect = dialects.for_url(engine.url)
        self._turn = threading.Lock()
        self._session = Session(engine, self._dialect, self._wait)
        with self._in_turn():
            stack.enter_context(self._session)
            self._schema = cells.read_schema(self._session)
            self.cells = cells.read_cells(self._session, self._schema)

    def cells_of(self, table: str, column: str, values: list[str]) -> set[int]:
        """Return the cells to which these instances or hosts are mapped."""
        if not values or table not in self._schema:
            return set()
        c = self._schema[table].sql.c
        query = sa.select(c.cell_id).where(c[column].in_(values))
        with self._in_turn():
            return {id_ for (id_,) in self._session.rows(query) if id_ is not None}

    def find(self, uuids: list[str], cell_id: int | None) -> Found:
        with self._in_turn():
            return self._session.read(lambda c: self._find(c, uuids, cell_id, False))

    def remove(self, uuids: list[str], cell_id: int | None) -> Found:
        def delete(connection: sa.Connection) -> Found:
            found = self._find(connection, uuids, cell_id, True)
            for table, where in self._finders(found):
                connection.execute(self._dialect.delete(table, where, ("id",)))
            return found

        def took_effect(connection: sa.Connection, found: Found) -> bool:
            return not self._are_there(connection, found)

        with self._in_turn():
            return self._session.write(delete, took_effect)

    def put_back(self, found: Found) -> None:
        def insert(connection: sa.Connection) -> Found:
            for name, rows in found.rows.items():
                if rows:
                    connection.execute(sa.insert(self._schema[name].sql), rows)
            return found

        with self._in_turn():
            self._session.write(insert, self._are_there)

    def _find(
        self,
        connection: sa.Connection,
        uuids: list[str],
        cell_id: int | None,
        lock: bool,
    ) -> Found:
        def read(name: str, uuids: list[str]) -> Iterator[Row]:
            table, dialect = self._schema[name], self._dialect
            query = dialect.select_by(sa.select(table.sql), table, ("instance_uuid",))
            query = dialect.locking(query, table, skip=False) if lock else query
            for chunk in chunks(uuids, dialect.max_values):
                some = query.where(table.sql.c.instance_uuid.in_(chunk))
                yield from map(dict, connection.execute(some).mappings().all())

        # An instance that has moved needs its request spec and its group there too.
        moved = {
            row["instance_uuid"].lower()
            for row in read(cells.MAPPINGS, uuids)
            if row["cell_id"] not in (None, cell_id)
        }
        ours = [uuid for uuid in uuids if uuid.lower() not in moved]
        names = (name for name in cells.INSTANCE_TABLES if name in self._schema)
        return Found({name: list(read(name, ours)) for name in names}, bool(moved))

    def _finders(self, found: Found) -> Iterator[tuple[Table, Condition]]:
        for name, rows in found.rows.items():
            table = self._schema[name]
            for chunk in chunks([row["id"] for row in rows], self._dialect.max_values):
                yield table, table.sql.c.id.in_(chunk)

    def _are_there(self, connection: sa.Connection, found: Found) -> bool:
        # One transaction had them all, so the first few answer for the rest.
        for table, where in self._finders(found):
            query = sa.select(table.sql.c.id).where(where)
            locked = self._dialect.locking(query, table, skip=False)
            return bool(connection.execute(locked).all())
        return False

    @contextlib.contextmanager
    def _in_turn(self) -> Iterator[None]:
        with self._turn, cells.blaming_the_api_database():
            self._deadline = time.monotonic() + _PATIENCE_SECONDS
            yield

    def _wait(self, seconds: float) -> None:
        if time.monotonic() + seconds > self._deadline:
            raise DatabaseError(
                f"the database was out of reach for {_PATIENCE_SECONDS} seconds; check"
                " that its server is up, and run again"
            )
        time.sleep(seconds)
