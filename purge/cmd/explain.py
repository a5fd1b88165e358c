"""``db explain``."""

import argparse
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from purge.cmd import options, output, targets
from purge.cmd.config import Configuration
from purge.cmd.text import plural

if TYPE_CHECKING:
    from purge.db.diagnostics.results import Cause, Explanation

#: What leads to a branch, to the last branch, and past a branch.
_GUIDES = ("├─ ", "└─ ", "│  ")
_PLAIN_GUIDES = ("|- ", "`- ", "|  ")


def register(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "explain",
        help="say why one row goes or stays",
        description="Say whether a purge removes a row. If not, show what holds it,"
        " and what would let it go. It only reads.",
    )
    parser.add_argument("table")
    parser.add_argument(
        "key", help="the row's key or uuid, or COLUMN=VALUE,COLUMN=VALUE"
    )
    parser.add_argument(
        "--age",
        type=options.age,
        default=30,
        metavar="N",
        help="the purge's age in days (default: 30)",
    )
    options.add_format(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    configuration = Configuration(args.config)

    from oslo_context import context

    from purge.db import api

    with targets.opened(args.connection, configuration, with_api=False) as target:
        explanation = api.explain(
            context.get_admin_context(),
            args.table,
            args.key,
            args.age,
            engine=target.engine,
            profile=args.profile,
        )
    if args.format == "json":
        output.print_json(explanation.as_dict())
    else:
        _print(explanation, args.age)
    return 0


def _print(explanation: "Explanation", age_in_days: float) -> None:
    fate = "removes" if explanation.goes else "leaves"
    output.print_line(f"'db purge {age_in_days:g}' {fate} this row.", "bold")
    output.print_line()
    unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    for line in _lines(explanation.row, _GUIDES if unicode else _PLAIN_GUIDES):
        output.print_line(line)
    if explanation.partial or explanation.remedies:
        output.print_line()
    if explanation.partial:
        output.print_line("A great many rows refer to it; only the nearest were read.")
    for remedy in explanation.remedies:
        output.print_line(remedy)


def _lines(cause: "Cause", guides: tuple[str, str, str]) -> Iterator[str]:
    yield _describe(cause)
    branches = [list(_lines(it, guides)) for it in cause.causes]
    if cause.more:
        branches.append([f"and {cause.more:,} more"])
    for branch in branches:
        last = branch is branches[-1]
        yield guides[last] + branch[0]
        yield from (("   " if last else guides[2]) + line for line in branch[1:])


def _describe(cause: "Cause") -> str:
    from purge.db import keys

    lead = {"holder": "held by ", "owner": "part of ", None: ""}[cause.role]
    if cause.role == "holder" and cause.kind == "part":
        lead = "held by its part "
    if cause.skipped:
        lead = f"after {plural(cause.skipped, 'more row')}, {lead}"
    facts = [cause.state]
    if cause.deleted_at:
        facts.append(f"deleted {cause.deleted_at:%Y-%m-%d %H:%M}")
    if cause.role == "holder" and cause.link:
        columns = cause.link.partition(" -> ")[0].removeprefix(f"{cause.table}.")
        facts.append(f"through {columns}")
    reason = f": {cause.reason}" if cause.reason else ""
    row = f"{cause.table} {keys.describe(cause.key)}"
    return f"{lead}{row} ({', '.join(facts)}){reason}"
