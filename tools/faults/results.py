"""What the trials came to, as lines and as the table in the manual."""

import collections
import dataclasses
import pathlib
import re
from collections.abc import Mapping, Sequence

MANUAL = pathlib.Path(__file__).resolve().parents[2] / "docs" / "promises.md"

_TABLE = re.compile(r"(?s)(?<=<!-- faults:begin -->\n).*(?=<!-- faults:end -->)")


@dataclasses.dataclass
class Result:
    site: str
    scenario: str
    trials: int = 0
    #: The trials in which the fault hit a run that was under way, and how often.
    struck: int = 0
    strikes: int = 0
    removed: int = 0
    writes: int = 0
    jobs: set[str] = dataclasses.field(default_factory=set)
    #: "passed", "caught" (a sabotage was), "limited" (as the manual says it is),
    #: "skipped" or "FAILED".
    outcome: str = "passed"
    notes: list[str] = dataclasses.field(default_factory=list)

    def fail(self, note: str) -> None:
        self.outcome = "FAILED"
        self.notes.append(note)

    def line(self) -> str:
        heading = (
            f"{self.outcome:8}{self.site}/{self.scenario}: struck {self.strikes} times"
            f" in {self.struck} of {self.trials} trials"
        )
        return "\n    ".join([heading, *(note[:700] for note in self.notes[:6])])


def markdown(results: Sequence[Result], versions: Mapping[str, str], run: str) -> str:
    outcomes = collections.Counter(result.outcome for result in results)
    lines = [
        f"{run}: {len(results)} scenarios"
        f" ({', '.join(f'{count} {name}' for name, count in outcomes.items())}),"
        f" {sum(r.trials for r in results):,} trials,"
        f" {sum(r.removed for r in results):,} rows removed beside"
        f" {sum(r.writes for r in results):,} transactions of the workload.",
        "",
        "| Tested | Versions |",
        "|---|---|",
        *(f"| {name} | {versions[name]} |" for name in sorted(versions)),
        "",
        "| Site | Scenario | Jobs | Trials | Struck in | Strikes | Result |",
        "|---|---|---|--:|--:|--:|---|",
    ]
    for r in sorted(results, key=lambda result: result.site):
        reason = f": {r.notes[0]}" if r.outcome in ("skipped", "limited") else ""
        cells = [r.site, r.scenario, ", ".join(sorted(r.jobs)), r.trials, r.struck]
        cells += [r.strikes, r.outcome + reason]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines) + "\n"


def write_into_manual(table: str) -> None:
    text, found = _TABLE.subn(lambda _: table, MANUAL.read_text())
    if not found:
        raise SystemExit(f"{MANUAL} has lost the markers round its table")
    MANUAL.write_text(text)
