"""``db restore``."""

import argparse
from collections.abc import Iterator
from typing import Any

from purge.cmd import options, output, progress, signals
from purge.cmd.config import Configuration
from purge.cmd.text import plural
from purge.db.restore.report import RestoreReport
from purge.exception import DatabaseError, InvalidInput

_DESCRIPTION = """\
Bring back a row with its parts, and the removed rows that they refer to: out of the
shadow tables, or from an export. They come back as they were, still flagged as
deleted. No row is ever overwritten."""


def register(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "restore",
        help="bring rows back from shadow tables or an export",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("table", nargs="?", help="the table that the row was in")
    parser.add_argument(
        "key", nargs="?", help="its primary key, its uuid, or COLUMN=VALUE,..."
    )
    parser.add_argument(
        "--from",
        dest="export",
        metavar="DIR",
        help="the folder that --export was given (default: the shadow tables)",
    )
    parser.add_argument(
        "--all", action="store_true", help="every row of the export, not one family"
    )
    options.add_format(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    if args.all and (args.table is not None or args.export is None):
        raise InvalidInput("--all takes --from DIR, and no table or key")
    if not args.all and args.key is None:
        raise InvalidInput("name a table and a key, or give --all with --from DIR")

    from purge.cmd import connection

    url = connection.find_url(args.connection, Configuration(args.config))
    with connection.opened(url) as engine, signals.deferred() as stop:
        try:
            with progress.shown() as on_progress:
                report = _restore(
                    args, engine=engine, should_stop=stop, on_progress=on_progress
                )
        except DatabaseError as error:
            if isinstance(error.report, RestoreReport):
                _print(error.report, args.format)
            raise
        _print(report, args.format)
    return stop.exit_code


def _restore(args: argparse.Namespace, **keywords: Any) -> RestoreReport:
    from oslo_context import context

    from purge.db import api

    admin, keywords["profile"] = context.get_admin_context(), args.profile
    if args.all:
        return api.restore_export(admin, args.export, **keywords)
    return api.restore(admin, args.table, args.key, export=args.export, **keywords)


def _print(report: RestoreReport, format_: str) -> None:
    if format_ == "json":
        output.print_json(report.as_dict())
        return
    rows = [
        [
            name,
            f"{it.restored:,}",
            *(f"{n:,}" if n else "" for n in (it.present, it.left)),
        ]
        for name, it in report.tables.items()
    ]
    if rows:
        headers = ["Table", "Restored", "Already there", "Left"]
        output.print_table(headers, rows, words=("Table",))
        output.print_line()
    source = report.source or "the shadow tables"
    output.print_line(f"Restored {plural(report.total, 'row')} from {source}.", "bold")
    for note in _notes(report):
        output.print_line(note)


def _notes(report: RestoreReport) -> Iterator[str]:
    if report.stopped:
        yield "Stopped early. What is counted is committed. Run again to finish."
    if report.total:
        yield "They are flagged as they were, so the next purge will take them again."
    if left := sum(table.left for table in report.tables.values()):
        yield f"{plural(left, 'row')} left in the export, for causes such as these:"
        yield from (f"  {obstacle}" for obstacle in report.obstacles)
