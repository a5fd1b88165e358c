"""The transactions of a restore."""

import functools
import itertools
import logging
import pathlib
from collections.abc import Callable, Sequence

import sqlalchemy as sa

from purge.db import keys
from purge.db.batching import Control
from purge.db.connection import faults
from purge.db.connection.session import Conflict, Session, TooLarge
from purge.db.dialects import copying
from purge.db.dialects.base import Dialect, Fault
from purge.db.export.records import Origin
from purge.db.restore import from_export, insertion
from purge.db.restore.from_export import Export
from purge.db.restore.from_shadows import Withdrawal
from purge.db.restore.insertion import Refused
from purge.db.restore.matching import Matcher
from purge.db.restore.report import (
    RestoredTable,
    RestoreReport,
    note_obstacle,
    record,
)
from purge.db.restore.selection import Selection
from purge.db.restore.stage import StagingStore
from purge.exception import DatabaseError, KeyClash, RowNotFound
from purge.schema.graph import Graph
from purge.schema.tables import SHADOW_PREFIX, Table

LOG = logging.getLogger(__name__)

#: What to aim for when a whole export is restored. A family is never split.
_ROWS_IN_A_TRANSACTION = 1000
_FIRST_SEEDS = 10
_WAITS_FOR_BUSY_ROWS = (0.2, 1.0, 3.0)
_MOST_WARNINGS = 50


class Restorer:
    def __init__(
        self,
        session: Session,
        dialect: Dialect,
        graph: Graph,
        control: Control,
        report: RestoreReport,
    ) -> None:
        self._session = session
        self._dialect = dialect
        self._graph = graph
        self._control = control
        self._report = report
        self._copier = copier = copying.for_dialect(dialect)
        self._url = session.read(lambda connection: connection.engine.url)
        session.read(copier.require_unicode)
        session.read(copier.prepare)
        #: Whether the source may have had more rows than could be read.
        self.may_lack_rows = False
        self._matcher = Matcher(graph, copier, copier.caseless)
        self._reset()

    def close(self) -> None:
        self._stage.close()

    def from_shadows(self, table: Table, readings: Sequence[keys.Key]) -> None:
        def select(connection: sa.Connection) -> Selection:
            # A transaction that is tried again must start from nothing.
            self.close()
            self._reset()
            stage, matcher = self._stage, self._matcher
            Withdrawal(connection, self._dialect, matcher, stage).take_family(
                table, readings
            )
            if not stage.size:
                place = SHADOW_PREFIX + table.name
                raise self._not_found(connection, table, readings, place)
            stage.connect()
            seeds = range(1, stage.size + 1)
            return Selection(connection, matcher, stage, seeds, moving=True)

        self._commit_all(select)

    def from_export(
        self, export: Export, table: Table, readings: Sequence[keys.Key]
    ) -> None:
        self._load(export)
        seeds = from_export.find(self._stage, self._matcher, table, readings)

        def select(connection: sa.Connection) -> Selection:
            if not seeds:
                raise self._not_found(connection, table, readings, str(export.path))
            return Selection(connection, self._matcher, self._stage, seeds)

        self._commit_all(select)

    def whole_export(self, export: Export) -> None:
        self._load(export)
        for name, columns in sorted(export.layouts):
            insertion.require_fillable(self._graph.tables[name], columns)
        for name, count in export.homeless.items():
            record(self._report, name, RestoredTable(left=count))
            note_obstacle(self._report, f"the database has no table {name}")
        for name in itertools.chain(*insertion.parents_first(self._graph)):
            after, most = 0, _FIRST_SEEDS
            while seeds := self._stage.unsettled(name, after, most):
                size = max(1, self._commit_some(seeds))
                fitting = len(seeds) * _ROWS_IN_A_TRANSACTION // size
                after, most = seeds[-1], max(1, min(fitting, 4 * most))
                self._control.done += size / self._stage.size
                self._control.tell("restoring", name)

    def _reset(self) -> None:
        self._stage = StagingStore(self._matcher)
        self._inserter = insertion.Inserter(self._matcher, self._stage, self._warn)

    def _load(self, export: Export) -> None:
        def on_file(path: pathlib.Path) -> None:
            self._control.checkpoint()
            self._control.tell("reading", path.name)

        profile = self._report.profile
        here = self._session.read(lambda it: Origin.of(it, self._copier, profile))
        export.load(self._stage, self._graph.tables, here, self._warn, on_file)
        self.may_lack_rows = export.may_lack_rows
        # Each kind of database spells values in its own way.
        self._inserter.tolerates_changes = export.is_foreign

    def _commit_all(self, select: Callable[[sa.Connection], Selection]) -> None:
        try:
            self._commit(lambda connection: _unhindered(select(connection)))
        except Refused as error:
            raise _clash(str(error)) from error
        except TooLarge as error:
            raise DatabaseError(_too_large(error)) from error

    def _commit_some(self, seeds: list[int]) -> int:
        """Restore these rows' families; failing that, all but the ones to blame."""
        if not (seeds := self._stage.still_unsettled(seeds)):
            return 0
        if self._report.transactions:
            self._control.wait(self._dialect.rest_after(self._session.seconds))
        select = functools.partial(
            Selection, matcher=self._matcher, stage=self._stage, seeds=seeds, whole=True
        )
        while True:
            try:
                return self._commit(select, divisible=len(seeds) > 1).size
            except TooLarge as error:
                cause = _too_large(error)
                break
            except Refused as error:
                if not error.obstacles:
                    cause = str(error)
                    break
                self._stage.refuse(error.obstacles)
        if len(seeds) > 1:
            half = len(seeds) // 2
            return self._commit_some(seeds[:half]) + self._commit_some(seeds[half:])
        row = self._stage.leave(seeds[0])
        key = {it: row.record.get(it) for it in self._graph.tables[row.table].key}
        named = f"{row.table} ({keys.describe(key) or 'no key'})"
        record(self._report, row.table, RestoredTable(left=row.copies))
        note_obstacle(self._report, f"a row of {named}, or its family: {cause}")
        return 1

    def _commit(
        self, select: Callable[[sa.Connection], Selection], *, divisible: bool = False
    ) -> Selection:
        waits, singly = iter(_WAITS_FOR_BUSY_ROWS), False
        while True:
            self._control.checkpoint()
            try:
                selection = self._write(select, singly=singly)
                break
            except Refused as error:
                if divisible or singly or error.obstacles:
                    raise
                singly = True
            except TooLarge:
                raise
            except Conflict as error:
                if (seconds := next(waits, None)) is None:
                    raise DatabaseError(
                        f"another connection has the rows in use ({error}); run again"
                        " once that is done"
                    ) from error
                self._control.wait(seconds)
        self._report.transactions += 1
        for name, counts in selection.settle().items():
            record(self._report, name, counts)
        for obstacle in selection.obstacles():
            note_obstacle(self._report, obstacle)
        return selection

    def _write(
        self, select: Callable[[sa.Connection], Selection], *, singly: bool
    ) -> Selection:
        copier = self._copier

        def work(connection: sa.Connection) -> Selection:
            with copier.faithful(connection), copier.reading_raw(connection):
                self._inserter.under_way = []
                selection = select(connection)
                self._inserter.insert(connection, singly=singly)
                return selection

        # A deferred constraint fails only at COMMIT, so errors are read out here.
        try:
            return self._session.write(work, self._took_effect)
        except (UnicodeError, OverflowError) as error:
            raise self._inserter.refusal(str(error)) from error
        except (Conflict, DatabaseError) as failure:
            error_ = failure.__cause__
            if error_ is None or not self._is_refusal(error_):
                raise
            cause = faults.cause(error_, self._url)
            if copier.is_duplicate(error_):
                cause = f"a unique key is taken ({cause})"
            raise self._inserter.refusal(cause) from failure

    def _is_refusal(self, error: BaseException) -> bool:
        fault = faults.classify(error, self._dialect)
        is_open = fault in (Fault.OTHER, Fault.REFERRED_TO)
        return is_open and self._copier.is_bad_data(error)

    def _took_effect(self, connection: sa.Connection, _: Selection) -> bool:
        if self._inserter.evidence is None:
            return False
        table, row = self._inserter.evidence
        with self._copier.faithful(connection), self._copier.reading_raw(connection):
            return self._matcher.by_unique_keys(connection, table, [row])[0].copies > 0

    def _not_found(
        self,
        connection: sa.Connection,
        table: Table,
        readings: Sequence[keys.Key],
        place: str,
    ) -> RowNotFound:
        query = sa.select(sa.null()).select_from(table.sql).limit(1)
        for key in readings:
            if connection.execute(query.where(self._matcher.keyed(table, key))).first():
                return RowNotFound(
                    f"the row with {keys.describe(key)} is in {table.name}, and not in"
                    f" {place}; there is nothing to restore"
                )
        return RowNotFound(
            f"{place} has no row of {table.name} with"
            f" {' or '.join(map(keys.describe, readings))}; check the key, and where"
            " the row was kept"
        )

    def _warn(self, warning: str) -> None:
        warnings = self._report.warnings
        if warning not in warnings and len(warnings) < _MOST_WARNINGS:
            LOG.warning("%s", warning)
            warnings.append(warning)


def _too_large(error: TooLarge) -> str:
    return (
        f"the server refuses a family as one transaction ({error}); raise that limit"
        " of the server"
    )


def _clash(obstacle: str) -> KeyClash:
    return KeyClash(
        f"{obstacle}; nothing was restored, since a family comes back whole and no row"
        " is overwritten; mend that, and run again"
    )


def _unhindered(selection: Selection) -> Selection:
    for obstacle in selection.obstacles(fatal=True):
        raise _clash(obstacle)
    return selection
