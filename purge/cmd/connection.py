"""From the command line and the configuration to an engine that works."""

import contextlib
import os
import threading
from collections.abc import Iterator

import sqlalchemy as sa
from oslo_db.sqlalchemy import engines

from purge.cmd.config import Configuration
from purge.db import dialects, faults
from purge.exception import DatabaseError, InvalidInput

#: Short, since a person may be waiting on a mistyped URL.
_CONNECT_SECONDS = 5
_EXAMPLE = "mysql+pymysql://user:password@host/database"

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
    parameters = configuration.get(section, "connection_parameters") or ""
    return parse_url(text).update_query_string(parameters)


def parse_url(text: str) -> sa.URL:
    # No message quotes the text: in a URL that is wrong, any part may be the password.
    address = text.partition("://")[2]
    if not text.startswith("sqlite") and address.partition(":")[2].count("@") > 1:
        raise InvalidInput(
            "the connection URL has more than one @; in a password, write it as %40"
        )
    try:
        return sa.make_url(text.strip())
    except (sa.exc.ArgumentError, ValueError):
        raise InvalidInput(
            f"the connection URL is not valid; write it as {_EXAMPLE}"
        ) from None


@contextlib.contextmanager
def opened(url: sa.URL, connections: int = 1) -> Iterator[sa.Engine]:
    """Yield an oslo.db engine that has been seen to connect."""
    dialect = dialects.for_url(url)
    dialect.verify_exists(url)
    try:
        engine: sa.Engine = engines.create_engine(
            dialect.prepare_url(url, _CONNECT_SECONDS).render_as_string(False),
            mysql_sql_mode="TRADITIONAL",
            max_pool_size=connections,
            max_retries=0,
        )
    except ImportError as error:
        module = (error.name or url.get_driver_name()).partition(".")[0]
        package = dialect.driver_packages.get(module, module)
        raise InvalidInput(
            f"the driver for {url.drivername}:// is not installed; run: pip install"
            f" {package}"
        ) from None
    except sa.exc.NoSuchModuleError:
        raise InvalidInput(
            f"there is no driver {url.drivername!r}; write the URL as {_EXAMPLE}"
        ) from None
    except (sa.exc.ArgumentError, TypeError, ValueError, OSError) as error:
        raise _refused_option(error, url) from None
    try:
        _try_connecting(engine, dialect)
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
    attempt.join(_CONNECT_SECONDS + 1)
    if attempt.is_alive():
        raise DatabaseError(
            f"the server gave no answer in {_CONNECT_SECONDS} seconds; check the host"
            " and port, and that it is the kind of database that the URL names"
        )
    for error in errors:
        if isinstance(error, faults.ERRORS):
            raise faults.explain_connecting(error, dialect, engine.url) from error
        raise _refused_option(error, engine.url) from error


def _refused_option(error: Exception, url: sa.URL) -> InvalidInput:
    return InvalidInput(
        f"the driver refuses the URL ({faults.cause(error, url)}); correct it"
    )
