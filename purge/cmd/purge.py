"""``db purge`` and ``db archive``."""

import argparse
import dataclasses
from typing import Any

from purge.cmd import options, progress, signals, summary
from purge.cmd.config import Configuration
from purge.exception import DatabaseError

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
    options.add_format(parser)
    options.add_pacing(parser)
    parser.set_defaults(run=run, archive=name == "archive")


def run(args: argparse.Namespace) -> int:
    configuration = Configuration(args.config)
    pacing = options.pacing(args, configuration)
    where: dict[str, list[str]] = {}
    for column, value in args.where:
        where.setdefault(column, []).append(value)

    from purge.cmd import connection

    url = connection.find_url(args.connection, configuration)
    with connection.opened(url, pacing.workers) as engine:
        return purge_and_report(
            args.format,
            args.age_in_days,
            args.max_rows,
            archive=args.archive,
            export=args.export,
            engine=engine,
            profile=args.profile,
            dry_run=args.dry_run,
            tables=args.tables,
            where=where,
            **dataclasses.asdict(pacing),
        )


def purge_and_report(
    format_: str, *arguments: Any, archive: bool = False, **keywords: Any
) -> int:
    """Purge with progress and signals, print what was done, and return an exit code."""
    from oslo_context import context

    from purge.db import api

    call = api.archive_deleted_rows if archive else api.purge_deleted_rows
    with signals.deferred() as stop:
        try:
            with progress.shown() as on_progress:
                report = call(
                    context.get_admin_context(),
                    *arguments,
                    should_stop=stop,
                    on_progress=on_progress,
                    **keywords,
                )
        except DatabaseError as error:
            if error.report is not None and error.report.tables:
                summary.print_report(error.report, format_)
            raise
        summary.print_report(report, format_)
    return stop.exit_code


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals or not column.strip():
        raise argparse.ArgumentTypeError(f"write it as COLUMN=VALUE, not {text[:60]!r}")
    return column.strip(), value
