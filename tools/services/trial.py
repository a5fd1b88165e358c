"""Fills a service's database, purges it, and compares the outcome with the model."""

import dataclasses

import sqlalchemy as sa

from purge.testing import rows, verification
from tools.services.catalog import Service


@dataclasses.dataclass
class Trial:
    tables: int
    rows: int
    purged: int
    held: int
    faults: list[str]

    def __str__(self) -> str:
        figures = (
            f"{self.tables:3} tables {self.rows:5} rows {self.purged:5} purged"
            f" {self.held:4} held  {'FAILED' if self.faults else 'ok'}"
        )
        return "\n    ".join([figures, *self.faults])


def run_trial(
    service: Service, engine: sa.Engine, *, seed: int, rows_per_table: int
) -> Trial:
    """Name no profile, so that recognising the service is put to the test too."""
    graph = rows.read_graph(engine, None)
    rows.RowFactory(engine).fill(seed=seed, rows_per_table=rows_per_table)
    results = [verification.verify_purge(engine)]
    on_request = [name for name in graph.listed if name in graph.profile.on_request]
    if on_request:
        results.append(verification.verify_purge(engine, tables=on_request))

    faults = [str(fault) for result in results for fault in result.discrepancies]
    if results[0].report.profile != service.name:
        faults.append(f"the schema was taken for {results[0].report.profile!r}")
    faults += [f"{name} is neither listed nor exempt" for name in graph.unlisted]
    faults += [
        f"{name} is listed, but no row of it could go"
        for name in graph.listed
        if not any(result.purged.get(name) for result in results)
    ]
    return Trial(
        tables=len(results[0].rows),
        rows=sum(results[0].rows.values()),
        purged=sum(sum(result.purged.values()) for result in results),
        held=sum(results[0].held.values()),
        faults=faults,
    )
