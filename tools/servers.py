"""Throwaway MariaDB, MySQL and PostgreSQL servers, for tests and benchmarks.

Each listens on a free loopback port, keeps its data in a temporary directory, and
is stopped and removed on the way out. No other server is ever touched. Only the
standard library is used, so that this works before anything is installed.

    python3 tools/servers.py COMMAND...

runs a command with OS_TEST_DBAPI_ADMIN_CONNECTION set, unless it is set already.
If PURGE_MYSQLD names MySQL's server program, it takes MariaDB's place there.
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
MYSQLD = "PURGE_MYSQLD"

_HOST = "127.0.0.1"
_START_SECONDS = 120
_STOP_SECONDS = 60
_UNSYNCED_INNODB = "--innodb-flush-log-at-trx-commit=0", "--innodb-doublewrite=0"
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


class NotInstalled(Unavailable):
    """The server's program is missing."""


@dataclasses.dataclass(frozen=True)
class Server:
    #: A SQLAlchemy URL for the administrator, with the password.
    url: str = dataclasses.field(repr=False)
    port: int
    user: str
    password: str = dataclasses.field(repr=False)
    #: Holds ``data/`` and ``log``.
    directory: pathlib.Path
    process: "Process" = dataclasses.field(repr=False)

    def stop(self) -> None:
        """Shut down cleanly. The directory stays until the ``with`` ends."""
        self.process.stop()

    def kill(self) -> None:
        """End as in a crash."""
        self.process.stop(crash=True)

    def start(self) -> None:
        """Start again, on the same port and data."""
        self.process.start()


@contextlib.contextmanager
def mariadb(
    options: Sequence[str] = (),
    *,
    durable: bool = True,
    origin: pathlib.Path | None = None,
    password: str | None = None,
) -> Iterator[Server]:
    """Run MariaDB, with extra options such as ``--innodb-buffer-pool-size=2G``.

    With ``origin``, it starts from a copy of a stopped server's ``data/``.
    """
    server = _program("mariadbd")
    install = _program("mariadb-install-db")
    with _Workplace("mysql") as place:
        common = _mysql_options(place, durable)
        if not durable:
            common += ["--debug-no-sync"]
        if origin is None:
            place.run([install, *common, "--skip-test-db", "--skip-name-resolve"])
        else:
            place.copy_data(origin)
        command = [server, *common, *options]
        with _serve_mysql(place, command, password, "SET wsrep_on = OFF") as started:
            yield started


@contextlib.contextmanager
def mysql(
    options: Sequence[str] = (),
    *,
    durable: bool = True,
    origin: pathlib.Path | None = None,
    password: str | None = None,
) -> Iterator[Server]:
    """Run MySQL 8 or later. MariaDB has a ``mysqld`` too, so it must be named.

    With ``origin``, it starts from a copy of a stopped server's ``data/``.
    """
    server = os.environ.get(MYSQLD)
    if not server:
        raise NotInstalled(f"{MYSQLD} is not set; set it to the path of MySQL's mysqld")
    with _Workplace("mysql") as place:
        common = _mysql_options(place, durable)
        if not durable:
            common += ["--sync-binlog=0"]
        if origin is None:
            place.run([server, *common, "--initialize-insecure"])
        else:
            place.copy_data(origin)
        # The X protocol would listen on every address.
        command = [server, *common, "--mysqlx=OFF", *options]
        with _serve_mysql(place, command, password) as started:
            yield started


def _mysql_options(place: "_Workplace", durable: bool) -> list[str]:
    return [
        "--no-defaults",
        f"--datadir={place.path / 'data'}",
        # A server that starts removes the temporary tables it finds, anyone's.
        f"--tmpdir={place.path}",
        *(() if durable else _UNSYNCED_INNODB),
    ]


@contextlib.contextmanager
def _serve_mysql(
    place: "_Workplace", command: Sequence[str], password: str | None, *first: str
) -> Iterator[Server]:
    password, port = password or secrets.token_hex(12), free_port()
    statements = [
        # Not to be replicated: a replica has an administrator of its own.
        "SET sql_log_bin = 0",
        *first,
        f"DROP USER IF EXISTS root@'{_HOST}'",
        f"CREATE USER root@'{_HOST}' IDENTIFIED BY '{password}'",
        f"GRANT ALL ON *.* TO root@'{_HOST}' WITH GRANT OPTION",
    ]
    accounts = place.write("accounts.sql", "".join(f"{it};\n" for it in statements))
    command = [
        *command,
        f"--bind-address={_HOST}",
        f"--port={port}",
        f"--socket={place.path / 'socket'}",
        f"--pid-file={place.path / 'pid'}",
        f"--init-file={accounts}",
        "--skip-name-resolve",
        "--character-set-server=utf8mb4",
    ]
    with Process(place, command, lambda: _greets(port)) as process:
        url = f"mysql+pymysql://root:{password}@{_HOST}:{port}/"
        yield Server(url, port, "root", password, place.path, process)


@contextlib.contextmanager
def postgresql(
    options: Sequence[str] = (),
    *,
    durable: bool = True,
    origin: pathlib.Path | None = None,
    password: str | None = None,
) -> Iterator[Server]:
    """Run PostgreSQL, with extra options such as ``--shared_buffers=2GB``.

    With ``origin``, it starts from a copy of a stopped server's ``data/``, and
    ``password`` must be that server's.
    """
    programs = pathlib.Path(_program("postgres")).resolve().parent
    password, port = password or secrets.token_hex(12), free_port()
    with _Workplace("postgres") as place:
        data = place.path / "data"
        if origin is not None:
            place.copy_data(origin)
        else:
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
        signals = signal.SIGINT, signal.SIGQUIT
        with Process(place, command, lambda: _says_ready(data), *signals) as process:
            url = f"postgresql+psycopg2://postgres:{password}@{_HOST}:{port}/postgres"
            yield Server(url, port, "postgres", password, place.path, process)


@contextlib.contextmanager
def pgbouncer(behind: Server, settings: Sequence[str] = ()) -> Iterator[Server]:
    """Run PgBouncer before a PostgreSQL server, with settings such as ``a = b``."""
    program, port = _program("pgbouncer"), free_port()
    with _Workplace("postgres") as place:
        users = place.write("users", f'"{behind.user}" "{behind.password}"\n')
        lines = [
            "[databases]",
            f"* = host={_HOST} port={behind.port}",
            "[pgbouncer]",
            f"listen_addr = {_HOST}",
            f"listen_port = {port}",
            "unix_socket_dir =",
            "auth_type = plain",
            f"auth_file = {users}",
            *settings,
        ]
        command = [program, str(place.write("pgbouncer.ini", "\n".join(lines)))]
        with Process(place, command, lambda: _listens(port)) as process:
            url = behind.url.replace(f":{behind.port}/", f":{port}/")
            yield Server(url, port, behind.user, behind.password, place.path, process)


@contextlib.contextmanager
def admin_urls(*, durable: bool = True) -> Iterator[dict[str, str]]:
    """Give each backend's admin URL: the environment's, else a throwaway server's.

    A backend that cannot be had is left out, and named on standard error.
    """
    urls = {"sqlite": "sqlite://"}
    starters: dict[str, Callable[..., contextlib.AbstractContextManager[Server]]] = {
        "mysql": mysql if os.environ.get(MYSQLD) else mariadb,
        "postgresql": postgresql,
    }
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

    def copy_data(self, origin: pathlib.Path) -> None:
        data = shutil.copytree(origin, self.path / "data")
        for path in (data, *data.rglob("*")):
            self._hand_over(path)

    def run(self, command: Sequence[str]) -> None:
        if self.spawn(command).wait() != 0:
            raise self.failure(command)

    def spawn(self, command: Sequence[str]) -> subprocess.Popen[bytes]:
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

    def failure(self, command: Sequence[str]) -> Unavailable:
        lines = (self.path / "log").read_text(errors="replace").splitlines()
        return Unavailable("\n    ".join([f"{command[0]} failed:", *lines[-10:]]))


class Process:
    """A server's process, which runs for the length of a ``with``."""

    def __init__(
        self,
        place: _Workplace,
        command: Sequence[str],
        ready: Callable[[], bool],
        stop: signal.Signals = signal.SIGTERM,
        crash: signal.Signals = signal.SIGKILL,
    ) -> None:
        self._place = place
        self._command = command
        self._ready = ready
        self._stop, self._crash = stop, crash

    def __enter__(self) -> "Process":
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def start(self) -> None:
        self._process = self._place.spawn(self._command)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not self._ready():
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise self._place.failure(self._command)
                time.sleep(0.05)
        except BaseException:
            self.stop()
            raise

    def stop(self, *, crash: bool = False) -> None:
        self._process.send_signal(self._crash if crash else self._stop)
        try:
            self._process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def _program(name: str) -> str:
    elsewhere = [
        path
        for pattern in _DIRECTORIES
        for path in sorted(glob.glob(pattern), reverse=True)
    ]
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), *elsewhere]))
    if found is None:
        raise NotInstalled(f"{name} is not installed; install it, or set {VARIABLE}")
    return found


def free_port() -> int:
    with socket.create_server((_HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def _greets(port: int) -> bool:
    # MariaDB listens early, but only answers once it has run its init file.
    try:
        with socket.create_connection((_HOST, port), timeout=1) as connection:
            return bool(connection.recv(1))
    except OSError:
        return False


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0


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
