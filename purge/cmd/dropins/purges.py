"""The ``db purge`` of Cinder, Manila and Glance, and ``db purge_images_table``."""

import argparse

from purge.cmd import options
from purge.cmd.config import Configuration
from purge.cmd.dropins import common
from purge.cmd.purge import PERMANENT
from purge.exception import InvalidInput

_CINDER = common.Service("cinder", bad_configuration=2, failed=1)
_MANILA = common.Service("manila", bad_configuration=2, failed=1)
_GLANCE = common.Service(
    "glance", bad_configuration=1, failed=1, also_reads=("glance-api",), loud=True
)

_MAX_ROWS = 100

_CINDER_PURGE = f"""\
Delete the rows that were soft-deleted age_in_days ago or earlier. A row that a live
one still refers to stays, and does not stop the rest.

{PERMANENT}"""

_MANILA_PURGE = f"""\
Delete the rows that were soft-deleted age_in_days ago or earlier. Shares in the
recycle bin are live, and stay.

{PERMANENT}"""

_GLANCE_PURGE = f"""\
Delete old soft-deleted rows from every table but images.

Lost with them are the image locations, which say where a deleted image's data was,
and the properties, tags and members in answers to changes-since queries.

{PERMANENT}"""

_PURGE_IMAGES = f"""\
Delete old soft-deleted images, with what is left of their other rows.

Lost with them are their image locations, their place in answers to changes-since
queries, and the protection of a deleted image's ID: anyone can then create an image
with that ID, and so pass it off as the old one (OSSN-0075).

{PERMANENT}"""


def register(commands: options.Commands) -> None:
    db = _CINDER.add_to(commands)
    parser = _CINDER.add_command(db, "purge", _purge, "delete old rows", _CINDER_PURGE)
    parser.add_argument("age_in_days", type=int, help="from 0 (up to now)")

    db = _MANILA.add_to(commands)
    parser = _MANILA.add_command(db, "purge", _purge, "delete old rows", _MANILA_PURGE)
    parser.add_argument(
        "age_in_days", type=int, nargs="?", default=0, help="default: 0 (up to now)"
    )

    db = _GLANCE.add_to(commands)
    for name, help_, description, age, tables in (
        ("purge", "delete old rows, but not images", _GLANCE_PURGE, 30, None),
        ("purge_images_table", "delete old images", _PURGE_IMAGES, 180, ["images"]),
    ):
        parser = _GLANCE.add_command(db, name, _purge_glance, help_, description)
        parser.add_argument(
            "--age_in_days", type=int, metavar="N", help=f"default: {age}"
        )
        parser.add_argument(
            "--max_rows",
            type=int,
            metavar="N",
            help=f"the most to delete from each table, or -1 (default: {_MAX_ROWS})",
        )
        parser.add_argument(
            "values", nargs="*", metavar="N", help="the same two, without their flags"
        )
        parser.set_defaults(default_age=age, tables=tables)


def _purge(args: argparse.Namespace, configuration: Configuration) -> int:
    return common.purge(args, configuration, args.age_in_days)


def _purge_glance(args: argparse.Namespace, configuration: Configuration) -> int:
    if len(args.values) > 2:
        raise InvalidInput("too many values; give at most age_in_days and max_rows")
    age = _value(args, "age_in_days", 0, args.default_age)
    max_rows = _value(args, "max_rows", 1, _MAX_ROWS)
    return common.purge(args, configuration, age, max_rows, args.tables)


def _value(args: argparse.Namespace, name: str, position: int, default: int) -> int:
    flagged: int | None = getattr(args, name)
    if position >= len(args.values):
        return default if flagged is None else flagged
    if flagged is not None:
        raise InvalidInput(f"{name} is given twice; drop --{name}, or the bare value")
    try:
        return int(args.values[position])
    except ValueError:
        raise InvalidInput(
            f"{name} must be a whole number, not {args.values[position][:40]!r}"
        ) from None
