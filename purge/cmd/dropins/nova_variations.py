"""How Nova's commands depart from a plain purge or archive."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import IO

import sqlalchemy as sa

from purge.cmd import text
from purge.db.conditions import Rules
from purge.db.connection.session import Session
from purge.db.dialects.base import Condition
from purge.db.engine.hooks import DeleteHook, HookTransaction
from purge.db.engine.runner import Variation
from purge.report import Report
from purge.schema import ordering
from purge.schema.tables import Table

_INSTANCES = "instances"
_TASK_LOG = "task_log"
_LISTED = ("uuid", "deleted_at", "project_id", "display_name")


class TaskLog(Variation):
    """Nothing ever flags a row of task_log, so it goes by its last update."""

    def __init__(self, *, every_row: bool) -> None:
        self._columns = ("updated_at", "created_at") if every_row else ("updated_at",)

    def rules(self, rules: Rules) -> Rules:
        table = rules.plan.tables.get(_TASK_LOG)
        columns = tuple(name for name in self._columns if table and name in table.sql.c)
        return rules.dated_by({_TASK_LOG: columns}) if columns else rules


class OnlyInstances(Variation):
    """Keeps the expired rows that refer to an instance without being its parts."""

    def rules(self, rules: Rules) -> Rules:
        parts = filter(rules.plan.can_carry, rules.plan.graph.links)
        family = ordering.reachable([_INSTANCES], [(k.parent, k.child) for k in parts])
        return rules.keeping(lambda r: sa.false() if r.name in family else sa.true())


class InstanceList(Variation, DeleteHook):
    """In a dry run, writes a line for each instance that would go."""

    tables = frozenset()
    foresees = frozenset({_INSTANCES})

    _session: Session
    # Cells write to the same file.
    _writing = threading.Lock()

    def __init__(self, file: IO[str], label: str, most: int | None) -> None:
        self._file = file
        self._label = label
        self._left = most

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[DeleteHook]]:
        self._session = session
        yield [self] if report.dry_run else []

    def begin(self, connection: sa.Connection) -> HookTransaction:
        raise AssertionError("a dry run has no transactions")

    def foresee(self, table: Table, where: Condition) -> None:
        if self._left == 0:
            return
        columns = (table.sql.c[name] for name in _LISTED if name in table.sql.c)
        order = (table.sql.c[name] for name in table.key)
        rows = self._session.rows(
            sa.select(*columns).where(where).order_by(*order).limit(self._left)
        )
        if self._left is not None:
            self._left -= len(rows)
        with self._writing:
            for row in rows:
                fields = "  ".join("-" if it is None else str(it) for it in row)
                print(text.printable(self._label + fields), file=self._file)
