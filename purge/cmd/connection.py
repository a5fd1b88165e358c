"""From the command line and the configuration to an engine that works."""

import contextlib
import importlib
import os
import threading
from collections.abc import Iterator

import sqlalchemy as sa

from purge.cmd import start_up
from purge.cmd.config import Configuration
from purge.db import dialects, faults, urls
from purge.db.urls import parse_url
from purge.exception import DatabaseError, InvalidInput

# Designate's own section first: its [database] may be left over from a template.
_OPTIONS = [
    ("storage:sqlalchemy", "connection"),
    ("database", "connection"),
    ("database", "sql_connection"),
    ("default", "sql_connection"),
    ("sql", "connection"),
]


def find_url(given: str | None, configuration: Configuration) -> sa.URL:
    """Return the URL from ``--connection``, else the environment, else the files."""
    if given is not None:
        return parse_url(given)
    text, section = os.environ.get("OS_DATABASE__CONNECTION"), "database"
    for place, name in () if text else _OPTIONS:
        if text := configuration.get(place, name):
            section = place
            break
    if not text:
        files = ", ".join(configuration.files)
        raise InvalidInput(
            f"there is no [database] connection in {files}; name the service's own"
            " configuration file, or give --connection"
            if files
            else "no database is named; give --config-file, --connection or"
            " OS_DATABASE__CONNECTION"
        )
    return _with_parameters(text, section, configuration)


def find_api_url(configuration: Configuration) -> sa.URL | None:
    """Return the URL of Nova's API database, or None if none is configured."""
    text = os.environ.get("OS_API_DATABASE__CONNECTION")
    text = text or configuration.get("api_database", "connection")
    return _with_parameters(text, "api_database", configuration) if text else None


def cell_url(text: str, configuration: Configuration) -> sa.URL:
    """Return a cell's URL, to which Nova adds the parameters of ``[database]``.

    :param text: the URL that the API database lists, with any template filled in
    """
    return _with_parameters(text, "database", configuration)


def _with_parameters(text: str, section: str, configuration: Configuration) -> sa.URL:
    parameters = configuration.get(section, "connection_parameters") or ""
    return parse_url(text).update_query_string(parameters)


@contextlib.contextmanager
def opened(url: sa.URL, connections: int = 1) -> Iterator[sa.Engine]:
    """Yield an engine that has been seen to connect."""
    engine = urls.create_engine(url, connections)
    try:
        _try_connecting(engine, dialects.for_url(url))
        start_up.finish()
        yield engine
    finally:
        engine.dispose()


def _try_connecting(engine: sa.Engine, dialect: dialects.Dialect) -> None:
    errors: list[Exception] = []

    def connect() -> None:
        try:
            engine.connect().close()
        except Exception as error:
            errors.append(error)

    # A driver's own timeout does not cover a slow name server, or a port that
    # accepts and then says nothing.
    attempt = threading.Thread(target=connect, daemon=True)
    attempt.start()
    # Most commands need the engine next, and a driver takes a while to set up TLS.
    importlib.import_module("purge.db.jobs")
    attempt.join(urls.CONNECT_SECONDS + 1)
    if attempt.is_alive():
        raise DatabaseError(
            f"the server gave no answer in {urls.CONNECT_SECONDS} seconds; check"
            " the host and port, and that it is the kind of database that the URL"
            " names"
        )
    for error in errors:
        if isinstance(error, faults.ERRORS):
            raise faults.explain_connecting(error, dialect, engine.url) from error
        raise urls.refused_option(error, engine.url) from error
