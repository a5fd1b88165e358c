"""Copies each row into its shadow table, in the transaction that deletes it."""

import contextlib
import functools
import threading
from collections.abc import Iterator, Mapping

import sqlalchemy as sa

from purge.db import keys
from purge.db.archive import fitness
from purge.db.archive.clashes import Clashes
from purge.db.connection import faults
from purge.db.connection.session import Conflict, NotCopied
from purge.db.dialects import copying
from purge.db.dialects.base import Query
from purge.db.dialects.copying.transfer import Transfer
from purge.db.engine.hooks import DeleteHook, HookTransaction
from purge.db.engine.run import Run
from purge.db.sql import RowSet, TableRef
from purge.exception import InvalidInput
from purge.schema.predicates import Condition
from purge.schema.tables import SHADOW_PREFIX, Table

_REMEDY = "correct the value or the shadow table, or purge the row instead"


@contextlib.contextmanager
def archive_hook(run: Run) -> Iterator[DeleteHook]:
    """Yield the hook that archives, or refuse shadow tables that would lose data."""
    scope, session, report = run.scope, run.session, run.report
    graph, copier = scope.plan.graph, copying.for_dialect(scope.dialect)
    shadows = fitness.shadows_of(graph)
    if shadows.keys().isdisjoint(graph.listed):
        raise InvalidInput(
            f"this database has no {SHADOW_PREFIX}<table> tables to archive into;"
            " to keep a copy of the rows, use 'db purge --export DIR'"
        )
    shadows = {it: shadows[it] for it in scope.plan.purgeable if it in shadows}
    session.read(copier.prepare)
    pairs = [(graph.tables[name], it) for name, it in shadows.items()]
    obstacles = [
        *fitness.obstacles(graph, shadows),
        *session.read(lambda connection: copier.obstacles(connection, pairs)),
    ]
    if obstacles:
        raise fitness.refusal(obstacles)
    report.archive = True
    clashes = Clashes(scope, shadows)
    clashes.find(session, report)
    try:
        yield _Shadows(copier, shadows, clashes)
        clashes.find_new(session, report)
    finally:
        for name in report.tables.keys() - shadows.keys():
            report.tables[name].unarchived = report.tables[name].purged


class _Shadows(DeleteHook):
    def __init__(
        self, copier: copying.Copier, shadows: Mapping[str, Table], clashes: Clashes
    ) -> None:
        self.clashes = clashes
        self.tables = frozenset(shadows)
        self.copier = copier
        self._shadows = shadows
        self._transfer = functools.cache(self._transfer_from)
        self._doubtful = functools.cache(self._doubtful_columns)
        # Our connections give way to any lock, even to another worker's.
        self._turns = {
            name: threading.Lock()
            for name, shadow in shadows.items()
            if self.copier.locks_numbered_tables
            and any(column.numbers_rows for column in shadow.columns.values())
        }

    def keeps(self, rows: TableRef) -> Condition:
        return self.clashes.stays(rows)

    def begin(self, connection: sa.Connection) -> HookTransaction:
        return _Copy(connection, self)

    def insert(self, connection: sa.Connection, rows: RowSet) -> int:
        each: Query = sa.select(sa.literal_column("1")).select_from(rows.table.sql)
        transfer, found = self._transfer(rows.table), rows.locking(each)
        with self._turns.get(rows.table.name, contextlib.nullcontext()):
            return transfer.run(connection, found)

    def verify(self, connection: sa.Connection, rows: RowSet) -> None:
        """Read back the copies' columns that differ in kind from their table's."""
        table, shadow = rows.table, self._shadows[rows.table.name]
        if not (names := self._doubtful(table)):
            return
        if (is_copy := self.clashes.same_key(table.name)) is None:
            return
        ours = [table.sql.c[name] for name in (*table.key, *names)]
        theirs = [shadow.sql.c[name] for name in names]
        query = sa.select(*map(self.copier.readable, [*ours, *theirs]))
        query = rows.dialect.current(query.where(rows.where, is_copy))
        with self.copier.reading_raw(connection):
            found = connection.execute(query).all()
        for row in found:
            given, copied = row[len(table.key) : len(ours)], row[len(ours) :]
            for column, *values in zip(theirs, given, copied, strict=True):
                if not copying.is_same(values[0], values[1], column.type):
                    key = keys.describe(dict(zip(table.key, row, strict=False)))
                    raise NotCopied(
                        f"{shadow.name}.{column.name} would change it; {_REMEDY}",
                        f"{table.name} ({key or 'no key'})",
                    )

    def _doubtful_columns(self, table: Table) -> list[str]:
        shadow = self._shadows[table.name]
        names = fitness.copied_columns(table, shadow)
        return [name for name in names if self.copier.may_alter(table, shadow, name)]

    def _transfer_from(self, table: Table) -> Transfer:
        shadow = self._shadows[table.name]
        names = fitness.copied_columns(table, shadow)
        return self.copier.transfer(table, shadow, names)


class _Copy(HookTransaction):
    def __init__(self, connection: sa.Connection, hook: _Shadows) -> None:
        self._connection = connection
        self._hook = hook

    def before_delete(self, rows: RowSet) -> int:
        copier, table = self._hook.copier, rows.table
        try:
            with copier.faithful(self._connection):
                self._hook.clashes.drop_copies(self._connection, table.name, rows.where)
                count = self._hook.insert(self._connection, rows)
                self._hook.verify(self._connection, rows)
                return count
        except faults.ERRORS as error:
            shadow = SHADOW_PREFIX + table.name
            if copier.is_duplicate(error):
                raise Conflict(f"a key was taken in {shadow}") from error
            if not copier.is_bad_data(error):
                raise
            cause = faults.cause(error, self._connection.engine.url)
            raise NotCopied(f"{shadow} refuses a row ({cause}); {_REMEDY}") from error
