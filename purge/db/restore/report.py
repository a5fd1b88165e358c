"""The result of a restore, as data."""

import dataclasses

from purge.report import BaseReport


@dataclasses.dataclass
class RestoredTable:
    #: Rows that were restored.
    restored: int = 0
    #: Rows that the table had already, value for value.
    present: int = 0
    #: Rows that could not be restored, and remain in the export.
    left: int = 0


@dataclasses.dataclass
class RestoreReport(BaseReport):
    """What a restore committed."""

    #: The export's folder, or None for the shadow tables.
    source: str | None = None
    #: Only the tables that had rows to restore.
    tables: dict[str, RestoredTable] = dataclasses.field(default_factory=dict)
    #: Why rows were left: the first few causes.
    obstacles: list[str] = dataclasses.field(default_factory=list)

    @property
    def total(self) -> int:
        """The rows that were restored to all tables."""
        return sum(table.restored for table in self.tables.values())
