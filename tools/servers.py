"""Throwaway MariaDB and PostgreSQL servers, for tests and benchmarks.

Each listens on a free loopback port, keeps its data in a temporary directory, and
is stopped and removed on the way out. No other server is ever touched. Only the
standard library is used, so that this works before anything is installed.

    python3 tools/servers.py COMMAND...

runs a command with OS_TEST_DBAPI_ADMIN_CONNECTION set, unless it is set already.
"""

import contextlib
import dataclasses
import glob
import os
import pathlib
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence

VARIABLE = "OS_TEST_DBAPI_ADMIN_CONNECTION"

_HOST = "127.0.0.1"
_START_SECONDS = 120
_STOP_SECONDS = 60
# Where distributions keep server programs, off the PATH.
_DIRECTORIES = (
    "/usr/sbin",
    "/usr/libexec",
    "/usr/lib/postgresql/*/bin",
    "/usr/pgsql-*/bin",
    "/opt/homebrew/opt/postgresql*/bin",
)


class Unavailable(Exception):
    """The server is not installed, or would not start."""


@dataclasses.dataclass(frozen=True)
class Server:
    #: A SQLAlchemy URL for the administrator, with the password.
    url: str = dataclasses.field(repr=False)
    port: int
    user: str
    password: str = dataclasses.field(repr=False)
    #: Holds ``data/`` and ``log``.
    directory: pathlib.Path


@contextlib.contextmanager
def mariadb(options: Sequence[str] = (), *, durable: bool = True) -> Iterator[Server]:
    """Run MariaDB, with extra options such as ``--innodb-buffer-pool-size=2G``."""
    server = _program("mariadbd")
    install = _program("mariadb-install-db")
    password, port = secrets.token_hex(12), _free_port()
    with _Workplace("mysql") as place:
        common = ["--no-defaults", f"--datadir={place.path / 'data'}"]
        if not durable:
            common += [
                "--innodb-flush-log-at-trx-commit=0",
                "--innodb-doublewrite=0",
                "--debug-no-sync",
            ]
        place.run([install, *common, "--skip-test-db", "--skip-name-resolve"])
        # Not to be replicated: a replica has an administrator of its own.
        accounts = place.write(
            "accounts.sql",
            "SET sql_log_bin = 0;\n"
            f"CREATE OR REPLACE USER root@'{_HOST}' IDENTIFIED BY '{password}';\n"
            f"GRANT ALL ON *.* TO root@'{_HOST}' WITH GRANT OPTION;\n",
        )
        command = [
            server,
            *common,
            f"--bind-address={_HOST}",
            f"--port={port}",
            f"--socket={place.path / 'socket'}",
            f"--pid-file={place.path / 'pid'}",
            f"--init-file={accounts}",
            "--skip-name-resolve",
            "--character-set-server=utf8mb4",
            *options,
        ]
        with place.serve(command, lambda: _greets(port), signal.SIGTERM):
            url = f"mysql+pymysql://root:{password}@{_HOST}:{port}/"
            yield Server(url, port, "root", password, place.path)


@contextlib.contextmanager
def postgresql(
    options: Sequence[str] = (), *, durable: bool = True
) -> Iterator[Server]:
    """Run PostgreSQL, with extra options such as ``--shared_buffers=2GB``."""
    programs = pathlib.Path(_program("postgres")).resolve().parent
    password, port = secrets.token_hex(12), _free_port()
    with _Workplace("postgres") as place:
        data = place.path / "data"
        place.run(
            [
                str(programs / "initdb"),
                f"--pgdata={data}",
                "--username=postgres",
                f"--pwfile={place.write('password', password)}",
                "--auth=password",
                "--encoding=UTF8",
                "--no-locale",
                "--no-sync",
            ]
        )
        command = [
            str(programs / "postgres"),
            *("-D", str(data)),
            f"--listen_addresses={_HOST}",
            f"--port={port}",
            "--unix_socket_directories=",
            *(() if durable else ("--fsync=off", "--full_page_writes=off")),
            *options,
        ]
        with place.serve(command, lambda: _says_ready(data), signal.SIGINT):
            url = f"postgresql+psycopg2://postgres:{password}@{_HOST}:{port}/postgres"
            yield Server(url, port, "postgres", password, place.path)


@contextlib.contextmanager
def admin_urls(*, durable: bool = True) -> Iterator[dict[str, str]]:
    """Give each backend's admin URL: the environment's, else a throwaway server's.

    A backend that cannot be had is left out, and named on standard error.
    """
    urls = {"sqlite": "sqlite://"}
    starters = {"mysql": mariadb, "postgresql": postgresql}
    with contextlib.ExitStack() as stack:
        for url in filter(None, os.environ.get(VARIABLE, "").split(";")):
            urls[re.split("[+:]", url)[0]] = url
        for backend in sorted(starters.keys() - urls.keys()):
            try:
                if os.environ.get(VARIABLE):
                    raise Unavailable(f"{VARIABLE} has no URL for it")
                server = stack.enter_context(starters[backend](durable=durable))
                urls[backend] = server.url
            except Unavailable as reason:
                print(f"WARNING: SKIPPING {backend}: {reason}", file=sys.stderr)
        yield urls


def exit_on_sigterm() -> None:
    """Make SIGTERM unwind the stack as Ctrl-C does, so that the servers stop."""
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))


class _Workplace:
    """A temporary directory, and the account that runs a server in it."""

    def __init__(self, account: str) -> None:
        self._user = self._group = None
        if os.geteuid() == 0:
            # PostgreSQL refuses to run as root, and MariaDB should.
            import pwd

            known = {entry.pw_name: entry for entry in pwd.getpwall()}
            entry = known.get(account) or known["nobody"]
            self._user, self._group = entry.pw_uid, entry.pw_gid
        self.path = pathlib.Path(tempfile.mkdtemp(prefix=f"purge-{account}-"))
        self._hand_over(self.path)

    def __enter__(self) -> "_Workplace":
        return self

    def __exit__(self, *error: object) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def write(self, name: str, text: str) -> pathlib.Path:
        (self.path / name).write_text(text)
        self._hand_over(self.path / name)
        return self.path / name

    def run(self, command: Sequence[str]) -> None:
        if self._start(command).wait() != 0:
            raise self._failure(command)

    @contextlib.contextmanager
    def serve(
        self, command: Sequence[str], ready: Callable[[], bool], stop: signal.Signals
    ) -> Iterator[None]:
        process = self._start(command)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not ready():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise self._failure(command)
                time.sleep(0.05)
            yield
        finally:
            process.send_signal(stop)
            try:
                process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def _start(self, command: Sequence[str]) -> subprocess.Popen[bytes]:
        with open(self.path / "log", "ab") as log:
            try:
                return subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    cwd=self.path,
                    user=self._user,
                    group=self._group,
                    extra_groups=None if self._user is None else [],
                    # Ctrl-C must reach the tests first, so that they can clean up.
                    start_new_session=True,
                )
            except OSError as error:
                raise Unavailable(f"{command[0]} cannot be run: {error}") from error

    def _hand_over(self, path: pathlib.Path) -> None:
        if self._user is not None:
            shutil.chown(path, self._user, self._group)

    def _failure(self, command: Sequence[str]) -> Unavailable:
        lines = (self.path / "log").read_text(errors="replace").splitlines()
        return Unavailable("\n    ".join([f"{command[0]} failed:", *lines[-10:]]))


def _program(name: str) -> str:
    elsewhere = [
        path
        for pattern in _DIRECTORIES
        for path in sorted(glob.glob(pattern), reverse=True)
    ]
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), *elsewhere]))
    if found is None:
        raise Unavailable(f"{name} is not installed; install it, or set {VARIABLE}")
    return found


def _free_port() -> int:
    with socket.create_server((_HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def _greets(port: int) -> bool:
    # MariaDB listens early, but only answers once it has run its init file.
    try:
        with socket.create_connection((_HOST, port), timeout=1) as connection:
            return bool(connection.recv(1))
    except OSError:
        return False


def _says_ready(data: pathlib.Path) -> bool:
    try:
        return "ready" in (data / "postmaster.pid").read_text().split()
    except FileNotFoundError:
        return False


def main(command: Sequence[str]) -> int:
    if not command:
        print(__doc__, file=sys.stderr)
        return 2
    exit_on_sigterm()
    with admin_urls(durable=False) as urls:
        environment = {**os.environ, VARIABLE: ";".join(urls.values())}
        return subprocess.call(command, env=environment)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
