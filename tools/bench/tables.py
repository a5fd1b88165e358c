"""Turns results into the tables that the terminal shows."""

from collections.abc import Iterable, Iterator, Sequence

from tools.bench.contenders import CONTENDERS
from tools.bench.datasets import Dataset
from tools.bench.images import BACKENDS
from tools.bench.results import Outcome, Results
from tools.bench.suites import Comparison, Entry

_FIGURES = {
    "seconds": "Time, s",
    "stall": "Stall, s",
    "longest_transaction": "Longest transaction, s",
    "megabytes": "Memory, MB",
}
#: What each figure is called, and its unit.
_NOUNS = {
    "seconds": ("time", "s"),
    "stall": ("stall", "s"),
    "megabytes": ("memory", "MB"),
    "round_trip_ms": ("round trip", "ms"),
    "buffer_pools": ("data", "buffer pools"),
    "size_before": ("files before", "MB"),
    "size_after": ("files after", "MB"),
}
_CASES = {"held": "Mostly held", "no-index": "Link with no index", "chain": "Chain"}
#: Runs vary so much that a smaller miss says nothing.
_NOISE = 0.1


def case(dataset: Dataset) -> str:
    return _CASES.get(dataset.name, dataset.name.title())


def describe(dataset: Dataset) -> str:
    words = [case(dataset), BACKENDS[dataset.backend], f"{dataset.rows:,} rows"]
    return ", ".join(words + conditions(dataset))


def conditions(dataset: Dataset) -> list[str]:
    words = {
        "deleted_at indexed": dataset.date_index,
        "small buffer pool": dataset.buffer_pools,
        f"{dataset.delay_ms} ms of delay": dataset.delay_ms,
    }
    return [word for word, holds in words.items() if holds]


def heading(figure: str) -> str:
    noun, unit = _NOUNS[figure]
    return f"{noun.capitalize()}, {unit}"


def number(value: float) -> str:
    decimals = 0 if value >= 100 else 1 if value >= 10 else 2 if value >= 0.1 else 3
    return f"{value:.{decimals}f}"


def measurements(results: Results, suite: str, entries: Iterable[Entry]) -> str:
    groups: dict[Dataset, list[list[str]]] = {}
    for entry in entries:
        if outcome := results.get(suite, entry):
            label = CONTENDERS[entry.contender].label
            groups.setdefault(entry.dataset, []).append([label, *_cells(outcome)])
    return _table(["Work", "Contender", "Runs", *_FIGURES.values()], _grouped(groups))


def targets(results: Results, suite: str, comparisons: Iterable[Comparison]) -> str:
    groups: dict[Dataset, list[list[str]]] = {}
    for comparison in comparisons:
        entry, against = comparison.entry, comparison.against
        if not all(results.get(suite, it) for it in (entry, against) if it):
            continue
        value, word = "", "no result"
        if found := results.compare(suite, comparison):
            value = number(found.value)
            word = ""
            if miss := comparison.overshoot(found.value):
                word = "GUARD MISSED" if miss >= _NOISE else "missed by under a tenth"
            word += "" if found.together else " (from separate invocations)"
        row = [_subject(comparison), value, guard(comparison), word.strip()]
        groups.setdefault(entry.dataset, []).append(row)
    return _table(["Work", "Figure", "Measured", "Guard", "Note"], _grouped(groups))


def _subject(comparison: Comparison) -> str:
    entry, against = comparison.entry, comparison.against
    noun, unit = _NOUNS[comparison.figure]
    subject = f"{noun}: {CONTENDERS[entry.contender].label}"
    if against is None:
        return f"{subject}, {unit}"
    if against.dataset == entry.dataset:
        return f"{subject} / {CONTENDERS[against.contender].label}"
    if entry.dataset.date_index:
        return f"{subject} / the same without that index"
    return f"{subject} / the same at {against.dataset.rows:,} rows"


def guard(comparison: Comparison) -> str:
    if comparison.at_most is not None:
        return f"at most {comparison.at_most:g}"
    return "" if comparison.at_least is None else f"at least {comparison.at_least:g}"


def _cells(outcome: Outcome) -> list[str]:
    if outcome.trouble:
        return ["", outcome.trouble.splitlines()[0].replace("|", "/")[:80], "", "", ""]
    cells = [str(len(outcome.samples))]
    for figure in _FIGURES:
        values, cell = outcome.values(figure), number(outcome.median(figure))
        low, high = number(min(values)), number(max(values))
        if figure == "megabytes":
            cell = f"{outcome.median(figure):.0f}"
        elif figure == "longest_transaction" and not max(values):
            cell = "too short to see"
        elif low != high:
            cell += f" ({low} to {high})"
        cells.append(cell)
    return cells


def _grouped(groups: dict[Dataset, list[list[str]]]) -> Iterator[list[str]]:
    for dataset, rows in groups.items():
        for position, row in enumerate(rows):
            yield ["" if position else describe(dataset), *row]


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headers, *rows]
    if len(lines) == 1:
        return ""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, it, widths))} |" for it in lines)
