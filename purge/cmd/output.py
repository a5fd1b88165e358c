"""Writes results to standard output."""

import json
import sys
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING

from purge.cmd import text

if TYPE_CHECKING:
    from rich.console import Console

# In a file or a pipe, no line is ever wrapped.
_UNBOUNDED_WIDTH = 10_000


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2))


def console() -> "Console":
    """Return a console that takes text as it is, and never as markup."""
    from rich.console import Console

    width = None if sys.stdout.isatty() else _UNBOUNDED_WIDTH
    return Console(width=width, markup=False, highlight=False, emoji=False)


def print_line(line: str = "", style: str | None = None) -> None:
    console().print(text.printable(line), style=style, soft_wrap=True)


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], words: Collection[str]
) -> None:
    """Print a table, with the columns named in ``words`` flush left."""
    from rich import box
    from rich.table import Table

    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    for header in headers:
        justify = "left" if header in words else "right"
        table.add_column(header, justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*map(text.printable, row))
    console().print(table)
