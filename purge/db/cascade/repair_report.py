"""The results of a repair, as data."""

import dataclasses
import datetime
from typing import Any


@dataclasses.dataclass
class TableRepair:
    flagged: int = 0
    #: Rows left live because a flagged row has the unique key that they would take.
    clashes: int = 0
    #: The keys of the first few clashes.
    clash_keys: list[dict[str, str]] = dataclasses.field(default_factory=list)
    #: Rows left because another connection had them, or an owner, in use.
    busy: int = 0
    busy_keys: list[dict[str, str]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class RepairReport:
    """What a repair committed, or what a dry run would."""

    cutoff: datetime.datetime
    dry_run: bool = False
    profile: str = ""
    #: Whether no live part that a repair may flag still holds an expired owner.
    complete: bool = False
    #: Why the run ended early: "requested", "max_runtime" or "error".
    stopped: str | None = None
    #: Each table whose rows a repair may flag.
    tables: dict[str, TableRepair] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    transactions: int = 0
    seconds: float = 0.0

    @property
    def total(self) -> int:
        return sum(table.flagged for table in self.tables.values())

    def as_dict(self) -> dict[str, Any]:
        """Return the report as ``--format json`` prints it."""
        fields = dataclasses.asdict(self)
        return {**fields, "cutoff": self.cutoff.isoformat(), "total": self.total}
