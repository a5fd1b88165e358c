"""Writes figures in Prometheus's text format. It imports nothing of ours."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

#: A series' labels, and its value.
Sample = tuple[Mapping[str, str], float]


@dataclasses.dataclass(frozen=True)
class Metric:
    name: str
    help: str
    samples: Sequence[Sample]
    #: "gauge" or "counter".
    kind: str = "gauge"


def render(metrics: Iterable[Metric]) -> str:
    """Write metrics in Prometheus's text format.

    :param metrics: Such as those of ``status.metrics()``. Metrics of one name are
        merged, and those without a sample are left out.
    :returns: The text, in which each line ends in a newline.
    """
    families: dict[str, list[Metric]] = {}
    for metric in metrics:
        if metric.samples:
            families.setdefault(metric.name, []).append(metric)
    return "".join(f"{line}\n" for it in families.values() for line in _lines(it))


def _lines(family: list[Metric]) -> Iterator[str]:
    first = family[0]
    yield f"# HELP {first.name} {_escaped(first.help)}"
    yield f"# TYPE {first.name} {first.kind}"
    for metric in family:
        for labels, value in metric.samples:
            yield f"{first.name}{_labels(labels)} {_number(value)}"


def _labels(labels: Mapping[str, str]) -> str:
    pairs = (
        '{}="{}"'.format(name, _escaped(value).replace('"', '\\"'))
        for name, value in labels.items()
    )
    return "{" + ",".join(pairs) + "}" if labels else ""


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace("\n", "\\n")


def _number(value: float) -> str:
    if math.isnan(value):
        return "NaN"
    if math.isinf(value):
        return "+Inf" if value > 0 else "-Inf"
    return str(int(value)) if value == int(value) else repr(value)
