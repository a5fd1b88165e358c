"""A project under test: its profile, its migrations, and what came of trying them."""

import dataclasses
import functools
import os
import pathlib
from collections.abc import Callable, Hashable, Sequence

import sqlalchemy as sa

from purge import checker
from purge.checker.findings import Rule
from purge.exception import InvalidInput, PurgeError
from purge.profiles import loading
from purge.profiles.definition import Profile
from purge.schema.graph import Graph
from purge.testing import databases, migrations, rows, schemas, snapshots
from purge.testing.blanks import Overrides
from purge.testing.origins import Origins, describe
from purge.testing.trial import run_trial
from purge.testing.verification import Discrepancy

_ROWS_PER_TABLE = 20
_ROWS_AT_EACH_REVISION = 6
_UNLISTED = "neither listed nor exempt; if it was dropped since, set SPANS_RELEASES too"


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the mixin's attributes, or pytest's options, say."""

    profile: loading.ProfileSource | None
    alembic_config: str | os.PathLike[str] | None
    db_sync: Callable[[sa.Engine], object] | None = None
    backends: Sequence[str] = databases.BACKENDS
    fail_on_warnings: bool = False
    row_overrides: Overrides | None = None
    #: Where a relative path is looked for, after the working directory.
    roots: Sequence[pathlib.Path] = ()

    def locate(self, name: str | os.PathLike[str]) -> pathlib.Path:
        places = [root / name for root in (pathlib.Path.cwd(), *self.roots)]
        return next((place for place in places if place.exists()), places[0]).resolve()


class Project:
    """Does each costly thing once, since a failure looks at the other backends too."""

    def __init__(self, settings: Settings) -> None:
        """Raise InvalidInput for a bad setting, before any database is needed."""
        if settings.alembic_config is None and settings.db_sync is None:
            raise InvalidInput(
                "the harness has no migrations to run; set alembic_config, or define"
                " db_sync(self, engine)"
            )
        self.settings = settings
        #: The mixin binds it anew for each test, whose set-up it may need.
        self.db_sync = settings.db_sync
        self.alembic = None
        if settings.alembic_config is not None:
            self.alembic = migrations.Alembic(settings.locate(settings.alembic_config))
        source = settings.profile
        if isinstance(source, str | os.PathLike) and str(source).endswith(".py"):
            source = settings.locate(source)
        self._profile = None if source is None else loading.load_profile(source)

        self.graph = functools.cache(self._graph)
        self.purge_faults = functools.cache(self._purge_faults)
        self.history_faults = functools.cache(self._history_faults)
        self.origins = functools.cache(self._origins)

    @property
    def profile(self) -> Profile:
        if self._profile is None:
            raise InvalidInput(
                "the harness has no profile; set profile, or give --purge-profile"
            )
        return self._profile

    @property
    def has_profile(self) -> bool:
        return self._profile is not None

    def schema(self, backend: str) -> schemas.MigratedSchema:
        source: Hashable = self
        if self.alembic and self.db_sync is None:
            source = self.alembic.path
        return schemas.shared(source, backend, self._migrate)

    def _try_purging(
        self, engine: sa.Engine, *, rows_per_table: int, must_purge: bool
    ) -> list[Discrepancy]:
        """Fill and purge a database, and return whatever went wrong."""
        try:
            trial = run_trial(
                engine,
                self.profile,
                rows_per_table=rows_per_table,
                overrides=self.settings.row_overrides,
            )
        except PurgeError as error:
            return [Discrepancy("purge-failed", None, str(error))]
        if must_purge and not trial.faults and not any(trial.purged.values()):
            detail = "no row could go; list a table that has deleted and deleted_at"
            return [Discrepancy("nothing-purged", None, detail)]
        return trial.faults

    def _migrate(self, engine: sa.Engine) -> None:
        if self.db_sync is not None:
            migrations.run_hook(self.db_sync, engine)
        elif self.alembic is not None:
            self.alembic.upgrade(engine)

    def _graph(self, backend: str) -> Graph:
        with self.schema(backend).engine() as engine:
            return checker.read_graph(engine, self._profile)

    def _purge_faults(self, backend: str) -> list[Discrepancy]:
        self.graph(backend)  # A profile that does not fit needs no rows to show it.
        with self.schema(backend).borrowed() as engine:
            return self._try_purging(
                engine, rows_per_table=_ROWS_PER_TABLE, must_purge=True
            )

    def _history_faults(self, backend: str) -> dict[Discrepancy, list[str]]:
        """Return each fault with the revisions at which it shows."""
        if self.alembic is None:
            raise InvalidInput("walking the revisions needs alembic_config; set it")
        self.graph(backend)  # Else a schema with no flag at all would pass.
        found: dict[Discrepancy, list[str]] = {}
        with databases.scratch_database(backend) as scratch, scratch.engine() as engine:
            for revision in self.alembic.walk(engine):
                for fault in self._faults_at_a_revision(engine):
                    found.setdefault(fault, []).append(describe(revision))
        return found

    def _faults_at_a_revision(self, engine: sa.Engine) -> list[Discrepancy]:
        graph = rows.read_graph(engine, self.profile)
        if not any(policy.has_mark for policy in graph.policies.values()):
            return []  # Nothing is soft-deleted yet.
        # No profile can mend an old schema, so the other rules are for the newest.
        unlisted = [
            Discrepancy(found.rule, found.table, _UNLISTED)
            for found in checker.check(graph).errors
            if found.rule is Rule.UNLISTED_TABLE
        ]
        with snapshots.rows_restored(engine):
            return unlisted + self._try_purging(
                engine, rows_per_table=_ROWS_AT_EACH_REVISION, must_purge=False
            )

    def _origins(self, backend: str) -> Origins | None:
        if self.alembic is None:
            return None
        try:
            return Origins(self.alembic, backend, self.profile)
        except PurgeError:
            # With db_sync, alembic alone may not do. The fault matters more.
            return None
