"""Copies each row into its shadow table, in the transaction that deletes it."""

import contextlib
import functools
import threading
from collections.abc import Iterator, Mapping, Sequence

import sqlalchemy as sa

from purge.db import keys
from purge.db.archive import fitness
from purge.db.archive.clashes import Clashes
from purge.db.conditions import Rules
from purge.db.connection import faults
from purge.db.connection.session import Conflict, NotCopied, Session
from purge.db.dialects import copying
from purge.db.dialects.base import Query
from purge.db.dialects.copying.transfer import Transfer
from purge.db.engine.hooks import DeleteHook, HookTransaction
from purge.db.engine.runner import Variation
from purge.db.engine.selection import Selection
from purge.exception import InvalidInput
from purge.report import Report
from purge.schema.tables import SHADOW_PREFIX, Table

_REMEDY = "correct the value or the shadow table, or purge the row instead"


class Archiving(Variation):
    _shadows: dict[str, Table]
    _clashes: Clashes

    def rules(self, rules: Rules) -> Rules:
        plan = rules.plan
        shadows = fitness.shadows_of(plan.graph)
        self._shadows = {it: shadows[it] for it in plan.purgeable if it in shadows}
        if shadows.keys().isdisjoint(plan.graph.listed):
            raise InvalidInput(
                f"this database has no {SHADOW_PREFIX}<table> tables to archive into;"
                " to keep a copy of the rows, use 'db purge --export DIR'"
            )
        self._clashes = Clashes(rules, self._shadows)
        return rules.keeping(self._clashes.stays)

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[DeleteHook]]:
        graph, copier = rules.plan.graph, copying.for_dialect(rules.dialect)
        session.read(copier.prepare)
        pairs = [(graph.tables[name], it) for name, it in self._shadows.items()]
        obstacles = [
            *fitness.obstacles(graph, self._shadows),
            *session.read(lambda connection: copier.obstacles(connection, pairs)),
        ]
        if obstacles:
            raise fitness.refusal(obstacles)
        report.archive = True
        self._clashes.find(session, report)
        sink = _Shadows(copier, self._shadows, self._clashes)
        try:
            yield [sink]
            self._clashes.find_new(session, report)
            sink.record_uncopied(report)
        finally:
            for name in report.tables.keys() - self._shadows.keys():
                report.tables[name].unarchived = report.tables[name].purged


class _Shadows(DeleteHook):
    def __init__(
        self, copier: copying.Copier, shadows: Mapping[str, Table], clashes: Clashes
    ) -> None:
        self.clashes = clashes
        self.tables = frozenset(shadows)
        self.uncopied = set()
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

    def begin(self, connection: sa.Connection) -> HookTransaction:
        return _Copy(connection, self)

    def insert(self, connection: sa.Connection, rows: Selection) -> int:
        each: Query = sa.select(sa.literal_column("1")).select_from(rows.table.sql)
        transfer, found = self._transfer(rows.table), rows.locking(each)
        with self._turns.get(rows.table.name, contextlib.nullcontext()):
            return transfer.run(connection, found)

    def verify(self, connection: sa.Connection, rows: Selection) -> None:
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
                    self.uncopied.add(table.name)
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
    def __init__(self, connection: sa.Connection, sink: _Shadows) -> None:
        self._connection = connection
        self._sink = sink

    def add(self, rows: Selection) -> int:
        copier, table = self._sink.copier, rows.table
        try:
            with copier.faithful(self._connection):
                self._sink.clashes.drop_copies(self._connection, table.name, rows.where)
                count = self._sink.insert(self._connection, rows)
                self._sink.verify(self._connection, rows)
                return count
        except faults.ERRORS as error:
            shadow = SHADOW_PREFIX + table.name
            if copier.is_duplicate(error):
                raise Conflict(f"a key was taken in {shadow}") from error
            if not copier.is_bad_data(error):
                raise
            self._sink.uncopied.add(table.name)
            cause = faults.cause(error, self._connection.engine.url)
            raise NotCopied(f"{shadow} refuses a row ({cause}); {_REMEDY}") from error
