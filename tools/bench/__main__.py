"""Race purge-manage against the bare DELETE and its peers, on servers of its own."""

import argparse
import pathlib
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from tools import servers
from tools.bench import cache, images, racing, report, tables
from tools.bench.contenders import CONTENDERS
from tools.bench.results import Results
from tools.bench.schedule import Schedule
from tools.bench.shapes import SHAPES
from tools.bench.suites import SUITES, Entry
from tools.services import installation

_URL_VARIABLE = "OS_DATABASE__CONNECTION"


def run(options: argparse.Namespace) -> int:
    """Measure, print the tables, and add to the results (the default command)."""
    results = _results(options)
    schedule, chosen = Schedule(results), _chosen(options)
    for name, entries in chosen.items():
        for entry in entries:
            schedule.book(name, entry, options.runs or SUITES[name].runs)
    started = time.monotonic()
    schedule.run(options.timeout, shlex.split(options.ours))
    for name, entries in chosen.items():
        comparisons = [
            it
            for it in SUITES[name].comparisons(options.scale)
            if it.entry in entries or it.against in entries
        ]
        print(
            f"\n{SUITES[name].title}\n\n{tables.measurements(results, name, entries)}"
        )
        print(f"\n{tables.targets(results, name, comparisons)}")
    print(f"\n{time.monotonic() - started:.0f} s; results are in {results.path}")
    return 1 if schedule.failures else 0


def build(options: argparse.Namespace) -> int:
    """Build the data for suites, and measure nothing."""
    for entries in _chosen(options).values():
        for entry in entries:
            if not images.obstacle(entry.dataset.backend):
                cache.built(entry.dataset)
    return 0


def shell(options: argparse.Namespace) -> int:
    """Keep a server up on a fresh copy of the largest data that is chosen."""
    entries = next(iter(_chosen(options).values()))
    dataset = max((entry.dataset for entry in entries), key=lambda it: it.resources)
    with racing.track(cache.built(dataset)) as track:
        url = images.as_text(track.url)
        print(f"{tables.describe(dataset)}\nexport {_URL_VARIABLE}={url}", flush=True)
        if options.command:
            environment = {**racing.environment(), _URL_VARIABLE: url}
            return subprocess.call(options.command, shell=True, env=environment)
        print("Ctrl-C stops the server and removes the copy.", flush=True)
        while True:
            signal.pause()


def write_report(options: argparse.Namespace) -> int:
    """Write the results' tables and chart into the docs."""
    report.write(_results(options), options.scale, options.page)
    return 0


def _results(options: argparse.Namespace) -> Results:
    # Figures from other settings must never reach the docs as the defaults'.
    name = "tuning.json" if getattr(options, "ours", "") else "results.json"
    return Results(options.results or cache.home() / name)


def _chosen(options: argparse.Namespace) -> dict[str, list[Entry]]:
    def is_chosen(entry: Entry) -> bool:
        filters = [
            (entry.dataset.name, options.service),
            (entry.dataset.backend, options.backend),
            (entry.contender, options.contender),
        ]
        return all(not allowed or value in allowed for value, allowed in filters)

    chosen = {
        name: entries
        for name in options.suites or SUITES
        if (entries := list(filter(is_chosen, SUITES[name].entries(options.scale))))
    }
    if not chosen:
        sys.exit("These suites have no such service, backend or contender together.")
    return chosen


def _names(known: Sequence[str]) -> dict[str, Any]:
    """Return the settings of an argument that takes names, with commas or repeated."""

    def split(text: str) -> list[str]:
        for name in text.split(","):
            if name not in known:
                raise argparse.ArgumentTypeError(f"{name!r} is not among {list(known)}")
        return text.split(",")

    return {"action": "extend", "type": split, "help": ", ".join(known)}


def _positive(kind: type) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 < kind(text) < float("inf"):
            raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
        return kind(text)

    return number


_COMMANDS = {"run": run, "build": build, "shell": shell, "report": write_report}


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m tools.bench", description=__doc__)
    subparsers = parser.add_subparsers(required=True)
    commands = {}
    for name, action in _COMMANDS.items():
        commands[name] = command = subparsers.add_parser(name, help=action.__doc__)
        command.set_defaults(action=action)
        command.add_argument(
            "--scale", type=_positive(float), default=1, help="multiply every size"
        )
        if name in ("run", "report"):
            command.add_argument("--results", type=pathlib.Path, metavar="JSON")
        if name != "report":
            command.add_argument("suites", nargs="*", help=", ".join(SUITES))
            command.add_argument("--service", **_names(list(SHAPES)))
            command.add_argument("--backend", **_names(list(images.BACKENDS)))
            command.add_argument("--contender", **_names(list(CONTENDERS)))
    add = commands["run"].add_argument
    add("--runs", type=_positive(int), help="default: 3, or 1 in the long suites")
    add("--timeout", type=_positive(float), default=900, help="for one run, in seconds")
    add("--ours", default="", help="more options for us: --ours='--batch-size 5000'")
    commands["shell"].add_argument("-c", "--command", help="run this, then stop")
    commands["report"].add_argument("--page", type=pathlib.Path, default=report.PAGE)

    named = arguments and arguments[0] in (*_COMMANDS, "-h", "--help")
    options = parser.parse_args(arguments if named else ["run", *arguments])
    for name in getattr(options, "suites", ()):
        if name not in SUITES:
            parser.error(f"there is no suite {name!r}; choose from {', '.join(SUITES)}")
    return options


def main(arguments: Sequence[str]) -> int:
    options = _parse(arguments)
    servers.exit_on_sigterm()
    try:
        return options.action(options)
    except (servers.Unavailable, installation.CommandFailed) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
