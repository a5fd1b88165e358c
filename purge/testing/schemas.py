"""Scratch databases with a project's schema, each migrated once in a process."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import sqlalchemy as sa

from purge.testing import databases, snapshots
from purge.testing.migrations import MigrationFailed

Migrate = Callable[[sa.Engine], None]


class MigratedSchema(databases.SharedResource):
    def __init__(self, backend: str, migrate: Migrate) -> None:
        super().__init__()
        self.resources = [("database", databases.DatabaseResource(backend))]
        self._migrate = migrate

    def make(self, dependency_resources: dict[str, Any]) -> "_Migrated":
        migrated = _Migrated()
        try:
            with dependency_resources["database"].engine() as engine:
                self._migrate(engine)
        except MigrationFailed as error:
            # Kept for the next test, which would only fail in the same way.
            migrated.failure = str(error)
        return migrated

    @contextlib.contextmanager
    def engine(self) -> Iterator[sa.Engine]:
        """Give an engine for reading."""
        migrated = self.get()
        if migrated.failure:
            raise MigrationFailed(migrated.failure)
        with migrated.database.engine() as engine:
            yield engine

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[sa.Engine]:
        """Give an engine, and afterwards put the rows back as they were."""
        with self.engine() as engine, snapshots.rows_restored(engine):
            yield engine


class _Migrated:
    #: Set by testresources.
    database: databases.ScratchDatabase
    failure: str | None = None


_SCHEMAS: dict[Hashable, MigratedSchema] = {}


def shared(source: Hashable, backend: str, migrate: Migrate) -> MigratedSchema:
    """Return the one schema of all the tests whose migrations have this source."""
    return _SCHEMAS.setdefault((source, backend), MigratedSchema(backend, migrate))
