"""A database's rows by state and age, as data."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

from purge.db.diagnostics.states import STATES
from purge.metrics import Metric, Sample

#: The days at which one age bracket of the backlog ends, and the next begins.
AGE_LIMITS = (1, 7, 30, 90, 365)
BRACKETS = (
    *(f"{low}-{high}" for low, high in zip((0, *AGE_LIMITS), AGE_LIMITS, strict=False)),
    f"{AGE_LIMITS[-1]}+",
)


@dataclasses.dataclass
class TableStatus:
    """Each row is in one of the six states, from ``live`` to ``unflagged``."""

    rows: int = 0
    live: int = 0
    recent: int = 0
    expired: int = 0
    #: Would be expired, but for a KEEP_ROWS rule.
    kept: int = 0
    undated: int = 0
    unflagged: int = 0
    #: What a purge would remove now, parts included.
    purgeable: int = 0
    #: The expired rows that a purge would leave, because other rows stay.
    held: int = 0
    held_by: dict[str, int] = dataclasses.field(default_factory=dict)
    #: The held rows that a repair would free.
    repairable: int = 0
    #: With its indexes, as the server reports it; None if it cannot.
    size_bytes: int | None = None
    oldest_deletion: datetime.datetime | None = None
    #: The flagged, dated rows by days since their deletion.
    backlog: dict[str, int] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(BRACKETS, 0)
    )
    #: Why a purge leaves the table alone, if it does.
    skipped: str | None = None

    def add(self, other: "TableStatus") -> None:
        for name in ("rows", *STATES, "purgeable", "held", "repairable"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for ours, theirs in (
            (self.held_by, other.held_by),
            (self.backlog, other.backlog),
        ):
            for name, count in theirs.items():
                ours[name] = ours.get(name, 0) + count
        if other.size_bytes is not None:
            self.size_bytes = (self.size_bytes or 0) + other.size_bytes
        dates = filter(None, (self.oldest_deletion, other.oldest_deletion))
        self.oldest_deletion = min(dates, default=None)

    def as_dict(self) -> dict[str, Any]:
        oldest = self.oldest_deletion and self.oldest_deletion.isoformat()
        return {**dataclasses.asdict(self), "oldest_deletion": oldest}


@dataclasses.dataclass
class Status:
    cutoff: datetime.datetime
    profile: str = ""
    tables: dict[str, TableStatus] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    seconds: float = 0.0

    @property
    def totals(self) -> TableStatus:
        """The sum of the tables that a purge works on."""
        totals = TableStatus()
        for table in self.tables.values():
            if table.skipped is None:
                totals.add(table)
        return totals

    def as_dict(self) -> dict[str, Any]:
        """Return the status as ``--format json`` prints it."""
        return {
            "cutoff": self.cutoff.isoformat(),
            "profile": self.profile,
            "warnings": self.warnings,
            "seconds": self.seconds,
            "totals": self.totals.as_dict(),
            "tables": {name: table.as_dict() for name, table in self.tables.items()},
        }

    def metrics(self, labels: Mapping[str, str] | None = None) -> list[Metric]:
        """Return the status for ``purge.metrics.render``, with these labels added."""
        common = {"profile": self.profile, **(labels or {})}
        samples: dict[str, list[Sample]] = {name: [] for name in _METRICS}
        samples["purge_status_cutoff_timestamp_seconds"] = [
            (common, self.cutoff.timestamp())
        ]
        samples["purge_status_duration_seconds"] = [(common, self.seconds)]
        for name, table in self.tables.items():
            for metric, more, value in _figures(table):
                if value is not None:
                    samples[metric].append(({**common, "table": name, **more}, value))
        return [Metric(name, help_, samples[name]) for name, help_ in _METRICS.items()]


_METRICS = {
    "purge_table_rows": "Rows in each state.",
    "purge_table_purgeable_rows": "Rows that a purge would remove now.",
    "purge_table_held_rows": "Expired rows that other rows keep from going.",
    "purge_table_repairable_rows": "Held rows that a repair would free.",
    "purge_table_size_bytes": "Room taken, with indexes.",
    "purge_table_oldest_deletion_timestamp_seconds": "The earliest deleted_at.",
    "purge_backlog_rows": "Soft-deleted rows by days since their deletion.",
    "purge_status_cutoff_timestamp_seconds": "Rows deleted up to then are expired.",
    "purge_status_duration_seconds": "How long these figures took to gather.",
}


def _figures(table: TableStatus) -> list[tuple[str, dict[str, str], float | None]]:
    oldest = table.oldest_deletion.timestamp() if table.oldest_deletion else None
    return [
        *(("purge_table_rows", {"state": it}, getattr(table, it)) for it in STATES),
        ("purge_table_purgeable_rows", {}, table.purgeable),
        ("purge_table_held_rows", {}, table.held),
        ("purge_table_repairable_rows", {}, table.repairable),
        ("purge_table_size_bytes", {}, table.size_bytes),
        ("purge_table_oldest_deletion_timestamp_seconds", {}, oldest),
        *(("purge_backlog_rows", {"age_days": k}, n) for k, n in table.backlog.items()),
    ]
