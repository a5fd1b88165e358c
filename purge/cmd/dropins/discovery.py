"""Finds the configuration files that a service's own command would read."""

import argparse
import os
from collections.abc import Sequence

from purge.cmd.config import Configuration, Source
from purge.exception import InvalidInput


def configuration(
    args: argparse.Namespace, service: str, programs: Sequence[str]
) -> Configuration:
    given = [*args.config, *args.service_config]
    # A database named by hand must not be paired with this host's API database.
    found = [] if args.connection is not None else _defaults(service, programs, given)
    if not (found or given) and args.connection is None and not _in_environment():
        raise InvalidInput(
            f"found no {programs[0].removesuffix('-manage')}.conf in /etc/{service}/"
            f" or ~/.{service}/; give --config-file, --config-dir or --connection"
        )
    return Configuration(given, defaults=found)


def _defaults(
    service: str, programs: Sequence[str], given: Sequence[Source]
) -> list[Source]:
    from oslo_config import cfg

    # Each of the two options turns off its own search, and not the other's.
    searches = {False: cfg.find_config_files, True: cfg.find_config_dirs}
    return [
        Source(path, is_directory)
        for is_directory, find in searches.items()
        if not any(source.is_directory == is_directory for source in given)
        for program in programs
        for path in find(service, program)
    ]


def _in_environment() -> bool:
    names = ("OS_DATABASE__CONNECTION", "OS_API_DATABASE__CONNECTION")
    return any(map(os.environ.get, names))
