"""``db repair``."""

import argparse
import dataclasses
from collections.abc import Iterator

from purge.cmd import options, output, progress, signals, targets
from purge.cmd.config import Configuration
from purge.cmd.text import plural
from purge.db.soft_delete.repair_report import RepairReport
from purge.exception import DatabaseError

_DESCRIPTION = """\
Flag the live parts that hold an expired owner, with that owner's date, so that the
next purge removes them with it. No other row is changed. Try --dry-run first."""

_ENDINGS = {
    "requested": "on request",
    "max_runtime": "at the time limit",
    "error": "by an error",
}


def register(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "repair",
        help="flag the live parts that hold an expired owner",
        description=_DESCRIPTION,
    )
    parser.add_argument(
        "age_in_days",
        type=options.age,
        nargs="?",
        default=30,
        help="owners deleted this long ago count as expired (default: 30)",
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="count the rows, and write nothing"
    )
    options.add_format(parser)
    options.add_pacing(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    configuration = Configuration(args.config)
    pacing = options.pacing(args, configuration)

    from oslo_context import context

    from purge.db import api

    with (
        targets.opened(args.connection, configuration, with_api=False) as target,
        signals.deferred() as stop,
    ):
        try:
            with progress.shown() as on_progress:
                report = api.repair(
                    context.get_admin_context(),
                    args.age_in_days,
                    engine=target.engine,
                    profile=args.profile,
                    dry_run=args.dry_run,
                    should_stop=stop,
                    on_progress=on_progress,
                    **dataclasses.asdict(pacing),
                )
        except DatabaseError as error:
            if isinstance(error.report, RepairReport) and error.report.tables:
                _print(error.report, args)
            raise
        _print(report, args)
    return stop.exit_code


def _print(report: RepairReport, args: argparse.Namespace) -> None:
    if args.format == "json":
        output.print_json(report.as_dict())
        return
    verb = "Would flag" if report.dry_run else "Flagged"
    rows = [[name, f"{t.flagged:,}"] for name, t in report.tables.items() if t.flagged]
    if rows:
        output.print_table(["Table", verb], rows, words=("Table",))
        output.print_line()
    output.print_line(
        f"{'Dry run: would flag' if report.dry_run else verb}"
        f" {plural(report.total, 'live part')} of owners deleted up to"
        f" {report.cutoff:%Y-%m-%d %H:%M:%S} UTC"
        f" (profile {report.profile}, {report.seconds:.1f} s).",
        "bold",
    )
    for note in _notes(report, args.age_in_days):
        output.print_line(note)


def _notes(report: RepairReport, age_in_days: float) -> Iterator[str]:
    from purge.db.keys import describe

    if report.stopped:
        so_far = "partial" if report.dry_run else "committed"
        yield (
            f"Stopped {_ENDINGS[report.stopped]}. What is counted is {so_far}."
            " Run again to finish."
        )
    for name, table in report.tables.items():
        if table.clashes:
            keys = "; ".join(map(describe, table.clash_keys))
            yield (
                f"{name}: {plural(table.clashes, 'row')} left live, since a flagged row"
                f" has the same unique key ({keys}). Purge that one, and repair again."
            )
        if table.busy:
            yield (
                f"{name}: {plural(table.busy, 'row')} left, in use by another"
                f" connection ({'; '.join(map(describe, table.busy_keys))})."
                " Run again later."
            )
    if report.total and not report.dry_run:
        yield f"Run 'db purge {age_in_days:g}' to remove them with their owners."
