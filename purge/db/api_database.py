"""Removes an instance's rows from the API database as the instance itself goes.

No transaction spans both databases. The API database commits first, while the cell
holds the instances locked and has tested them again. A crash between the two leaves
an expired instance without a mapping, which the next run removes. The other order
would leave rows that nothing leads to any more.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db import cells, dialects
from purge.db.dialects.base import Condition
from purge.db.engine.runner import Variation
from purge.db.engine.sinks import Delivery, Sink
from purge.db.rules import Rules, chunks, unless
from purge.db.session import Conflict, Session
from purge.exception import DatabaseError, InvalidInput
from purge.report import Report
from purge.schema.tables import Table

LOG = logging.getLogger(__name__)

INSTANCES = "instances"

#: Short, since the cell's transaction stays open meanwhile.
_PATIENCE_SECONDS = 5
_WITNESSES = 100

#: Whole rows, by the name of their table.
Rows = dict[str, list[dict[str, Any]]]


class ApiDatabaseCleanup(Variation):
    def __init__(self, api_engine: sa.Engine, cell_id: int | None) -> None:
        self._engine = api_engine
        self._cell_id = cell_id

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[Sink]]:
        plan = rules.plan
        if (
            INSTANCES not in plan.purgeable
            or "uuid" not in plan.tables[INSTANCES].sql.c
        ):
            yield ()
            return
        with contextlib.ExitStack() as stack:
            with cells.blaming_the_api_database():
                api = _ApiDatabase(self._engine, stack, report)
            api.cell_id = self._identify(api, session, rules)
            yield [api]

    def _identify(self, api: "_ApiDatabase", cell: Session, rules: Rules) -> int | None:
        if self._cell_id is not None:
            if all(known.id != self._cell_id for known in api.cells):
                raise InvalidInput(
                    f"{cells.CELLS} has no id {self._cell_id!r}; correct cell_id, or"
                    " leave it out"
                )
            return self._cell_id
        url = cell.read(lambda connection: connection.engine.url)
        if found := cells.at_address(api.cells, url, url):
            return found.id
        # One database can have many addresses. Its live rows say whose it is.
        named = api.cells_of(
            cells.MAPPINGS, "instance_uuid", _live(cell, rules, INSTANCES, "uuid")
        ) | api.cells_of(
            cells.HOSTS, "host", _live(cell, rules, "compute_nodes", "host")
        )
        return named.pop() if len(named) == 1 else None


def _live(session: Session, rules: Rules, table: str, column: str) -> list[str]:
    """Return a column of the first few live rows."""
    if table not in rules.plan.tables or column not in rules.plan.tables[table].sql.c:
        return []
    rows = rules.source(table)
    query = sa.select(rows.sql.c[column]).where(unless(rules.flagged(rows)))
    if "hidden" in rows.sql.c:
        # This is the spare copy of an instance that is moving between two cells.
        query = query.where(unless(rows.sql.c.hidden == sa.true()))
    return [value for (value,) in session.rows(query.limit(_WITNESSES))]


class _ApiDatabase(Sink):
    tables = frozenset({INSTANCES})

    def __init__(
        self, engine: sa.Engine, stack: contextlib.ExitStack, report: Report
    ) -> None:
        self._dialect = dialects.for_url(engine.url)
        self._report = report
        self._turn = threading.Lock()
        self._deadline = time.monotonic() + _PATIENCE_SECONDS
        self._session = stack.enter_context(Session(engine, self._dialect, self._wait))
        self._schema = cells.read_schema(self._session)
        self.cells = cells.read_cells(self._session, self._schema)
        #: None if it is not known. A mapping to any cell then counts as another's.
        self.cell_id: int | None = None

    def begin(self, connection: sa.Connection) -> Delivery:
        return _Cleanup(self, connection)

    def cells_of(self, table: str, column: str, values: list[str]) -> set[int]:
        if not values or table not in self._schema:
            return set()
        c = self._schema[table].sql.c
        query = sa.select(c.cell_id).where(c[column].in_(values))
        with self._in_turn():
            return {id_ for (id_,) in self._session.rows(query) if id_ is not None}

    def remove(self, uuids: list[str]) -> Rows:
        """Delete and return the rows of those instances that no other cell claims."""
        with self._in_turn():
            rows = self._session.write(
                lambda connection: self._delete(connection, uuids),
                lambda connection, rows: not self._are_there(connection, rows),
            )
            self._count(rows, 1)
        return rows

    def put_back(self, rows: Rows) -> None:
        def insert(connection: sa.Connection) -> Rows:
            for name, found in rows.items():
                if found:
                    connection.execute(sa.insert(self._schema[name].sql), found)
            return rows

        try:
            with self._in_turn():
                self._session.write(insert, self._are_there)
                self._count(rows, -1)
        except (Conflict, DatabaseError) as error:
            self._warn(
                "some expired instances have lost their rows in the API database"
                f" ahead of their own ({error}); the next run removes them"
            )

    def _delete(self, connection: sa.Connection, uuids: list[str]) -> Rows:
        mappings = self._lock(connection, cells.MAPPINGS, uuids)
        # The request spec and the group belong to the instance in that other cell.
        elsewhere = {
            row["instance_uuid"].lower()
            for row in mappings
            if row["cell_id"] not in (None, self.cell_id)
        }
        if elsewhere and self.cell_id is None:
            self._warn(
                f"no cell in {cells.CELLS} is known to be this database, so instances"
                " that are mapped to a cell keep their rows in the API database; use"
                " the cell's URL as it is written there, or --all-cells"
            )
        ours = [uuid for uuid in uuids if uuid.lower() not in elsewhere]
        rows = {
            name: self._lock(connection, name, ours)
            for name in cells.INSTANCE_TABLES
            if name in self._schema
        }
        for table, where in self._finders(rows):
            connection.execute(self._dialect.delete(table, where, ("id",)))
        return rows

    def _lock(
        self, connection: sa.Connection, name: str, uuids: list[str]
    ) -> list[dict[str, Any]]:
        table, dialect = self._schema[name], self._dialect
        query = dialect.select_by(sa.select(table.sql), table, ("instance_uuid",))
        query = dialect.locking(query, table, skip=False)
        return [
            dict(row)
            for chunk in chunks(uuids, dialect.max_values)
            for row in connection.execute(
                query.where(table.sql.c.instance_uuid.in_(chunk))
            ).mappings()
        ]

    def _finders(self, rows: Rows) -> Iterator[tuple[Table, Condition]]:
        for name, found in rows.items():
            table = self._schema[name]
            for chunk in chunks([row["id"] for row in found], self._dialect.max_values):
                yield table, table.sql.c.id.in_(chunk)

    def _are_there(self, connection: sa.Connection, rows: Rows) -> bool:
        # One transaction had them all, so the first few answer for the rest.
        for table, where in self._finders(rows):
            query = sa.select(table.sql.c.id).where(where)
            locked = self._dialect.locking(query, table, skip=False)
            return bool(connection.execute(locked).all())
        return False

    def _count(self, rows: Rows, sign: int) -> None:
        counts = self._report.api_tables
        for name, found in rows.items():
            counts[name] = counts.get(name, 0) + sign * len(found)

    def _warn(self, warning: str) -> None:
        if warning not in self._report.warnings:
            LOG.warning("%s", warning)
            self._report.warnings.append(warning)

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


class _Cleanup(Delivery):
    def __init__(self, api: _ApiDatabase, cell: sa.Connection) -> None:
        self._api = api
        self._cell = cell
        self._uuids: list[str] = []
        self._removed: Rows = {}

    def add(self, table: Table, where: Condition) -> None:
        found = self._cell.scalars(sa.select(table.sql.c.uuid).where(where))
        self._uuids.extend(uuid for uuid in found if uuid is not None)

    def seal(self) -> None:
        if self._uuids:
            self._removed = self._api.remove(self._uuids)

    def settle(self, *, committed: bool | None) -> None:
        # The instances are still there and no longer locked: one may yet be revived.
        if committed is False and any(self._removed.values()):
            self._api.put_back(self._removed)
