"""Prints results in the shapes that nova-manage does, for scripts that read them."""

import collections
import shutil
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import IO

from purge.cmd import summary, text, totals
from purge.cmd.targets import Outcome
from purge.report import Report

# All cells write to one listing.
_LISTING_LOCK = threading.Lock()


def print_archived(outcomes: Sequence[Outcome[Report]], *, dots: bool) -> None:
    total = totals.summed(outcomes)
    if total is None:
        return
    if dots and not total.dry_run:
        end = "stopped" if total.stopped else "complete"
        print(f"Archiving..{'.' * total.transactions}.{end}")
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    for outcome in outcomes:
        for name, count in _archived(outcome):
            counts[name] += count
    if counts:
        rows = [(".".join(name), str(counts[name])) for name in sorted(counts)]
        _print_boxed(("Table", "Number of Rows Archived"), rows)
    elif not total.dry_run:
        print("Nothing was archived.")
    if total.dry_run:
        for line in (summary.headline(total), *summary.notes(total)):
            print(text.printable(line))


def _archived(outcome: Outcome[Report]) -> Iterator[tuple[tuple[str, ...], int]]:
    if outcome.value is None:
        return
    cell = (str(outcome.cell),) if outcome.cell else ()
    for name, table in outcome.value.tables.items():
        if table.purged > table.unarchived:
            yield (*cell, name), table.purged - table.unarchived
    for name, count in outcome.value.api_tables.items():
        yield ("API_DB", name), count


def _print_boxed(headers: tuple[str, str], rows: list[tuple[str, str]]) -> None:
    lines = [tuple(map(text.printable, row)) for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = "+" + "+".join("-" * (width + 2) for width in widths) + "+"
    head, *body = (f"| {' | '.join(map(str.ljust, it, widths))} |" for it in lines)
    print(rule, head, rule, *body, rule, sep="\n")


def print_purged(outcomes: Sequence[Outcome[Report]], *, dated: bool) -> None:
    for outcome in outcomes:
        if (report := outcome.value) is None:
            continue
        place = "DB"
        if cell := outcome.cell:
            place = f"Cell {cell.uuid}({cell.name})" if cell.name else f"Cell {cell}"
        verb = "Would delete" if report.dry_run else "Deleted"
        for name, table in sorted(report.tables.items()):
            column = "updated_at" if name == "shadow_task_log" else "deleted_at"
            if table.purged:
                line = (
                    f"{place}: {verb} {table.purged} rows from {name} based on"
                    f" timestamp column {column if dated else '(n/a)'}"
                )
                print(text.printable(line))


def add_to_listing(
    listing: IO[str], label: str, rows: Sequence[Sequence[object]]
) -> None:
    with _LISTING_LOCK:
        for row in rows:
            fields = "  ".join("-" if it is None else str(it) for it in row)
            print(text.printable(label + fields), file=listing)


def print_listing(listing: IO[str]) -> None:
    if listing.tell():
        print("These instances would go (UUID, deleted at, project, name):")
        listing.seek(0)
        shutil.copyfileobj(listing, sys.stdout)
        print()
