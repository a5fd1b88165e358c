"""Writes the results into the docs: tables between markers, and the chart."""

import pathlib
import re
import sys

from tools.bench import chart, tables
from tools.bench.results import Results
from tools.bench.suites import SUITES

PAGE = pathlib.Path(__file__).resolve().parents[2] / "docs/evidence/benchmarks.md"

_GENERATED = re.compile(r"(<!-- begin (\w+) -->\n).*?(<!-- end \2 -->)", re.DOTALL)


def write(results: Results, scale: float, page: pathlib.Path) -> None:
    parts = {"setting": f"{results.setting}."}
    for name, suite in SUITES.items():
        both = (
            tables.targets(results, name, suite.comparisons(scale)),
            tables.measurements(results, name, suite.entries(scale)),
        )
        parts[name] = "\n\n".join(filter(None, both))
    if not any(parts[name] for name in SUITES):
        sys.exit(f"{results.path} has no results at scale {scale:g}; run a suite first")
    if picture := chart.draw(results, scale):
        page.with_suffix(".svg").write_text(picture)
        parts["chart"] = f"![{chart.TITLE}]({page.stem}.svg)"

    def fill(found: re.Match[str]) -> str:
        # A suite that was not run here keeps the figures that it has.
        text = parts.get(found[2])
        return f"{found[1]}\n{text}\n\n{found[3]}" if text else found[0]

    page.write_text(_GENERATED.sub(fill, page.read_text()))
    print(f"Wrote {page}")
