"""The ways in which storage tells the engine which rows it means."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import sqlalchemy as sa

from purge.db.conditions import Rules, TableRef
from purge.db.connection.session import Session
from purge.db.dialects.base import Condition
from purge.db.engine.hooks import DeleteHook
from purge.db.engine.runner import Variation
from purge.db.plan import Plan
from purge.exception import InvalidInput
from purge.report import Report
from purge.service import criterion


class Matching(Variation):
    """Of one table's expired rows, those that match a criterion."""

    def __init__(self, names: Sequence[str], wanted: criterion.Criterion) -> None:
        """``names`` are the table's names in the releases of its service."""
        self._names = names
        self._wanted = wanted
        self._report: Report | None = None

    @property
    def count(self) -> int:
        """How many have gone so far."""
        tables = self._report.tables if self._report else {}
        return sum(tables[name].purged for name in self._names if name in tables)

    def rules(self, rules: Rules) -> Rules:
        graph = rules.plan.graph
        table = next((n for n in self._names if n in graph.tables), self._names[0])
        narrowed = _Narrowed(Plan(graph, [table]), rules.dialect, rules.cutoff)
        # A run asks for it many times, and a call with a limit is a short run.
        narrowed.matching = functools.cache(
            lambda rows: criterion.condition(self._wanted, rows, rules.dialect)
        )
        # Refuses a bad criterion even if the run would end before it looks at a row.
        narrowed.selected(narrowed.source(table))
        return narrowed

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[DeleteHook]]:
        self._report = report
        yield ()


class _Narrowed(Rules):
    # The caller hears only how many rows of the one table went.
    accounts_for_parts = False
    matching: Callable[[sa.FromClause], Condition]

    def selected(self, rows: TableRef) -> Condition:
        if rows.name not in self.plan.selected:
            return sa.false()
        return self.matching(rows.sql)


class Forcing(Variation):
    """One row, which counts as expired whatever its flag says."""

    def __init__(self, table: str, key: object) -> None:
        self._table = table
        self._key = key

    def rules(self, rules: Rules) -> Rules:
        plan = Plan(rules.plan.graph)
        if self._table not in plan.purgeable:
            raise InvalidInput(
                f"{self._table!r} is not a table that the profile purges; choose from"
                f" {', '.join(plan.purgeable)}"
            )
        table = plan.tables[self._table]
        key = self._key
        if not isinstance(key, Mapping):
            key = dict.fromkeys(table.key[:1], key)
        if not table.key or set(key) != set(table.key) or None in key.values():
            raise InvalidInput(
                f"the key must name one row of {self._table}; give a value for each"
                f" column of its key ({', '.join(table.key) or 'it has none'})"
            )
        plan.selected = {
            self._table: {n: [criterion.typed(table.sql.c[n], key[n])] for n in key}
        }
        return _Forced(plan, rules.dialect, rules.cutoff)


class _Forced(Rules):
    def past_cutoff(self, rows: TableRef) -> Condition:
        return self.selected(rows) | super().past_cutoff(rows)

    def own(self, rows: TableRef) -> Condition:
        # No other row goes but as a part, expired or not.
        return self.selected(rows) & super().own(rows)
