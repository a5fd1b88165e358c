"""The measurements, kept in a JSON file so that suites can be run one at a time."""

import dataclasses
import datetime
import json
import os
import pathlib
import platform
import statistics
from typing import Any

from tools.bench.racing import Sample
from tools.bench.suites import Comparison, Entry


@dataclasses.dataclass
class Outcome:
    """An entry's runs in one invocation."""

    invocation: str
    samples: list[Sample] = dataclasses.field(default_factory=list)
    #: Why it failed or was skipped.
    trouble: str | None = None

    def values(self, figure: str) -> list[float]:
        return [getattr(sample, figure) for sample in self.samples]

    def median(self, figure: str) -> float:
        return statistics.median(self.values(figure))


@dataclasses.dataclass(frozen=True)
class Measurement:
    value: float
    #: Whether both sides were measured in one invocation. Only then does it count.
    together: bool


class Results:
    def __init__(self, path: pathlib.Path) -> None:
        self.path = path
        self._stored: dict[str, Any] = {"machine": "", "servers": {}, "suites": {}}
        if path.exists():
            self._stored = json.loads(path.read_text())
        self._invocation = datetime.datetime.now(datetime.timezone.utc).isoformat()

    @property
    def setting(self) -> str:
        servers = (" ".join(it) for it in sorted(self._stored["servers"].items()))
        return "; ".join([self._stored["machine"], *servers])

    def begin(self) -> Outcome:
        return Outcome(self._invocation)

    def note_server(self, name: str, version: str) -> None:
        self._stored["servers"][name] = version

    def get(self, suite: str, entry: Entry) -> Outcome | None:
        found = self._stored["suites"].get(suite, {}).get(_key(entry))
        if found is None:
            return None
        samples = [Sample(**sample) for sample in found["samples"]]
        return Outcome(found["invocation"], samples, found["trouble"])

    def put(self, suite: str, entry: Entry, outcome: Outcome) -> None:
        """Replace what an earlier invocation measured, and save at once."""
        entries = self._stored["suites"].setdefault(suite, {})
        entries[_key(entry)] = dataclasses.asdict(outcome)
        self._stored["machine"] = _machine()
        draft = self.path.with_suffix(".new")
        draft.write_text(json.dumps(self._stored, indent=1) + "\n")
        draft.replace(self.path)

    def compare(self, suite: str, comparison: Comparison) -> Measurement | None:
        entries = filter(None, [comparison.entry, comparison.against])
        found = [self.get(suite, entry) for entry in entries]
        outcomes = [it for it in found if it and it.samples and not it.trouble]
        if len(outcomes) < len(found):
            return None
        value, *divisor = (it.median(comparison.figure) for it in outcomes)
        value /= divisor[0] if divisor else 1
        return Measurement(value, len({it.invocation for it in outcomes}) == 1)


def _key(entry: Entry) -> str:
    return f"{entry.dataset.key} {entry.contender}"


def _machine() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), {memory:.0f} GB of memory;"
        f" Python {platform.python_version()}"
    )
