"""One SVG: each contender's time beside the live writer's stall, on MariaDB."""

import html
from collections.abc import Iterator

from tools.bench import tables
from tools.bench.contenders import CONTENDERS
from tools.bench.datasets import Dataset
from tools.bench.results import Outcome, Results
from tools.bench.suites import SUITES

TITLE = "Time to purge, and the longest that a live write waited"

_OURS = ("purge", "workers")
_BLUE, _GREY, _INK = "#1f6feb", "#a8b1bb", "#1f2328"
_WIDTH, _LINE, _BAR = 820, 19, 250
_PANELS = {
    "seconds": (200, "Time, s"),
    "stall": (510, "Longest wait of a live write, s"),
}


def draw(results: Results, scale: float) -> str | None:
    groups: dict[Dataset, dict[str, Outcome]] = {}
    for suite in "speed", "peers":
        for entry in SUITES[suite].entries(scale):
            outcome = results.get(suite, entry)
            belongs = suite == "speed" or entry.dataset in groups
            usable = outcome is not None and not outcome.trouble
            if belongs and usable and entry.dataset.backend == "mysql":
                groups.setdefault(entry.dataset, {}).setdefault(
                    entry.contender, outcome
                )
    if not groups:
        return None

    # One scale for both panels, so that a stall can be read as a share of the time.
    longest = max(it.median("seconds") for g in groups.values() for it in g.values())
    shapes = [_text(16, 28, TITLE, size=16, bold=True)]
    shapes += [_text(x, 56, heading, bold=True) for x, heading in _PANELS.values()]
    y = 56
    for dataset, group in groups.items():
        y += _LINE + 8
        shapes.append(_text(16, y, tables.describe(dataset), bold=True))
        for name in sorted(group, key=lambda name: name not in _OURS):
            y += _LINE
            shapes += _bars(y, name, group[name], _BAR / longest)
    height = y + 20
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}"'
            f' height="{height}" viewBox="0 0 {_WIDTH} {height}" role="img"'
            f' font-family="Helvetica, Arial, sans-serif" fill="{_INK}">',
            f"<title>{TITLE}</title>",
            f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _bars(y: int, name: str, outcome: Outcome, pixels: float) -> Iterator[str]:
    yield _text(28, y, CONTENDERS[name].label)
    colour = _BLUE if name in _OURS else _GREY
    for figure, (x, _) in _PANELS.items():
        value = outcome.median(figure)
        width = max(1.5, value * pixels)
        yield (
            f'<rect x="{x}" y="{y - 11}" width="{width:.1f}" height="13"'
            f' fill="{colour}"/>'
        )
        yield _text(x + width + 6, y, tables.number(value))


def _text(x: float, y: int, words: str, size: int = 12, *, bold: bool = False) -> str:
    weight = ' font-weight="bold"' if bold else ""
    place = f'x="{x:.0f}" y="{y}" font-size="{size}"'
    return f"<text {place}{weight}>{html.escape(words)}</text>"
