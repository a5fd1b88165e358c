"""Runs a project's migrations, on a scratch database and on no other."""

import contextlib
import functools
import pathlib
import re
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import sqlalchemy as sa
from alembic import config, script
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationStep
from oslo_db import exception as db_exception

from purge.db.connection import faults
from purge.exception import InvalidInput, PurgeError
from purge.testing import revisions

_CREATE_SCHEMA = re.compile(r"^\s*CREATE\s+SCHEMA\s+(?!\s*IF\s)", re.IGNORECASE)


class MigrationFailed(PurgeError):
    """The project's own migrations failed."""


class _OtherDatabase(BaseException):
    """Something reached for another database, and was stopped.

    Not an Exception, so that no retry loop in someone's env.py swallows it.
    """


@contextlib.contextmanager
def _confined_to(url: sa.URL) -> Iterator[None]:
    """Stop this thread's engines from opening or using any other database."""
    thread = threading.current_thread()

    def admit(*names: object) -> None:
        # A scratch database's name is random, and so identifies it.
        if threading.current_thread() is thread and url.database not in names:
            raise _OtherDatabase

    def connecting(dialect: Any, record: Any, args: Any, keywords: Any) -> None:
        admit(*args, *keywords.values())

    def executing(connection: sa.Connection, *details: Any) -> None:
        # A pooled connection may have been opened before we came.
        admit(connection.engine.url.database)

    listeners: dict[str, Any] = {
        "do_connect": connecting,
        "before_cursor_execute": executing,
    }
    with contextlib.ExitStack() as stack:
        for event, listener in listeners.items():
            sa.event.listen(sa.Engine, event, listener)
            stack.callback(sa.event.remove, sa.Engine, event, listener)
        yield


@contextlib.contextmanager
def schema_provided(engine: sa.Engine, schema: str | None) -> Iterator[None]:
    """Serve migrations that expect their PostgreSQL schema, and those that make it."""
    if schema is None or engine.name != "postgresql":
        yield
        return
    with engine.begin() as connection:
        connection.execute(sa.schema.CreateSchema(schema, if_not_exists=True))

    def tolerant(_: Any, __: Any, sql: str, parameters: Any, *___: Any) -> Any:
        return _CREATE_SCHEMA.sub("CREATE SCHEMA IF NOT EXISTS ", sql), parameters

    sa.event.listen(sa.Engine, "before_cursor_execute", tolerant, retval=True)
    try:
        yield
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", tolerant)


def run_hook(db_sync: Callable[[sa.Engine], object], engine: sa.Engine) -> None:
    """Have a project's own function make the schema."""
    with _supervised(engine):
        db_sync(engine)
    _require_tables(engine)


class Alembic:
    """The revisions that an alembic.ini, or a pyproject.toml, leads to."""

    def __init__(self, path: pathlib.Path) -> None:
        if not path.is_file():
            raise InvalidInput(
                f"there is no file {path}; give the path of the project's alembic.ini"
            )
        self.path = path
        self._use_env_py = True
        try:
            self._scripts = script.ScriptDirectory.from_config(self._settings())
        except Exception as error:
            raise InvalidInput(
                f"alembic cannot use {path} ({_one_line(error)}); give the path of"
                " the project's alembic.ini"
            ) from None

    @functools.cached_property
    def revisions(self) -> list[script.Script]:
        """Every revision of every branch, the oldest first."""
        try:
            found = revisions.in_release_order(self._scripts)
        except Exception as error:
            raise InvalidInput(
                f"the revisions in {self._scripts.dir} cannot be loaded"
                f" ({_one_line(error)}); see what 'alembic history' says"
            ) from None
        if not found:
            raise InvalidInput(
                f"{self._scripts.dir} has no revisions; check script_location and"
                f" version_locations in {self.path}"
            )
        return found

    def upgrade(self, engine: sa.Engine) -> None:
        """Bring an empty database to the head of every branch."""
        self._apply(engine, self.revisions)
        _require_tables(engine)

    def upgrade_in_steps(self, engine: sa.Engine) -> Iterator[script.Script]:
        """Upgrade an empty database step by step, and yield at each revision."""
        for revision in self.revisions:
            self._apply(engine, [revision])
            yield revision
        _require_tables(engine)

    def _apply(self, engine: sa.Engine, steps: list[script.Script]) -> None:
        settings = self._settings()
        url = engine.url.render_as_string(hide_password=False)
        settings.set_main_option("sqlalchemy.url", url.replace("%", "%%"))
        begun = False

        def plan(*_: Any) -> list[Any]:
            nonlocal begun
            begun = True
            known = self._scripts.revision_map
            return [MigrationStep.upgrade_from_script(known, it) for it in steps]

        with (
            _supervised(engine),
            _SharedConnection(engine) as connection,
            EnvironmentContext(
                settings, self._scripts, fn=plan, destination_rev=steps[-1].revision
            ) as environment,
        ):
            settings.attributes.update(connection=connection, configure_logger=False)
            try:
                if self._use_env_py:
                    self._scripts.run_env()
            except (_OtherDatabase, Exception) as error:
                if begun or not _wants_own_engine(error):
                    raise
                # It will not take our database, so the revisions run without it.
                self._use_env_py = False
            if not self._use_env_py:
                environment.configure(connection, transaction_per_migration=True)
                with environment.begin_transaction():
                    environment.run_migrations()
            connection.commit()

    def _settings(self) -> config.Config:
        ini, toml = self.path, self.path.with_name("pyproject.toml")
        if self.path.suffix == ".toml":
            ini, toml = self.path.with_name("alembic.ini"), self.path
        settings = config.Config(ini if ini.is_file() else None)
        location = settings.get_main_option("script_location")
        if location is None and toml.is_file():
            return config.Config(settings.config_file_name, toml_file=toml)
        # Alembic looks in the working directory, which tests are free to change.
        if location and (beside := ini.parent / location).is_dir():
            settings.set_main_option("script_location", str(beside).replace("%", "%%"))
        return settings


class _SharedConnection(sa.Connection):
    """Some env.py files expect a connection from their caller, and some an engine."""

    def connect(self) -> sa.Connection:
        return self.engine.connect()


def _require_tables(engine: sa.Engine) -> None:
    inspector = sa.inspect(engine)
    others = inspector.get_schema_names() if engine.name == "postgresql" else []
    schemas = {None, *others} - {"information_schema"}
    if not any(map(inspector.get_table_names, schemas)):
        raise MigrationFailed(
            f"the migrations made no table in the scratch {engine.name} database;"
            " have them use the engine that they are given, and commit"
        )


def _wants_own_engine(error: BaseException) -> bool:
    return isinstance(error, _OtherDatabase | db_exception.CantStartEngineError) or (
        isinstance(error, sa.exc.InvalidRequestError) and "async driver" in str(error)
    )


@contextlib.contextmanager
def _supervised(engine: sa.Engine) -> Iterator[None]:
    # No error is chained: a runner may print its frames' arguments, passwords too.
    try:
        # A stock env.py would turn off the loggers of every test that follows.
        with _confined_to(engine.url), mock.patch("logging.config.fileConfig"):
            yield
    except _OtherDatabase as error:
        raise MigrationFailed(
            f"the migrations reached for a database of their own{_place(error)}, and"
            " were stopped; have them use the engine or connection that they are given"
        ) from None
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {faults.cause(error, engine.url)}"
        raise MigrationFailed(
            f"the migrations failed on {engine.name}{_place(error)} ({cause}); mend"
            f" them, or leave {engine.name} out of the backends setting (with pytest's"
            " options, name the others with --purge-backend)"
        ) from None


def _place(error: BaseException) -> str:
    """Name the revision, or the line of env.py or db_sync, that was running."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        names, code = frame.f_globals, frame.f_code
        if "down_revision" in names and "revision" in names:
            return f" in revision {names['revision']} at {code.co_filename}:{line}"
        if code.co_filename.endswith("env.py") or code.co_name == "db_sync":
            place = f" at {code.co_filename}:{line}"
    return place


def _one_line(error: Exception) -> str:
    # Later lines quote the file, whose URL may have a password.
    return f"{type(error).__name__}: {str(error).strip()}".partition("\n")[0]
