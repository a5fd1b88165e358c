"""What the drop-in commands share: global options, set-up, and the plain purge."""

import argparse
import dataclasses
import datetime
import functools
import logging
import sys
from collections.abc import Callable, Sequence
from typing import Any

from purge.cmd import options, running, signals, summary, targets
from purge.cmd.config import Configuration, Source
from purge.cmd.dropins import discovery, exits, log_options
from purge.cmd.targets import Outcome, Target
from purge.db import arguments
from purge.db.request import Request, Selection
from purge.exception import InvalidInput
from purge.report import Report

LOG = logging.getLogger(__name__)

PERMANENT = """\
WARNING: purging is permanent. Purged rows are lost to audits, billing and usage
reports. Take a backup, and try --dry-run first."""

Command = Callable[[argparse.Namespace, Configuration], int]


@dataclasses.dataclass(frozen=True)
class Service:
    name: str
    #: The exit code for a configuration file that cannot be read.
    bad_configuration: int
    #: The exit code for a failure that has none of its own.
    failed: int
    #: Other programs whose configuration files its command reads first.
    also_reads: tuple[str, ...] = ()
    #: Whether it logs to standard error even when it has a log file.
    loud: bool = False

    @property
    def tool(self) -> str:
        return f"{self.name}-manage"

    def add_to(self, commands: options.Commands) -> options.Commands:
        """Add ``<service> [global options] db``, and return its commands."""
        # The services take abbreviated options, so jobs may use them.
        settings: dict[str, Any] = {"other_tool": self.tool, "allow_abbrev": True}
        parser = commands.add_parser(
            self.name,
            help=f"stand in for {self.tool} in a cron job",
            description=f"Takes the place of {self.tool} for purging, with its flags,"
            " configuration files and exit codes.",
            **settings,
        )
        _add_global_options(parser, self.name)
        categories = parser.add_subparsers(metavar="CATEGORY", required=True)
        db = categories.add_parser("db", help="work on the database", **settings)
        subcommands: options.Commands = db.add_subparsers(
            title="commands", metavar="COMMAND", required=True
        )
        return subcommands

    def add_command(
        self,
        commands: options.Commands,
        name: str,
        run: Command,
        help_: str,
        description: str,
        *dry_run_aliases: str,
    ) -> argparse.ArgumentParser:
        parser: argparse.ArgumentParser = commands.add_parser(
            name,
            help=help_,
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=True,
        )
        parser.add_argument(
            "--dry-run",
            *dry_run_aliases,
            action="store_true",
            help="say what would go, and write nothing",
        )
        parser.set_defaults(run=functools.partial(self._run, run))
        return parser

    def _run(self, command: Command, args: argparse.Namespace) -> int:
        # Naming the profile makes a job refuse another service's database.
        args.profile = args.profile or self.name
        with exits.otherwise(self.failed):
            with exits.exiting_with(self.bad_configuration, InvalidInput):
                programs = (*self.also_reads, self.tool)
                configuration = discovery.configuration(args, self.name, programs)
            with (
                log_options.applied(args, configuration, self.tool, loud=self.loud),
                exits.otherwise(self.failed),
            ):
                code = command(args, configuration)
                sys.stdout.flush()
        return code


def _add_global_options(parser: argparse.ArgumentParser, service: str) -> None:
    for flag, is_directory, metavar, default in (
        ("--config-file", False, "PATH", f"the .conf files in /etc/{service}"),
        ("--config-dir", True, "DIR", f"the .conf.d folders in /etc/{service}"),
    ):
        parser.add_argument(
            flag,
            action="append",
            dest="service_config",
            default=[],
            type=functools.partial(Source, is_directory=is_directory),
            metavar=metavar,
            help=f"read this in place of {default}; may be repeated",
        )
    # With no default, so that these keep what was given before the service's name.
    parser.add_argument(
        "--connection",
        metavar="URL",
        default=argparse.SUPPRESS,
        help="the database; no configuration file is then searched for",
    )
    parser.add_argument(
        "--profile",
        metavar="P",
        default=argparse.SUPPRESS,
        help=f"a profile's name, module or .py file (default: {service})",
    )
    log_options.add(parser)


def purge(
    args: argparse.Namespace,
    configuration: Configuration,
    age_in_days: int,
    max_rows: int | None = None,
    tables: Sequence[str] | None = None,
) -> int:
    """Purge as Cinder, Manila and Glance do: all that is said goes to the log."""
    cutoff = arguments.cutoff(age_in_days)
    job = deleting_job(cutoff, max_rows, Selection(tables))
    with signals.deferred() as stop:
        outcomes = running.run(args, configuration, job, stop, with_api=False)
        if args.dry_run:
            summary.print_outcomes(outcomes, "table")
        else:
            log_outcomes(outcomes, each_table=True)
    targets.raise_failures(outcomes)
    return stop.exit_code


def deleting_job(
    cutoff: datetime.datetime, max_rows: int | None, selection: Selection, **more: Any
) -> running.Job:
    """Return a job. To the services a limit of 0 is valid, and removes nothing."""
    if max_rows != 0:
        arguments.row_limit(max_rows)

    def job(context: Any, target: Target, keywords: dict[str, Any]) -> Report:
        from purge.db import jobs

        if max_rows == 0:
            return Report(cutoff, keywords["dry_run"], profile=keywords["profile"])
        request = Request(cutoff, max_rows, **keywords)
        return jobs.delete_rows(context, request, selection, cloud=target.cloud, **more)

    return job


def log_outcomes(
    outcomes: Sequence[Outcome[Report]], *, each_table: bool = False
) -> None:
    for outcome in outcomes:
        if (report := outcome.value) is None:
            continue
        label = f"cell {outcome.cell}: " if outcome.cell else ""
        for name, table in report.tables.items():
            if table.purged and each_table:
                LOG.info("%sDeleted %d rows from table=%s", label, table.purged, name)
            if table.held:
                holders = ", ".join(table.held_by)
                LOG.info("%s%s: %d held by %s", label, name, table.held, holders)
        LOG.info("%s%s", label, summary.headline(report))
        for note in summary.notes(dataclasses.replace(report, stopped=None)):
            LOG.info("%s%s", label, note)
