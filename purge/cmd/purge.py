"""``db purge`` and ``db archive``."""

import argparse
import os
import urllib.parse
from typing import Any

from purge.cmd import options, running, signals, summary, targets
from purge.cmd.config import Configuration
from purge.db import arguments
from purge.db.request import Request, Selection
from purge.report import Report

_PURGE = """\
Delete the rows that were soft-deleted age_in_days ago or earlier, with their parts.
A row that something still refers to is held, and stays. The service can keep running.

WARNING: purging is permanent. Purged rows are lost to audits, billing and usage
reports. Take a backup, and try --dry-run first."""

_ARCHIVE = """\
Move the rows that 'db purge' would delete into the shadow_<table> tables, from which
'db restore' can bring them back. The service can keep running.

WARNING: parts that have no shadow table are deleted for good, and reported."""


def register(commands: options.Commands) -> None:
    _register(commands, "purge", "delete soft-deleted rows permanently", _PURGE)
    _register(commands, "archive", "move them into shadow tables instead", _ARCHIVE)


def _register(
    commands: options.Commands, name: str, help_: str, description: str
) -> None:
    parser = commands.add_parser(
        name,
        help=help_,
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "age_in_days", type=options.age, help="from 0 (up to now); may be a fraction"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="count the rows, and write nothing"
    )
    parser.add_argument(
        "--max-rows",
        type=options.row_limit,
        metavar="N",
        help="remove at most N expired rows from each table, not counting parts",
    )
    parser.add_argument(
        "--table",
        action="append",
        dest="tables",
        metavar="T",
        help="only this table's rows, their parts and their expired descendants",
    )
    parser.add_argument(
        "--where",
        action="append",
        type=_condition,
        default=[],
        metavar="COLUMN=VALUE",
        help="only rows with this value; repeat a column to allow several",
    )
    parser.add_argument(
        "--export", metavar="DIR", help="write each row into this folder before it goes"
    )
    targets.add_all_cells(parser)
    options.add_format(parser)
    options.add_pacing(parser)
    parser.set_defaults(run=run, archive=name == "archive")


def run(args: argparse.Namespace) -> int:
    where: dict[str, list[str]] = {}
    for column, value in args.where:
        where.setdefault(column, []).append(value)
    # The same for every cell.
    cutoff = arguments.cutoff(args.age_in_days)

    def job(context: Any, target: targets.Target, keywords: dict[str, Any]) -> Report:
        from purge.db import jobs

        return jobs.delete_rows(
            context,
            Request(cutoff, args.max_rows, **keywords),
            Selection(args.tables, where),
            archive=args.archive,
            export=_export_folder(args.export, target),
            cloud=target.cloud,
        )

    with signals.deferred() as stop:
        outcomes = running.run(args, Configuration(args.config), job, stop)
        summary.print_outcomes(outcomes, args.format)
    targets.raise_failures(outcomes)
    return stop.exit_code


def _export_folder(folder: str | None, target: targets.Target) -> str | None:
    if not folder or target.cell is None:
        return folder
    # Cells use the same ids, so their rows must not mix.
    return os.path.join(folder, f"cell-{urllib.parse.quote(target.cell.uuid, safe='')}")


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals or not column.strip():
        raise argparse.ArgumentTypeError(f"write it as COLUMN=VALUE, not {text[:60]!r}")
    return column.strip(), value
