"""Run the tests on SQLite, MySQL and PostgreSQL, with nothing installed but Python.

    python3 tools/run_tests.py [--installed] [STESTR ARGUMENT]...

The project is installed into .venv, unless --installed says that this Python has
it already. Other arguments, such as a filter on test names, go to ``stestr run``.
"""

import hashlib
import os
import pathlib
import signal
import subprocess
import sys
import venv

ROOT = pathlib.Path(__file__).resolve().parent.parent
REQUIREMENTS = ["--editable", ".[postgresql,service,testing]", "pytest", "stestr"]
# One more than the cores, since tests also wait for locks and servers.
_WORKERS = min(8, (os.cpu_count() or 1) + 1)

# Prints the outcomes that stestr has recorded. It runs where subunit is installed.
_OUTCOMES = """
import sys, subunit, testtools
printer = testtools.StreamToDict(lambda test: print(test["status"], test["id"]))
result = testtools.ExtendedToStreamDecorator(printer)
result.startTestRun()
subunit.ProtocolTestCase(sys.stdin.buffer, passthrough=sys.stderr.buffer).run(result)
result.stopTestRun()
"""


def install() -> str:
    """Bring .venv up to date, and return its Python."""
    home = ROOT / ".venv"
    python, stamp = home / "bin" / "python", home / "installed"
    wanted = hashlib.sha256(
        (ROOT / "setup.cfg").read_bytes() + repr([ROOT, REQUIREMENTS]).encode()
    ).hexdigest()
    if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
        print(f"Installing the project into {home}", flush=True)
        venv.create(home, with_pip=True, symlinks=True)
        pip = [str(python), "-m", "pip", "--disable-pip-version-check", "--quiet"]
        if subprocess.call([*pip, "install", *REQUIREMENTS], cwd=ROOT) != 0:
            sys.exit("The installation failed; see pip's message above.")
        stamp.write_text(wanted)
    return str(python)


def run(python: str, arguments: list[str], environment: dict[str, str]) -> int:
    # In a group of its own, so that we can stop its workers with it.
    stestr = subprocess.Popen(
        [python, "-m", "stestr", "run", f"--concurrency={_WORKERS}", *arguments],
        cwd=ROOT,
        env=environment,
        start_new_session=True,
    )
    try:
        return stestr.wait()
    finally:
        if stestr.poll() is None:
            os.killpg(stestr.pid, signal.SIGINT)
            stestr.wait()


def recorded_runs() -> set[pathlib.Path]:
    return set(ROOT.glob(".stestr/[0-9]*"))


def tests_by_outcome(python: str, runs: set[pathlib.Path]) -> dict[str, list[str]]:
    stream = b"".join(path.read_bytes() for path in sorted(runs))
    printed = subprocess.check_output([python, "-c", _OUTCOMES], input=stream)
    outcomes = {"success": "passed", "xfail": "passed", "skip": "skipped"}
    tests: dict[str, list[str]] = {"passed": [], "failed": [], "skipped": []}
    for line in printed.decode().splitlines():
        status, test = line.split(" ", 1)
        tests[outcomes.get(status, "failed")].append(test)
    return tests


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("Python 3.10 or later is needed; run this script with one.")
    if {"-h", "--help"} & set(arguments):
        print(__doc__)
        return 0
    sys.path.insert(0, str(ROOT))
    from tools import servers

    servers.exit_on_sigterm()
    python = sys.executable if "--installed" in arguments else install()
    arguments = [argument for argument in arguments if argument != "--installed"]
    earlier = recorded_runs()
    with servers.admin_urls(durable=False) as urls:
        environment = {
            **os.environ,
            servers.VARIABLE: ";".join(urls.values()),
            "PATH": os.pathsep.join([os.path.dirname(python), *os.get_exec_path()]),
            "PYTHON": python,
        }
        status = run(python, arguments, environment)

    tests = tests_by_outcome(python, recorded_runs() - earlier)
    if not tests["failed"] and (status != 0 or not tests["passed"]):
        tests["failed"].append("the run broke off, or had no test to run")
    for test in tests["failed"]:
        print(f"FAILED: {test}")
    for backend in sorted({"mysql", "postgresql"} - urls.keys()):
        print(f"WARNING: NOTHING WAS TESTED ON {backend}; the first lines say why.")
    skipped = f", {len(tests['skipped'])} skipped" if tests["skipped"] else ""
    print(f"{len(tests['passed'])} passed, {len(tests['failed'])} failed{skipped}")
    return 1 if tests["failed"] else 0


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
