"""Spares calls that come in quick succession from each reflecting the schema."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db.conditions import Rules
from purge.db.connection.session import Session
from purge.db.engine.hooks import DeleteHook
from purge.db.engine.runner import Variation
from purge.report import Report
from purge.schema.tables import Schema

#: A run that lasts this long works from a schema as old.
LIFE_SECONDS = 10

_MOST_STATEMENTS = 500
_VERSION_TABLE = "alembic_version"


class _Migrated(Exception):
    """The schema that a run began with is out of date. It has touched nothing."""


@dataclasses.dataclass
class _Reading:
    schema: Schema
    when: float
    revisions: set[Any] | None = None


class RecentSchema:
    def __init__(self) -> None:
        self._last: _Reading | None = None
        self._statements: Any = sa.util.LRUCache(_MOST_STATEMENTS)

    def caching(self, engine: sa.Engine) -> sa.Engine:
        """Return the engine, with compiled statements that go when their schema does.

        In the engine's own cache they would keep hundreds of old schemas alive.
        """
        return engine.execution_options(compiled_cache=self._statements)

    def run(self, job: Callable[[Variation], Report]) -> Report:
        """Run a job with the variation that supplies its schema."""
        last = self._last
        if last and time.monotonic() - last.when < LIFE_SECONDS:
            with contextlib.suppress(_Migrated):
                return job(_Supplying(last))
        self._statements.clear()
        fresh = _Supplying(None)
        try:
            return job(fresh)
        finally:
            self._last = fresh.verified


class _Supplying(Variation):
    def __init__(self, reading: _Reading | None) -> None:
        self._reading = reading
        self.verified: _Reading | None = None

    def schema(self, read: Callable[[], Schema]) -> Schema:
        if self._reading is None:
            self._reading = _Reading(when=time.monotonic(), schema=read())
        return self._reading.schema

    @contextlib.contextmanager
    def sinks(
        self, session: Session, rules: Rules, report: Report
    ) -> Iterator[Sequence[DeleteHook]]:
        # A migration may add a key that cascades to rows which must stay.
        assert self._reading is not None
        table = self._reading.schema.get(_VERSION_TABLE)
        revisions = set(session.rows(table.sql.select())) if table else set()
        if self._reading.revisions not in (None, revisions):
            raise _Migrated
        self._reading.revisions = revisions
        self.verified = self._reading
        yield ()
