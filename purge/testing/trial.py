"""Fills a database, purges it, and compares the outcome with the model."""

import collections
import dataclasses

import sqlalchemy as sa

from purge.db.connection import faults
from purge.profiles.definition import Profile
from purge.testing import rows, verification
from purge.testing.blanks import Overrides
from purge.testing.verification import Discrepancy


@dataclasses.dataclass
class Trial:
    faults: list[Discrepancy]
    #: The name of the profile that the purge used; None if none was run.
    profile: str | None = None
    rows: dict[str, int] = dataclasses.field(default_factory=dict)
    purged: dict[str, int] = dataclasses.field(default_factory=dict)
    held: dict[str, int] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        figures = (
            f"{len(self.rows):3} tables {sum(self.rows.values()):5} rows"
            f" {sum(self.purged.values()):5} purged"
            f" {sum(self.held.values()):4} held  {'FAILED' if self.faults else 'ok'}"
        )
        return "\n    ".join([figures, *map(str, self.faults)])


def run_trial(
    engine: sa.Engine,
    profile: Profile | None,
    *,
    seed: int = 0,
    rows_per_table: int = 20,
    overrides: Overrides | None = None,
) -> Trial:
    """Purge once as usual, and once more for the tables that go only on request."""
    graph = rows.read_graph(engine, profile)
    factory = rows.RowFactory(engine, profile, overrides=overrides)
    try:
        factory.fill(seed=seed, rows_per_table=rows_per_table)
    except (rows.CannotMakeRow, *faults.ERRORS) as error:
        detail = (
            f"a made-up row was refused ({faults.cause(error, engine.url)}); give the"
            " column a valid value in row_overrides"
        )
        return Trial(faults=[Discrepancy("cannot-fill", None, detail)])
    results = [verification.verify_purge(engine, profile)]
    on_request = [name for name in graph.listed if name in graph.profile.on_request]
    if on_request:
        results.append(verification.verify_purge(engine, profile, tables=on_request))
    purged: collections.Counter[str] = collections.Counter()
    for result in results:
        purged.update(result.purged)
    return Trial(
        profile=results[0].report.profile,
        rows=results[0].rows,
        purged=purged,
        held=results[0].held,
        faults=[fault for result in results for fault in result.discrepancies],
    )
