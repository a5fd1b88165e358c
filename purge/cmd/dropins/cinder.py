"""``cinder db purge``."""

import argparse

from purge.cmd import options
from purge.cmd.config import Configuration
from purge.cmd.dropins import common

_CINDER = common.Service("cinder", bad_configuration=2, failed=1)

_PURGE = f"""\
Delete the rows that were soft-deleted age_in_days ago or earlier. A row that a live
one still refers to stays, and does not stop the rest.

{common.PERMANENT}"""


def register(commands: options.Commands) -> None:
    parser = _CINDER.add_command(
        _CINDER.add_to(commands), "purge", _purge, "delete old rows for good", _PURGE
    )
    parser.add_argument("age_in_days", type=int, help="from 0 (up to now)")


def _purge(args: argparse.Namespace, configuration: Configuration) -> int:
    return common.purge(args, configuration, args.age_in_days)
