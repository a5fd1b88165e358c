"""Scratch databases, on the servers that OS_TEST_DBAPI_ADMIN_CONNECTION names."""

import abc
import atexit
import contextlib
import functools
import os
import secrets
import shutil
import tempfile
import unittest
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
import testresources
from oslo_db import exception as db_exception
from oslo_db.sqlalchemy import engines

from purge.db import dialects
from purge.exception import InvalidInput

BACKENDS = ("sqlite", "mysql", "postgresql")

_SERVERS = "OS_TEST_DBAPI_ADMIN_CONNECTION"
_REQUIRED = "PURGE_REQUIRED_BACKENDS"
# Read now: oslotest gives each test a temporary folder that ends with the test.
_TEMPORARY = tempfile.gettempdir()


class ScratchDatabase(abc.ABC):
    """A database that exists for tests alone."""

    def __init__(self, backend: str, url: sa.URL) -> None:
        self.backend = backend
        #: With its password, for a subprocess or a second engine.
        self.url = url.render_as_string(hide_password=False)

    @contextlib.contextmanager
    def engine(self, schema: str | None = None) -> Iterator[sa.Engine]:
        """Give an engine as oslo.db would set it up for a service.

        :param schema: On PostgreSQL, its default schema.
        """
        url = sa.make_url(self.url)
        if schema is not None and self.backend == "postgresql":
            url = dialects.for_url(url).in_schema(url, schema)
        engine = engines.create_engine(
            url.render_as_string(hide_password=False),
            mysql_sql_mode="TRADITIONAL",
            sqlite_synchronous=False,
            max_retries=0,
        )
        try:
            yield engine
        finally:
            engine.dispose()

    @abc.abstractmethod
    def empty(self) -> None:
        """Remove every object, whatever connections a test has left open."""

    @abc.abstractmethod
    def drop(self) -> None:
        """Remove the database."""


class _SQLiteFile(ScratchDatabase):
    # oslo.db's are in memory, out of a second connection's reach.

    def __init__(self) -> None:
        self._directory = tempfile.mkdtemp(prefix="purge-test-", dir=_TEMPORARY)
        self._path = os.path.join(self._directory, "scratch.db")
        super().__init__("sqlite", sa.URL.create("sqlite", database=self._path))
        self.empty()

    def empty(self) -> None:
        for name in os.listdir(self._directory):
            os.remove(os.path.join(self._directory, name))
        open(self._path, "xb").close()

    def drop(self) -> None:
        shutil.rmtree(self._directory)


class _ServerDatabase(ScratchDatabase):
    def __init__(self, backend: str) -> None:
        self._server = _server(backend)
        # Not oslo.db's names, which repeat once a test has seeded ``random``.
        self._name = f"purge_test_{secrets.token_hex(6)}"
        super().__init__(backend, self._server.provisioned_database_url(self._name))
        self._server.create_named_database(self._name)

    def drop(self) -> None:
        self._server.drop_named_database(self._name)


class _MySQLDatabase(_ServerDatabase):
    _USERS = sa.text("SELECT id FROM information_schema.processlist WHERE db = :name")

    def empty(self) -> None:
        self.drop()
        self._server.create_named_database(self._name)

    def drop(self) -> None:
        # A transaction left open would make the drop wait for ever.
        with self._server.engine.connect() as admin:
            for user in admin.scalars(self._USERS, {"name": self._name}).all():
                with contextlib.suppress(sa.exc.OperationalError):  # Gone meanwhile.
                    admin.exec_driver_sql(f"KILL {user:d}")
        super().drop()


class _PostgreSQLDatabase(_ServerDatabase):
    _DISCONNECT = sa.text(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
        " WHERE datname = current_database() AND pid != pg_backend_pid()"
        " AND pg_has_role(usesysid, 'USAGE')"
    )

    def empty(self) -> None:
        # Much quicker than making the database anew, which forces a checkpoint.
        with self.engine() as engine, engine.begin() as connection:
            connection.exec_driver_sql("SET LOCAL synchronous_commit = off")
            connection.execute(self._DISCONNECT)
            for name in sa.inspect(connection).get_schema_names():
                if name != "information_schema":
                    connection.execute(sa.schema.DropSchema(name, cascade=True))
            connection.exec_driver_sql("CREATE SCHEMA public")
            connection.exec_driver_sql("GRANT USAGE ON SCHEMA public TO PUBLIC")


class SharedResource(testresources.TestResourceManager):  # type: ignore[misc]
    """A resource that is made once in each process, whatever runs the tests.

    testresources keeps a resource between tests only inside its own suite class,
    which pytest and plain unittest discovery never use.
    """

    def get(self) -> Any:
        return self._held

    @functools.cached_property
    def _held(self) -> Any:
        resource = self.getResource()
        atexit.register(self.finishedWith, resource)
        return resource


class DatabaseResource(SharedResource):
    """An empty scratch database."""

    def __init__(self, backend: str) -> None:
        super().__init__()
        self._backend = backend

    def make(self, dependency_resources: dict[str, Any]) -> ScratchDatabase:
        return _create(self._backend)

    def clean(self, resource: ScratchDatabase) -> None:
        resource.drop()


@contextlib.contextmanager
def scratch_database(backend: str) -> Iterator[ScratchDatabase]:
    """Give a new, empty database, and drop it afterwards."""
    database = _create(backend)
    try:
        yield database
    finally:
        database.drop()


def absence(backend: str) -> str | None:
    """Return why a backend cannot be had, or None if it can."""
    if backend == "sqlite":
        return None
    try:
        _server(backend)
    except db_exception.BackendNotAvailable as error:
        cause = str(error).rpartition(": ")[2]
        return {
            "No such backend": f"{_SERVERS} has no {backend} URL",
            "No DBAPI installed": f"the driver of its URL in {_SERVERS} is missing",
        }.get(cause, f"no server answers; put an admin URL for one in {_SERVERS}")
    return None


def require(backend: str) -> None:
    """Skip the running test if a backend is missing, or fail it if it is required."""
    required = {name.strip() for name in os.environ.get(_REQUIRED, "").split(",")}
    for name in sorted({backend, *required} - {"", *BACKENDS}):
        where = f" in {_REQUIRED}" if name in required else ""
        raise InvalidInput(
            f"there is no backend {name!r}{where}; choose from {', '.join(BACKENDS)}"
        )
    reason = absence(backend)
    if reason is None:
        return
    if backend in required:
        raise AssertionError(f"{_REQUIRED} requires {backend}, but {reason}")
    raise unittest.SkipTest(f"{backend} is not available: {reason}")


def _create(backend: str) -> ScratchDatabase:
    if backend == "sqlite":
        return _SQLiteFile()
    if backend == "mysql":
        return _MySQLDatabase(backend)
    return _PostgreSQLDatabase(backend)


def _server(backend: str) -> Any:
    try:
        # oslo.db parses the variable on import, and its error may quote a password.
        from oslo_db.sqlalchemy import provision
    except (sa.exc.ArgumentError, NotImplementedError, ValueError):
        raise InvalidInput(
            f"{_SERVERS} cannot be read; give mysql+pymysql://, postgresql:// or"
            " sqlite:// URLs with one ';' between them"
        ) from None
    return provision.Backend.backend_for_database_type(backend)
