"""What the trials came to, as a summary for the terminal and the manual."""

import collections
import dataclasses
import pathlib
from collections.abc import Sequence

from purge.tests.functional.faults.judge import Violation

MANUAL = pathlib.Path(__file__).resolve().parents[2] / "docs/evidence/soak.md"


@dataclasses.dataclass
class Result:
    seed: int
    backend: str
    #: "random", or the name of a service.
    schema: str
    command: str
    fault: str
    #: Whether the fault was seen to hit the run.
    fired: bool = False
    #: Which of KEEP_ROWS, --where and the like it had.
    features: set[str] = dataclasses.field(default_factory=set)
    #: The writer's committed transactions, by their kind.
    writes: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    removed: int = 0
    #: The stated limits that it met.
    limits: set[str] = dataclasses.field(default_factory=set)
    violations: list[Violation] = dataclasses.field(default_factory=list)
    #: The circumstances of a failure.
    log: list[str] = dataclasses.field(default_factory=list)

    @property
    def kind_of_schema(self) -> str:
        return "random" if self.schema == "random" else "a service's"

    def failure(self, *, in_full: bool) -> str:
        lines = [
            f"FAILED seed {self.seed}: {self.command} on {self.backend},"
            f" {self.schema} schema, {self.fault}",
            *map(str, self.violations),
            *(self.log if in_full else ()),
            f"Repeat it: python -m tools.soak --first-seed {self.seed} --trials 1",
        ]
        return "\n".join(lines).replace("\n", "\n    ")


def markdown(results: Sequence[Result], run: str) -> str:
    writes = sum((result.writes for result in results), collections.Counter())
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in writes.most_common())
    services = sorted({result.schema for result in results} - {"random"})
    lines = [
        f"{run}.",
        f"The writer committed {writes.total():,} writes: {kinds or 'none'}.",
        f"The services were: {', '.join(services) or 'none'}.",
        "",
        "| | Trials | Failed | Met a limit | Faults fired | Rows deleted |",
        "|---|--:|--:|--:|--:|--:|",
        _line("**All**", results),
    ]
    for field in "backend", "command", "fault", "kind_of_schema":
        for value in sorted({getattr(result, field) for result in results}):
            some = [result for result in results if getattr(result, field) == value]
            lines.append(_line(f"{field.split('_')[-1].title()}: {value}", some))
    for feature in sorted(set().union(*(result.features for result in results))):
        some = [result for result in results if feature in result.features]
        lines.append(_line(f"With {feature}", some))
    if limits := sorted(set().union(*(result.limits for result in results))):
        lines += ["", "| Limit | Trials | First seeds |", "|---|--:|---|"]
    for limit in limits:
        seeds = [str(result.seed) for result in results if limit in result.limits]
        lines.append(f"| {limit} | {len(seeds):,} | {', '.join(seeds[:3])} |")
    if failed := sorted(result.seed for result in results if result.violations):
        lines += ["", f"These seeds failed: {', '.join(map(str, failed))}."]
    return "\n".join(lines) + "\n"


def _line(heading: str, results: Sequence[Result]) -> str:
    figures = (
        len(results),
        sum(bool(result.violations) for result in results),
        sum(bool(result.limits) for result in results),
        sum(result.fired for result in results),
        sum(result.removed for result in results),
    )
    return f"| {heading} | {' | '.join(f'{figure:,}' for figure in figures)} |"
