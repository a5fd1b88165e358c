"""The public calls that restore, and their transactions."""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db import arguments, batching, keys, opening
from purge.db.batching import Control
from purge.db.connection import faults
from purge.db.connection.session import Conflict, Session, TooLarge
from purge.db.dialects import copying
from purge.db.dialects.base import Dialect, Fault
from purge.db.export.records import Origin
from purge.db.restore import insertion
from purge.db.restore.batch import OBSTACLES_TO_NAME, Batch
from purge.db.restore.insertion import Refused
from purge.db.restore.matching import Matcher
from purge.db.restore.report import RestoredTable, RestoreReport
from purge.db.restore.sources import Export, ShadowReader, find_exported
from purge.exception import DatabaseError, KeyClash, RowNotFound
from purge.profiles.loading import ProfileSource
from purge.report import Progress
from purge.schema.tables import SHADOW_PREFIX, Table

#: What to aim for when a whole export is restored. A family is never split.
_ROWS_IN_A_TRANSACTION = 1000
_FIRST_FAMILIES = 10
_WAITS_FOR_BUSY_ROWS = (0.2, 1.0, 3.0)

#: Chooses the rows of a transaction, by calling ``Batch.choose``.
_Choice = Callable[[sa.Connection], None]


def restore(
    context: Any,
    table: str,
    key: object,
    *,
    export: str | os.PathLike[str] | None = None,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    should_stop: Callable[[], bool] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> RestoreReport:
    """Bring back a row, its parts and the deleted rows that they refer to.

    They are restored in one transaction, and are still marked as deleted.

    :param context: An oslo.context ``RequestContext``, or anything with ``is_admin``.
    :param table: The table from which the row was deleted.
    :param key: The row's key or ``uuid``, a tuple for a key of several columns, or a
        mapping of columns to values.
    :param export: The folder from which to copy the rows. By default they are moved
        out of the shadow tables.
    :param engine: The database. The default is oslo.db's global enginefacade.
    :param profile: A profile's name, module or path. By default it is recognised.
    :param should_stop: It is asked between steps, and ends the run by returning true.
    :param on_progress: It is given a ``Progress`` as the run proceeds.
    :returns: What was restored, by table.
    :raises NotAuthorized: If the context is not an administrator's.
    :raises RowNotFound: If no archived or exported row has the key.
    :raises KeyClash: If a row cannot be restored. Nothing was changed.
    :raises InvalidInput: For a bad argument, profile or login, or a damaged export.
    :raises DatabaseError: If the database failed.
    """
    engine = opening.engine_for(context, engine)
    source = None if export is None else Export(export)
    return _run(
        lambda restorer: restorer.restore_row(table, key, source),
        source,
        engine,
        profile,
        should_stop,
        on_progress,
    )


def restore_export(
    context: Any,
    export: str | os.PathLike[str],
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    should_stop: Callable[[], bool] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> RestoreReport:
    """Bring back every row of an export, in transactions of whole families.

    The other arguments are those of ``restore``.

    :param export: The folder from which to copy the rows.
    :returns: What was restored, by table, and why any family was left.
    :raises NotAuthorized: If the context is not an administrator's.
    :raises InvalidInput: For a bad argument, profile or login, or a damaged export.
    :raises DatabaseError: If the database failed. Its ``report`` has what was restored.
    """
    engine = opening.engine_for(context, engine)
    source = Export(export)
    return _run(
        lambda restorer: restorer.restore_all(source),
        source,
        engine,
        profile,
        should_stop,
        on_progress,
    )


def _run(
    work: Callable[["_Restorer"], None],
    export: Export | None,
    engine: sa.Engine,
    profile: ProfileSource | None,
    should_stop: Callable[[], bool] | None,
    on_progress: Callable[[Progress], None] | None,
) -> RestoreReport:
    report = RestoreReport(source=str(export.path) if export else None)
    control = Control(report, None, should_stop, on_progress)
    opened = opening.opened(engine, profile, arguments.cutoff(0), control)
    with control.reporting(), opened as (session, scope):
        report.profile = scope.plan.graph.profile.name
        copier = copying.for_dialect(scope.dialect)
        session.read(copier.require_unicode)
        session.read(copier.prepare)
        matcher = Matcher(scope.plan.graph, copier)
        with Batch(matcher) as batch:
            work(_Restorer(session, scope.dialect, matcher, batch, control, report))
        is_left = any(table.left for table in report.tables.values())
        report.complete = not (is_left or (export and export.may_lack_rows))
    return report


class _Restorer:
    def __init__(
        self,
        session: Session,
        dialect: Dialect,
        matcher: Matcher,
        batch: Batch,
        control: Control,
        report: RestoreReport,
    ) -> None:
        self._session = session
        self._dialect = dialect
        self._matcher = matcher
        self._graph = matcher.graph
        self._copier = matcher.copier
        self._batch = batch
        self._control = control
        self._report = report
        self._url = session.read(lambda connection: connection.engine.url)
        self._inserter = insertion.Inserter(matcher, control.warn)

    def restore_row(self, name: str, key: object, export: Export | None) -> None:
        """Restore one family, from an export or else from the shadow tables."""
        batch, table = self._batch, keys.table_named(self._graph.tables, name)
        readings = keys.readings(table, key)
        exported: list[int] = []
        if export is not None:
            self._load(export)
            exported = find_exported(batch, self._matcher, table, readings)

        def choose(connection: sa.Connection) -> None:
            ids: Sequence[int] = exported
            if export is None:
                # A transaction that is tried again must start from nothing.
                batch.clear()
                reader = ShadowReader(connection, self._dialect, self._matcher, batch)
                reader.take_family(table, readings)
                ids = range(1, batch.size + 1)
            if not ids:
                place = str(export.path) if export else SHADOW_PREFIX + table.name
                raise self._not_found(connection, table, readings, place)
            batch.choose(connection, ids, moving=export is None)
            for obstacle in batch.obstacles(fatal=True):
                raise _clash(obstacle)

        try:
            self._commit(choose)
        except Refused as error:
            raise _clash(str(error)) from error
        except TooLarge as error:
            raise DatabaseError(_too_large(error)) from error

    def restore_all(self, export: Export) -> None:
        self._load(export)
        for name, columns in sorted(export.layouts):
            insertion.require_fillable(self._graph.tables[name], columns)
        for name, count in export.without_table.items():
            counts = {name: RestoredTable(left=count)}
            self._record(counts, [f"the database has no table {name}"])
        for name in itertools.chain(*insertion.parents_first(self._graph)):
            after, most = 0, _FIRST_FAMILIES
            while ids := self._batch.pending(name, after, most):
                size = max(1, self._restore_families(ids))
                fitting = len(ids) * _ROWS_IN_A_TRANSACTION // size
                after, most = ids[-1], max(1, min(fitting, 4 * most))
                self._control.done += size / self._batch.size
                self._control.tell("restoring", name)

    def _load(self, export: Export) -> None:
        profile = self._report.profile
        here = self._session.read(lambda it: Origin.of(it, self._copier, profile))
        export.load(self._batch, self._graph.tables, here, self._control)
        # Each kind of database spells values in its own way.
        self._inserter.tolerates_changes = export.is_foreign

    def _restore_families(self, ids: list[int]) -> int:
        """Restore these rows' families, or all that can be. Return the rows handled."""
        batch, sizes = self._batch, []

        def attempt(some: Sequence[int]) -> None:
            # An earlier half may have brought some of these rows along.
            if not (pending := batch.still_pending(some)):
                return
            if self._report.transactions:
                self._control.wait(self._dialect.rest_after(self._session.seconds))
            choose = functools.partial(batch.choose, ids=pending, whole=True)
            while True:
                try:
                    self._commit(choose, divisible=len(pending) > 1)
                    break
                except Refused as error:
                    if not error.obstacles:
                        raise
                    batch.refuse(error.obstacles)
            sizes.append(batch.chosen)

        def give_up(id_: int, error: Exception) -> None:
            batch.leave(id_)
            row = batch.row(id_)
            named = insertion.describe(self._graph.tables[row.table], row.record)
            cause = _too_large(error) if isinstance(error, TooLarge) else error
            counts = {row.table: RestoredTable(left=row.copies)}
            self._record(counts, [f"{named}, or its family: {cause}"])
            sizes.append(1)

        batching.split_and_retry(ids, attempt, give_up, (Refused, TooLarge))
        return sum(sizes)

    def _commit(self, choose: _Choice, *, divisible: bool = False) -> None:
        """Restore the chosen rows in one transaction, and wait if they are in use.

        :param divisible: Whether the caller will split a batch that is refused. If
            not, it is tried again row by row, to find out which row is to blame.
        """
        waits, singly = iter(_WAITS_FOR_BUSY_ROWS), False
        while True:
            self._control.checkpoint()
            try:
                self._write(choose, singly=singly)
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
        self._record(self._batch.committed(), self._batch.obstacles())

    def _record(self, tables: dict[str, RestoredTable], obstacles: list[str]) -> None:
        for name, counts in tables.items():
            table = self._report.tables.setdefault(name, RestoredTable())
            table.restored += counts.restored
            table.present += counts.present
            table.left += counts.left
        self._report.obstacles += obstacles
        del self._report.obstacles[OBSTACLES_TO_NAME:]

    def _write(self, choose: _Choice, *, singly: bool) -> None:
        copier = self._copier

        def work(connection: sa.Connection) -> None:
            with copier.faithful(connection), copier.reading_raw(connection):
                self._inserter.under_way = []
                choose(connection)
                self._inserter.insert(connection, self._batch, singly=singly)

        # A deferred constraint fails only at COMMIT, so errors are examined out here.
        try:
            self._session.write(work, self._took_effect)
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

    def _took_effect(self, connection: sa.Connection, _: None) -> bool:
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
