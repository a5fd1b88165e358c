"""``manila db purge``."""

import argparse

from purge.cmd import options
from purge.cmd.config import Configuration
from purge.cmd.dropins import common

_MANILA = common.Service("manila", bad_configuration=2, failed=1)

_PURGE = f"""\
Delete the rows that were soft-deleted age_in_days ago or earlier. Shares in the
recycle bin are live, and stay.

{common.PERMANENT}"""


def register(commands: options.Commands) -> None:
    db = _MANILA.add_to(commands)
    parser = _MANILA.add_command(db, "purge", _purge, "delete old rows", _PURGE)
    parser.add_argument(
        "age_in_days", type=int, nargs="?", default=0, help="default: 0 (up to now)"
    )


def _purge(args: argparse.Namespace, configuration: Configuration) -> int:
    return common.purge(args, configuration, args.age_in_days)
