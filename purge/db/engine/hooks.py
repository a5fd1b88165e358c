"""The hook for work that must happen with a delete, such as keeping a copy."""

import abc

import sqlalchemy as sa

from purge.db.dialects.base import Condition
from purge.db.engine.selection import Selection
from purge.report import Report
from purge.schema.tables import Table


class HookTransaction(abc.ABC):
    """A sink's share of one transaction. Raising from it rolls that back."""

    @abc.abstractmethod
    def add(self, rows: Selection) -> int:
        """Lock and take rows that are deleted next, and return how many they are."""

    def seal(self) -> None:  # noqa: B027
        """Make the work durable: all the deletes are done, and COMMIT comes next."""

    def settle(self, *, committed: bool | None) -> None:  # noqa: B027
        """Learn how the transaction ended. None means that it cannot be known."""


class DeleteHook(abc.ABC):
    """Workers share a sink, and each transaction has a delivery of its own."""

    #: The tables whose rows it takes.
    tables: frozenset[str]
    #: The tables of whose rows a dry run tells it.
    foresees: frozenset[str] = frozenset()
    #: The tables with rows that stay because it could not copy them.
    uncopied: set[str]

    def record_uncopied(self, report: Report) -> None:
        """Once a run has ended, count it as unfinished where rows had to stay."""
        if self.uncopied:
            report.complete = False
            report.unfinished += sorted(self.uncopied - {*report.unfinished})

    def foresee(self, table: Table, where: Condition) -> None:  # noqa: B027
        """Learn of rows that a dry run finds would go, ``max_rows`` aside."""

    @abc.abstractmethod
    def begin(self, connection: sa.Connection) -> HookTransaction: ...
