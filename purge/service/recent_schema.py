"""Spares calls that come in quick succession from each reflecting the schema."""

import dataclasses
import time
from typing import Any

import sqlalchemy as sa

from purge.db.engine.run import Bookmark, Run
from purge.schema.tables import Schema

#: A run that lasts this long works from a schema that is as old.
LIFE_SECONDS = 10
_MOST_STATEMENTS = 500
_VERSION_TABLE = "alembic_version"


@dataclasses.dataclass
class _Reading:
    when: float
    schema: Schema
    revisions: set[Any]


class RecentSchema:
    def __init__(self) -> None:
        self._last: _Reading | None = None
        self._statements: Any = sa.util.LRUCache(_MOST_STATEMENTS)
        #: Where the last call for zones stopped. It lasts as long as the schema does.
        self.bookmark = Bookmark()

    def caching(self, engine: sa.Engine) -> sa.Engine:
        """Return the engine, with compiled statements that end with their schema.

        In the engine's own cache they would keep hundreds of old schemas alive.
        """
        return engine.execution_options(compiled_cache=self._statements)

    def read(self, run: Run) -> Schema:
        """Return the schema, which is read anew if it is old or has been migrated."""
        last, now = self._last, time.monotonic()
        # A migration may add a foreign key that cascades to rows which must stay.
        is_recent = last is not None and now - last.when < LIFE_SECONDS
        if last and is_recent and _revisions(run, last.schema) == last.revisions:
            return last.schema
        self._last, self.bookmark = None, Bookmark()
        self._statements.clear()
        schema = run.session.read(run.dialect.read_schema)
        self._last = _Reading(now, schema, _revisions(run, schema))
        return schema


def _revisions(run: Run, schema: Schema) -> set[Any]:
    table = schema.get(_VERSION_TABLE)
    return set(run.session.rows(table.sql.select())) if table else set()
