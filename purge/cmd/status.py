"""``db status``."""

import argparse

from purge.cmd import options, progress, targets
from purge.cmd.config import Configuration

_DESCRIPTION = """\
Count each table's rows by state, and show its size, its backlog by age, and what a
purge at this age would remove or leave held. It only reads."""


def register(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "status", help="show rows, size and backlog per table", description=_DESCRIPTION
    )
    parser.add_argument(
        "age_in_days",
        type=options.age,
        nargs="?",
        default=30,
        help="rows deleted this long ago count as expired (default: 30)",
    )
    options.add_format(parser, "prometheus")
    targets.add_all_cells(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    configuration = Configuration(args.config)

    from oslo_context import context

    from purge.cmd import status_view
    from purge.db import api

    admin = context.get_admin_context()
    with progress.shown() as on_progress:
        outcomes = targets.work_on(
            args,
            configuration,
            lambda target: api.status(
                admin,
                args.age_in_days,
                engine=target.engine,
                profile=args.profile,
                on_progress=on_progress,
            ),
            with_api=False,
        )
    status_view.print_outcomes(outcomes, args.format, args.age_in_days)
    targets.raise_failures(outcomes)
    return 0
