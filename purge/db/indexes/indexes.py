"""Lists, builds and drops the indexes that a purge needs.

See ``docs/operators/indexes.md``.
"""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

import sqlalchemy as sa

from purge.db import dialects, opening
from purge.db.connection import faults
from purge.db.connection.session import Session
from purge.db.dialects import indexing
from purge.db.indexes import building
from purge.profiles.loading import ProfileSource, load_profile
from purge.schema import discovery
from purge.schema import missing_indexes as needs
from purge.schema.graph import Link
from purge.schema.tables import Columns, Table

LOG = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class IndexChange:
    """One index to build or to drop."""

    name: str
    table: str
    columns: Columns
    #: The links that need it. Empty for a drop.
    links: tuple[str, ...]
    #: Whether an earlier build failed, and left an invalid index of this name.
    half_built: bool
    statements: tuple[str, ...]


_Step = tuple[building.Change, IndexChange]


def missing_indexes(
    context: Any,
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    shadows: bool = False,
) -> list[IndexChange]:
    """Return the indexes that a purge needs and the schema lacks. It only reads."""
    steps = _Catalogue(context, engine).to_create(profile, shadows)
    return [described for _, described in steps]


def create_indexes(
    context: Any,
    *,
    engine: sa.Engine | None = None,
    profile: ProfileSource | None = None,
    shadows: bool = False,
    should_stop: Callable[[], bool] | None = None,
    on_done: Callable[[IndexChange], None] | None = None,
) -> list[IndexChange]:
    """Build the missing indexes while the service runs, and return those built."""
    catalogue = _Catalogue(context, opening.engine_for(context, engine))
    steps = catalogue.to_create(profile, shadows)
    return _take(catalogue.engine, steps, should_stop, on_done)


def drop_indexes(
    context: Any,
    *,
    engine: sa.Engine | None = None,
    should_stop: Callable[[], bool] | None = None,
    on_done: Callable[[IndexChange], None] | None = None,
) -> list[IndexChange]:
    """Drop the indexes that ``create_indexes`` built, and no other."""
    catalogue = _Catalogue(context, opening.engine_for(context, engine))
    return _take(catalogue.engine, catalogue.to_drop(), should_stop, on_done)


class _Catalogue:
    """A database's indexes: those that work, and those that were left half built."""

    def __init__(self, context: Any, engine: sa.Engine | None) -> None:
        opening.require_admin(context)
        self.engine = engine or opening.global_engine()
        dialect = dialects.for_url(self.engine.url)
        self._indexer = indexing.indexer_for(self.engine.url)
        with Session(self.engine, dialect) as session:
            schema = session.read(dialect.read_schema)
            self._broken = session.read(self._indexer.half_built)
        self._schema = building.without(schema, self._is_broken)

    def to_create(self, profile: ProfileSource | None, shadows: bool) -> list[_Step]:
        chosen = None if profile is None else load_profile(profile)
        graph = discovery.graph_of(self._schema, chosen)
        return [
            self._step(need.table, need.columns, need.links)
            for need in needs.find(graph, shadows=shadows)
        ]

    def to_drop(self) -> list[_Step]:
        found = [(it.table, it.name, it.columns) for it in self._broken] + [
            (table.name, index.name or "", index.columns)
            for table in self._schema.values()
            for index in table.indexes
        ]
        return [
            self._step(self._schema[table], columns, links=())
            for table, name, columns in sorted(found)
            if table in self._schema
            and name == needs.own_name(self._schema[table].sql.name, columns)
        ]

    def _is_broken(self, table: Table, name: str, columns: Columns) -> bool:
        return indexing.HalfBuilt(table.name, name, columns) in self._broken

    def _step(self, table: Table, columns: Columns, links: Sequence[Link]) -> _Step:
        name = needs.own_name(table.sql.name, columns)
        change = building.Change(table, name, columns, wanted=bool(links))
        broken = self._is_broken(table, name, columns)
        statements = change.statements(
            self._indexer, exists=broken or not change.wanted, works=False
        )
        texts = tuple(indexing.as_text(it, self.engine) for it in statements)
        return change, IndexChange(
            name, table.name, columns, tuple(map(str, links)), broken, texts
        )


def _take(
    engine: sa.Engine,
    steps: list[_Step],
    should_stop: Callable[[], bool] | None,
    on_done: Callable[[IndexChange], None] | None,
) -> list[IndexChange]:
    done: list[IndexChange] = []
    refusals: list[building.Refused] = []
    for change, described in steps:
        if should_stop is not None and should_stop():
            break
        try:
            _apply(engine, change)
        except building.Refused as refusal:
            refusals.append(refusal)
            continue
        done.append(described)
        if on_done is not None:
            on_done(described)
    if refusals:
        for other in refusals[1:]:
            LOG.error("%s", other)
        raise refusals[0]
    return done


def _apply(engine: sa.Engine, change: building.Change) -> None:
    try:
        with engine.connect() as connection:
            building.apply(connection, change)
            connection.commit()
    except faults.ERRORS as error:
        raise faults.explain(error, dialects.for_url(engine.url), engine.url) from error
