"""Why one row goes or stays, as data."""

import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any


@dataclasses.dataclass
class Cause:
    """A row, with the rows that decide its fate."""

    table: str
    key: dict[str, str]
    #: "live", "recent", "expired", "kept", "undated" or "unflagged".
    state: str
    deleted_at: datetime.datetime | None
    #: What it is to the row above: "holder" or "owner". None at the top.
    role: str | None = None
    #: The reference between the two, and its kind: "holds" or "part".
    link: str | None = None
    kind: str | None = None
    #: The rows of a long chain that are left out between the two.
    skipped: int = 0
    #: For a row at which the tree ends: why, and what would let it go.
    reason: str | None = None
    remedy: str | None = None
    causes: list["Cause"] = dataclasses.field(default_factory=list)
    #: How many further holders or owners are left out.
    more: int = 0

    def walk(self) -> Iterator["Cause"]:
        yield self
        for cause in self.causes:
            yield from cause.walk()

    def as_dict(self) -> dict[str, Any]:
        date = self.deleted_at and self.deleted_at.isoformat()
        causes = [cause.as_dict() for cause in self.causes]
        return {**vars(self), "deleted_at": date, "causes": causes}


@dataclasses.dataclass
class Explanation:
    cutoff: datetime.datetime
    profile: str
    #: Whether a purge with this cutoff, and no filter or limit, removes the row.
    goes: bool
    row: Cause
    #: Whether only the nearest holders were sought, among a great many rows.
    partial: bool = False

    @property
    def remedies(self) -> list[str]:
        remedies = (cause.remedy for cause in self.row.walk())
        return list(dict.fromkeys(filter(None, remedies)))

    def as_dict(self) -> dict[str, Any]:
        """Return the explanation as ``--format json`` prints it."""
        return {
            **vars(self),
            "cutoff": self.cutoff.isoformat(),
            "row": self.row.as_dict(),
            "remedies": self.remedies,
        }
