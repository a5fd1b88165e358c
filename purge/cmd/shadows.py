"""``db purge-shadow``."""

import argparse
from typing import Any

from purge.cmd import options, running, signals, summary, targets
from purge.cmd.config import Configuration
from purge.db import arguments
from purge.db.request import Request
from purge.report import Report

_DESCRIPTION = """\
Delete the archived rows that are age_in_days old or older from the shadow_<table>
tables. A row is dated by deleted_at, else updated_at, else created_at, and stays for
as long as its archived owner does.

WARNING: this is permanent; 'db restore' cannot bring these rows back. Try --dry-run
first."""


def register(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "purge-shadow",
        help="delete archived rows permanently",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("age_in_days", type=options.age, help="from 0 (up to now)")
    parser.add_argument("--dry-run", action="store_true", help="only count the rows")
    parser.add_argument(
        "--max-rows",
        type=options.row_limit,
        metavar="N",
        help="remove at most N rows from each shadow table",
    )
    targets.add_all_cells(parser)
    options.add_format(parser)
    options.add_pacing(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    cutoff = arguments.cutoff(args.age_in_days)

    def job(context: Any, target: targets.Target, keywords: dict[str, Any]) -> Report:
        from purge.db.archive.purging import purge_shadows

        return purge_shadows(context, Request(cutoff, args.max_rows, **keywords))

    configuration = Configuration(args.config)
    with signals.deferred() as stop:
        outcomes = running.run(args, configuration, job, stop, with_api=False)
        summary.print_outcomes(outcomes, args.format)
    targets.raise_failures(outcomes)
    return stop.exit_code
