"""Runs contenders on fresh copies, measures them, and checks what they left."""

import compileall
import contextlib
import dataclasses
import hashlib
import json
import os
import pathlib
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from tools.bench import cache, images, watching
from tools.bench.contenders import CONTENDERS, PROGRAMS, Commands, Contender, Track
from tools.bench.datasets import FEWEST_RESOURCES, Dataset, Tables
from tools.services import installation
from tools.services.catalog import SERVICES

_ROOT = pathlib.Path(__file__).resolve().parents[2]
_QUOTED_LINES = 6


class Failed(Exception):
    """A contender did not finish, or did not leave the right rows."""


@dataclasses.dataclass(frozen=True)
class Sample:
    seconds: float
    stall: float
    longest_transaction: float
    megabytes: float
    deadlocks: int = 0


@contextlib.contextmanager
def track(
    built: cache.Built, extra: Sequence[str] = (), server_options: Sequence[str] = ()
) -> Iterator[Track]:
    service = SERVICES[built.dataset.shape.service]
    with (
        images.fresh_copy(built.dataset.backend, built.image, server_options) as url,
        cache.config_options(service, url) as config,
        tempfile.TemporaryDirectory(prefix="purge-bench-") as scratch,
    ):
        yield Track(built, url, config, pathlib.Path(scratch), list(extra))


def environment() -> dict[str, str]:
    # Without its bytecode, a program takes several times as long to start.
    variables = installation.environment()
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return variables


def compile_ours() -> None:
    compileall.compile_dir(_ROOT / "purge", quiet=2)


def rehearse(dataset: Dataset, names: Sequence[str], timeout: float) -> None:
    """Run contenders on a few rows, once, so that their libraries are compiled."""
    python = hashlib.sha256(sys.prefix.encode()).hexdigest()[:8]
    done = cache.home() / "rehearsed" / "-".join([python, dataset.backend, *names])
    if done.exists():
        return
    few = dataclasses.replace(dataset, resources=FEWEST_RESOURCES)
    # A failure will show in the race, which reports it.
    with track(cache.built(few)) as on, contextlib.suppress(Failed):
        for name in names:
            run(name, on, timeout)
        done.parent.mkdir(exist_ok=True)
        done.touch()


def run(name: str, on: Track, timeout: float) -> Sample:
    contender = CONTENDERS[name]
    commands = contender.commands(on)
    try:
        with watching.watched(on.built, on.url) as seen:
            seconds, megabytes, code = _time(commands, on.scratch, timeout)
    except (sa.exc.DBAPIError, LookupError) as error:
        raise Failed(f"the live writer failed: {error}".splitlines()[0]) from error
    output = (on.scratch / "stdout").read_text(errors="replace")
    # For tuning: ours has each table's seconds, and the count of transactions.
    (cache.home() / f"last-{name}.out").write_text(output)
    if code not in contender.exit_codes:
        raise Failed(f"exit code {code}{_last_words(on)}")
    _verify(contender, on)
    longest = max(seen.longest_transaction, _own_longest_transaction(output))
    return Sample(seconds, seen.stall, longest, megabytes, seen.deadlocks)


def _time(commands: Commands, scratch: pathlib.Path, timeout: float) -> list[float]:
    result = scratch / "result"
    stopwatch = sys.executable, "-I", "-S", PROGRAMS / "stopwatch.py"
    with open(scratch / "stdout", "wb") as out, open(scratch / "stderr", "wb") as err:
        process = subprocess.Popen(
            [*stopwatch, json.dumps(commands), result],
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            cwd=_ROOT,
            env=environment(),
            process_group=0,
        )
    try:
        if process.wait(timeout) != 0:
            raise Failed(f"{commands[0][0]} cannot be run")
    except subprocess.TimeoutExpired:
        raise Failed(f"not finished after {timeout:g} s") from None
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    return json.loads(result.read_text())


def _verify(contender: Contender, on: Track) -> None:
    expected = on.built.checksums
    with images.connected(on.url) as connection:
        tables = Tables(on.built.dataset, connection)
        checks = [("", tables.checksums(), expected[contender.leaves])]
        if contender.archives:
            checks.append(("the shadow of ", tables.shadow_checksums(), expected["go"]))
    faults = [
        f"{prefix}{table} has {found[table][0]:,}, and should have {sums[0]:,}"
        for prefix, found, wanted in checks
        for table, sums in wanted.items()
        if found[table] != sums
    ]
    if faults:
        raise Failed(f"it left the wrong rows: {'; '.join(faults)}{_last_words(on)}")


def _own_longest_transaction(output: str) -> float:
    """Return what our report says, which is finer than the observer can see."""
    try:
        return float(json.loads(output)["longest_transaction_seconds"])
    except (ValueError, KeyError, TypeError):
        return 0.0


def _last_words(on: Track) -> str:
    for stream in "stderr", "stdout":
        text = (on.scratch / stream).read_text(errors="replace")
        if lines := text.splitlines()[-_QUOTED_LINES:]:
            return "\n      ".join(["", *lines])
    return ""
