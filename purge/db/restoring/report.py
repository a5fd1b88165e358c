"""The result of a restore, as data."""

import dataclasses
from typing import Any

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
class RestoreReport:
    """What a restore committed."""

    #: The export's folder, or None for the shadow tables.
    source: str | None = None
    profile: str = ""
    #: Whether every row that was asked for is now in its table.
    complete: bool = False
    #: Why the run ended early: "requested" or "error".
    stopped: str | None = None
    #: Only the tables that had rows to restore.
    tables: dict[str, RestoredTable] = dataclasses.field(default_factory=dict)
    #: Why rows were left: the first few causes.
    obstacles: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    transactions: int = 0
    seconds: float = 0.0

    @property
    def total(self) -> int:
        """Rows put back into all tables."""
        return sum(table.restored for table in self.tables.values())

    def as_dict(self) -> dict[str, Any]:
        """Return the report as ``--format json`` prints it."""
        return {**dataclasses.asdict(self), "total": self.total}


def record(report: RestoreReport, name: str, counts: RestoredTable) -> None:
    table = report.tables.setdefault(name, RestoredTable())
    table.restored += counts.restored
    table.present += counts.present
    table.left += counts.left


def note_obstacle(report: RestoreReport, obstacle: str) -> None:
    if len(report.obstacles) < _OBSTACLES_TO_NAME:
        report.obstacles.append(obstacle)
