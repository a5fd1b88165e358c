"""``db purge``."""

import argparse
import dataclasses
from typing import Any

from purge.cmd import options, progress, signals, summary
from purge.cmd.config import Configuration
from purge.exception import DatabaseError

_DESCRIPTION = """\
Delete the rows that were soft-deleted age_in_days ago or earlier, with their parts.
A row that something still refers to is held, and stays. The service can keep running.

WARNING: purging is permanent. Purged rows are lost to audits, billing and usage
reports. Take a backup, and try --dry-run first."""


def register(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "purge",
        help="delete soft-deleted rows permanently",
        description=_DESCRIPTION,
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
    options.add_format(parser)
    options.add_pacing(parser)
    parser.set_defaults(run=run)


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
            engine=engine,
            profile=args.profile,
            dry_run=args.dry_run,
            tables=args.tables,
            where=where,
            **dataclasses.asdict(pacing),
        )


def purge_and_report(format_: str, *arguments: Any, **keywords: Any) -> int:
    """Purge with progress and signals, print what was done, and return an exit code."""
    from oslo_context import context

    from purge.db import api

    with signals.deferred() as stop:
        try:
            with progress.shown() as on_progress:
                report = api.purge_deleted_rows(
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
