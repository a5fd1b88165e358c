"""Measures what a race is run under, so that none of it is taken on trust."""

import pathlib
import statistics
import time

import sqlalchemy as sa

from tools.bench import images

_PINGS = 51


def round_trip_ms(url: sa.URL) -> float:
    """Return the median time that the server takes to answer a ping."""
    seconds = []
    with images.connected(url) as connection:
        driver = connection.connection.dbapi_connection
        for _ in range(_PINGS):
            started = time.perf_counter()
            connection.dialect.do_ping(driver)
            seconds.append(time.perf_counter() - started)
    return statistics.median(seconds) * 1000


def file_megabytes(connection: sa.Connection) -> float:
    """Return the size of the database's files, without the server's logs."""
    if connection.dialect.name == "postgresql":
        return _number(connection, "SELECT pg_database_size(current_database())") / 1e6
    folder = pathlib.Path(connection.scalar(sa.text("SELECT @@datadir")))
    return sum(it.stat().st_size for it in (folder / images.DATABASE).iterdir()) / 1e6


def data_bytes(connection: sa.Connection, table: str) -> int:
    """Return the size of a table with its indexes. On MySQL, analyze it first."""
    if connection.dialect.name == "postgresql":
        return _number(connection, f"SELECT pg_total_relation_size('{table}')")
    return _number(
        connection,
        "SELECT data_length + index_length FROM information_schema.tables"
        f" WHERE table_schema = database() AND table_name = '{table}'",
    )


def buffer_pool_bytes(connection: sa.Connection) -> int:
    if connection.dialect.name == "postgresql":
        query = "SELECT pg_size_bytes(current_setting('shared_buffers'))"
        return _number(connection, query)
    return _number(connection, "SELECT @@innodb_buffer_pool_size")


def _number(connection: sa.Connection, query: str) -> int:
    return int(connection.exec_driver_sql(query).scalar_one())
