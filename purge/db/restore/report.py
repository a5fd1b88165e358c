"""The result of a restore, as data."""

import dataclasses

from purge.report import BaseReport

_OBSTACLES_TO_NAME = 10


@dataclasses.dataclass
class RestoredTable:
    #: Rows put back.
    restored: int = 0
    #: Rows that the table had already, value for value.
    present: int = 0
    #: Rows that could not be put back, and remain in the export.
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
        """Rows put back into all tables."""
        return sum(table.restored for table in self.tables.values())


def record(report: RestoreReport, name: str, counts: RestoredTable) -> None:
    table = report.tables.setdefault(name, RestoredTable())
    table.restored += counts.restored
    table.present += counts.present
    table.left += counts.left


def note_obstacle(report: RestoreReport, obstacle: str) -> None:
    if len(report.obstacles) < _OBSTACLES_TO_NAME:
        report.obstacles.append(obstacle)
