"""Servers that start from a copy of a stopped server's data folder: an image.

Each contender gets a server of its own, so none inherits another's dirty pages,
undo log or dead rows.
"""

import contextlib
import os
import pathlib
import shutil
import time
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from tools import servers

ORACLE = "oracle-mysql"
BACKENDS = {"mysql": "MariaDB", "postgresql": "PostgreSQL", ORACLE: "MySQL"}
DATABASE = "bench"

_STARTERS = {
    "mysql": servers.mariadb,
    "postgresql": servers.postgresql,
    ORACLE: servers.mysql,
}
_INNODB = ["--innodb-buffer-pool-size=2G", "--innodb-buffer-pool-dump-pct=100"]
_OPTIONS = {"mysql": _INNODB, "postgresql": ["--shared_buffers=2GB"], ORACLE: _INNODB}
# Only while an image is built. A clean stop writes everything out all the same.
_INNODB_HASTE = [
    "--innodb-flush-log-at-trx-commit=0",
    "--innodb-doublewrite=0",
    "--innodb-fast-shutdown=0",
    "--innodb-sort-buffer-size=64M",
]
_HASTE = {
    "mysql": [*_INNODB_HASTE, "--debug-no-sync"],
    "postgresql": ["--fsync=off", "--full_page_writes=off", "--max_wal_size=256MB"],
    ORACLE: [*_INNODB_HASTE, "--skip-log-bin"],
}
_PID_FILES = ("pid", "data/postmaster.pid")
_WARMING_SECONDS = 300


def obstacle(backend: str) -> str | None:
    if backend == ORACLE and not os.environ.get(servers.MYSQLD):
        return f"set {servers.MYSQLD} to the path of MySQL's mysqld"
    return None


@contextlib.contextmanager
def making(
    backend: str, image: pathlib.Path, origin: pathlib.Path | None = None
) -> Iterator[sa.URL]:
    """Run an empty server or a copy of an image, and save it afterwards as another."""
    with _start(backend, origin, _HASTE[backend]) as server:
        url = sa.make_url(server.url)
        if origin is None:
            create_database(url, DATABASE)
        yield url.set(database=DATABASE)
        server.stop()
        if any((server.directory / it).exists() for it in _PID_FILES):
            raise servers.Unavailable(f"{BACKENDS[backend]} did not stop cleanly")
        image.mkdir(mode=0o700)
        shutil.move(server.directory / "data", image / "data")
        (image / "url").write_text(server.url)


@contextlib.contextmanager
def fresh_copy(
    backend: str, image: pathlib.Path, options: Sequence[str] = ()
) -> Iterator[sa.URL]:
    """Run a durable server on a copy, with as much of its data in memory as fits."""
    with _start(backend, image, [*options]) as server:
        url = sa.make_url(server.url).set(database=DATABASE)
        try:
            warm = _warm_postgresql if backend == "postgresql" else _warm_innodb
            with connected(url) as connection:
                warm(connection)
            # Or the copy would be written out during the race.
            os.sync()
            yield url
        finally:
            server.kill()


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


def _start(
    backend: str, image: pathlib.Path | None, options: list[str]
) -> contextlib.AbstractContextManager[servers.Server]:
    start = _STARTERS[backend]
    options = _OPTIONS[backend] + options
    if image is None:
        return start(options)
    password = sa.make_url((image / "url").read_text()).password
    return start(options, origin=image / "data", password=password)


def _warm_innodb(connection: sa.Connection) -> None:
    # The server reloads the pages that it held when the image was saved.
    status = sa.text("SHOW STATUS LIKE 'Innodb_buffer_pool_load_status'")
    deadline = time.monotonic() + _WARMING_SECONDS
    while "completed" not in (state := connection.execute(status).one()[1]):
        if time.monotonic() > deadline:
            raise servers.Unavailable(f"InnoDB did not load its buffer pool: {state}")
        time.sleep(0.05)
    for name in sa.inspect(connection).get_table_names():
        connection.execute(sa.select(1).select_from(sa.table(name)).limit(1))


def _warm_postgresql(connection: sa.Connection) -> None:
    connection.exec_driver_sql("CREATE EXTENSION IF NOT EXISTS pg_prewarm")
    connection.exec_driver_sql(
        "SELECT pg_prewarm(oid) FROM pg_class"
        " WHERE relkind IN ('r', 'i') AND relnamespace = 'public'::regnamespace"
    )
