"""Adds up the reports of several cells."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

from purge.cmd.targets import Outcome
from purge.report import Report, TableReport

R = TypeVar("R", Report, TableReport)

#: Cells work side by side, so their times overlap.
_LONGEST = ("seconds", "paused_seconds", "longest_transaction_seconds")


def summed(outcomes: Sequence[Outcome[Report]]) -> Report | None:
    """Return one report for all, or None if no database got as far as having one."""
    reports = [outcome.value for outcome in outcomes if outcome.value is not None]
    if not reports:
        return None
    total = _merged(reports)
    failed = any(outcome.error for outcome in outcomes)
    total.complete = not failed and all(report.complete for report in reports)
    total.stopped = "error" if failed else total.stopped
    total.warnings = list(dict.fromkeys(total.warnings))
    total.unfinished = list(dict.fromkeys(total.unfinished))
    return total


def _merged(items: Sequence[R]) -> R:
    fields = {
        field.name: _sum(field.name, [getattr(item, field.name) for item in items])
        for field in dataclasses.fields(items[0])
    }
    return type(items[0])(**fields)


def _sum(name: str, values: list[Any]) -> Any:
    match values[0]:
        case bool():
            return any(values)
        case int() | float():
            return max(values) if name in _LONGEST else sum(values)
        case list():
            return [item for value in values for item in value]
        case dict():
            by_key = collections.defaultdict(list)
            for value in values:
                for key, item in value.items():
                    by_key[key].append(item)
            return {key: _sum("", items) for key, items in by_key.items()}
        case TableReport():
            return _merged(values)
    return next(filter(None, values), values[0])
