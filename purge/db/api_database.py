"""Removes an instance's rows from the API database as the instance itself goes.

No transaction spans both databases. The API database commits first, while the cell
holds the instances locked and has tested them again. A crash between the two leaves
an expired instance without a mapping, which the next run removes. The other order
would leave rows that nothing leads to any more.
"""

import contextlib
import logging
import threading
from collections.abc import Iterable, Iterator, Sequence

import sqlalchemy as sa

from purge.db import cells
from purge.db.api_rows import ApiRows, Found
from purge.db.dialects.base import Condition
from purge.db.engine.runner import Variation
from purge.db.engine.selection import Selection
from purge.db.engine.sinks import Delivery, Sink
from purge.db.rules import Rules, unless
from purge.db.session import Conflict, Session
from purge.exception import DatabaseError, InvalidInput
from purge.report import Report
from purge.schema.tables import Table

LOG = logging.getLogger(__name__)

_INSTANCES = "instances"
#: How many live instances, and how many hosts, are asked which cell this is.
_WITNESSES = 100


class ApiDatabaseCleanup(Variation):
    def __init__(self, api_engine: sa.Engine, cell_id: int | None) -> None:
        self._engine = api_engine
        self._cell_id = cell_id

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[Sink]]:
        if _INSTANCES not in rules.plan.purgeable or not _has(
            rules, _INSTANCES, "uuid"
        ):
            yield ()
            return
        with contextlib.ExitStack() as stack:
            api = ApiRows(self._engine, stack)
            yield [_Cleaner(api, self._identify(api, session, rules), session, report)]

    def _identify(self, api: ApiRows, cell: Session, rules: Rules) -> int | None:
        if self._cell_id is not None:
            if all(known.id != self._cell_id for known in api.cells):
                raise InvalidInput(
                    f"{cells.CELLS} has no id {self._cell_id!r}; correct cell_id, or"
                    " leave it out"
                )
            return self._cell_id
        url = cell.read(lambda connection: connection.engine.url)
        # Not by a template: filled from this very URL, it could match any database.
        if found := cells.at_address(api.cells, url, None):
            return found.id
        # One database can have many addresses. Its live rows say whose it is.
        uuids = _live(cell, rules, _INSTANCES, "uuid")
        hosts = _live(cell, rules, "compute_nodes", "host")
        named = api.cells_of(cells.MAPPINGS, "instance_uuid", uuids)
        named |= api.cells_of(cells.HOSTS, "host", hosts)
        return named.pop() if len(named) == 1 else None


def _has(rules: Rules, table: str, column: str) -> bool:
    return table in rules.plan.tables and column in rules.plan.tables[table].sql.c


def _live(session: Session, rules: Rules, table: str, column: str) -> list[str]:
    """Return a column of the first few live rows."""
    if not _has(rules, table, column):
        return []
    rows = rules.source(table)
    query = sa.select(rows.sql.c[column]).where(unless(rules.flagged(rows)))
    if _has(rules, table, "hidden"):
        # This is the spare copy of an instance that is moving between two cells.
        query = query.where(unless(rows.sql.c.hidden == sa.true()))
    return [value for (value,) in session.rows(query.limit(_WITNESSES))]


def _known(uuids: Iterable[str | None]) -> list[str]:
    return [uuid for uuid in uuids if uuid is not None]


class _Cleaner(Sink):
    tables = foresees = frozenset({_INSTANCES})

    def __init__(
        self, api: ApiRows, cell_id: int | None, cell: Session, report: Report
    ) -> None:
        """While ``cell_id`` is not known, a mapping to any cell is another's."""
        self._api = api
        self._cell_id = cell_id
        self._cell = cell
        self._report = report
        self._recording = threading.Lock()

    def foresee(self, table: Table, where: Condition) -> None:
        found = self._cell.rows(sa.select(table.sql.c.uuid).where(where))
        uuids = _known(uuid for (uuid,) in found)
        self._record(self._api.find(uuids, self._cell_id), 1)

    def begin(self, connection: sa.Connection) -> Delivery:
        return _Cleanup(self, connection)

    def remove(self, uuids: list[str]) -> Found:
        found = self._api.remove(uuids, self._cell_id)
        self._record(found, 1)
        return found

    def put_back(self, found: Found) -> None:
        try:
            self._api.put_back(found)
        except (Conflict, DatabaseError) as error:
            self._warn(
                "some expired instances have lost their rows in the API database"
                f" ahead of their own ({error}); the next run removes them"
            )
        else:
            self._record(found, -1)

    def _record(self, found: Found, sign: int) -> None:
        counts = self._report.api_tables
        with self._recording:
            for name, rows in found.rows.items():
                counts[name] = counts.get(name, 0) + sign * len(rows)
        if found.others and self._cell_id is None:
            self._warn(
                f"no cell in {cells.CELLS} is known to be this database, so instances"
                " that are mapped to a cell keep their rows in the API database; use"
                " the cell's URL as it is written there, or --all-cells"
            )

    def _warn(self, warning: str) -> None:
        with self._recording:
            if warning not in self._report.warnings:
                LOG.warning("%s", warning)
                self._report.warnings.append(warning)


class _Cleanup(Delivery):
    def __init__(self, cleaner: _Cleaner, cell: sa.Connection) -> None:
        self._cleaner = cleaner
        self._cell = cell
        self._uuids: list[str] = []
        self._removed: Found | None = None

    def add(self, rows: Selection) -> int:
        query = rows.locking(sa.select(rows.table.sql.c.uuid))
        found = self._cell.scalars(query).all()
        self._uuids += _known(found)
        return len(found)

    def seal(self) -> None:
        if self._uuids:
            self._removed = self._cleaner.remove(self._uuids)

    def settle(self, *, committed: bool | None) -> None:
        # The instances are still there and no longer locked: one may yet be revived.
        if committed is False and self._removed is not None:
            self._cleaner.put_back(self._removed)
