"""Servers that start from a copy of a stopped server's data folder: an image.

Each contender gets a server of its own, so none inherits another's dirty pages,
undo log or dead rows.
"""

import contextlib
import os
import pathlib
import shutil
import signal
import time
from collections.abc import Iterator

import sqlalchemy as sa

from tools import servers

BACKENDS = {"mysql": "MariaDB", "postgresql": "PostgreSQL"}
DATABASE = "bench"

_HOST = "127.0.0.1"
_OPTIONS = {
    "mysql": ["--innodb-buffer-pool-size=2G", "--innodb-buffer-pool-dump-pct=100"],
    "postgresql": ["--shared_buffers=2GB"],
}
# Only while an image is built. A clean stop writes everything out all the same.
_HASTE = {
    "mysql": [
        "--innodb-flush-log-at-trx-commit=0",
        "--innodb-doublewrite=0",
        "--debug-no-sync",
        "--innodb-fast-shutdown=0",
        "--innodb-sort-buffer-size=64M",
    ],
    "postgresql": ["--fsync=off", "--full_page_writes=off", "--max_wal_size=256MB"],
}
_WARMING_SECONDS = 300


@contextlib.contextmanager
def new(backend: str, image: pathlib.Path) -> Iterator[sa.URL]:
    """Run an empty server, and save what was done on it as an image."""
    start = servers.mariadb if backend == "mysql" else servers.postgresql
    with start(_OPTIONS[backend] + _HASTE[backend]) as server:
        url = sa.make_url(server.url)
        create_database(url, DATABASE)
        yield url.set(database=DATABASE)
        _save(backend, server.directory, url, image)


@contextlib.contextmanager
def derived(
    backend: str, origin: pathlib.Path, image: pathlib.Path
) -> Iterator[sa.URL]:
    """Run a copy of one image, and save what was done on it as another."""
    with _running(backend, origin, _HASTE[backend]) as (url, directory):
        yield url
        _save(backend, directory, url, image)


@contextlib.contextmanager
def fresh_copy(backend: str, image: pathlib.Path) -> Iterator[sa.URL]:
    """Run a durable server on a copy, with all of its data in memory."""
    with _running(backend, image, []) as (url, _):
        with connected(url) as connection:
            (_warm_mariadb if backend == "mysql" else _warm_postgresql)(connection)
        yield url


@contextlib.contextmanager
def connected(url: sa.URL) -> Iterator[sa.Connection]:
    engine = sa.create_engine(url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        yield connection


def create_database(url: sa.URL, name: str) -> None:
    with connected(url) as connection:
        # As OpenStack's installation guides have it.
        charset = " CHARACTER SET utf8" if connection.dialect.name == "mysql" else ""
        connection.exec_driver_sql(f"CREATE DATABASE {name}{charset}")


def as_text(url: sa.URL) -> str:
    return url.render_as_string(hide_password=False)


@contextlib.contextmanager
def _running(
    backend: str, image: pathlib.Path, options: list[str]
) -> Iterator[tuple[sa.URL, pathlib.Path]]:
    port = servers._free_port()
    url = sa.make_url((image / "url").read_text()).set(port=port, database=DATABASE)
    with servers._Workplace("mysql" if backend == "mysql" else "postgres") as place:
        data = place.path / "data"
        shutil.copytree(image / "data", data)
        for path in [data, *data.rglob("*")]:
            place._hand_over(path)
        if not options:
            # Or the copy would be written out during the race.
            os.sync()
        if backend == "mysql":
            command = [
                servers._program("mariadbd"),
                "--no-defaults",
                f"--datadir={data}",
                f"--bind-address={_HOST}",
                f"--port={port}",
                f"--socket={place.path / 'socket'}",
                f"--pid-file={place.path / 'pid'}",
                "--skip-name-resolve",
                "--character-set-server=utf8mb4",
            ]
            ready, stop = (lambda: servers._greets(port)), signal.SIGKILL
        else:
            command = [
                servers._program("postgres"),
                *("-D", str(data)),
                f"--listen_addresses={_HOST}",
                f"--port={port}",
                "--unix_socket_directories=",
            ]
            ready, stop = (lambda: servers._says_ready(data)), signal.SIGQUIT
        with place.serve([*command, *_OPTIONS[backend], *options], ready, stop):
            yield url, place.path


def _save(
    backend: str, directory: pathlib.Path, url: sa.URL, image: pathlib.Path
) -> None:
    # Each server removes this file as the last step of a clean stop.
    pid_file = directory / ("pid" if backend == "mysql" else "data/postmaster.pid")
    stop = signal.SIGTERM if backend == "mysql" else signal.SIGINT
    os.kill(int(pid_file.read_text().split()[0]), stop)
    while pid_file.exists():
        time.sleep(0.05)
    image.mkdir(mode=0o700, parents=True)
    shutil.move(directory / "data", image / "data")
    (image / "url").write_text(as_text(url))


def _warm_mariadb(connection: sa.Connection) -> None:
    # The server reloads the pages that it held when the image was saved.
    status = sa.text("SHOW STATUS LIKE 'Innodb_buffer_pool_load_status'")
    deadline = time.monotonic() + _WARMING_SECONDS
    while "completed" not in (state := connection.execute(status).one()[1]):
        if time.monotonic() > deadline:
            raise servers.Unavailable(f"MariaDB did not load its buffer pool: {state}")
        time.sleep(0.05)
    for name in sa.inspect(connection).get_table_names():
        connection.execute(sa.select(1).select_from(sa.table(name)).limit(1))


def _warm_postgresql(connection: sa.Connection) -> None:
    connection.exec_driver_sql("CREATE EXTENSION IF NOT EXISTS pg_prewarm")
    connection.exec_driver_sql(
        "SELECT pg_prewarm(oid) FROM pg_class"
        " WHERE relkind IN ('r', 'i') AND relnamespace = 'public'::regnamespace"
    )
