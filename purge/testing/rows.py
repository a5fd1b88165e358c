"""Inserts valid rows into any schema, from reflection alone."""

import collections
import datetime
import random
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from purge.db import dialects
from purge.profiles import loading, recognition
from purge.profiles.definition import Profile
from purge.schema import derivation
from purge.schema.graph import Graph
from purge.schema.tables import Schema
from purge.testing import insertion, states
from purge.testing.blanks import Blanks, Overrides
from purge.testing.drafts import CannotMakeRow, Drafts, Row
from purge.testing.population import Population
from purge.testing.states import State
from purge.testing.values import checked_choices

__all__ = ["AGE_IN_DAYS", "CannotMakeRow", "RowFactory", "State", "read_graph"]

#: Unless told otherwise, "expired" and "recent" are meant for a purge at this age.
AGE_IN_DAYS = 30


def read_graph(engine: sa.Engine, profile: loading.ProfileSource | None) -> Graph:
    """Join the live schema and a profile; without one, the one a purge would use."""
    with engine.connect() as connection:
        schema = dialects.for_url(engine.url).read_schema(connection)
    return Graph(schema, _profile(schema, profile))


def _profile(schema: Schema, source: loading.ProfileSource | None) -> Profile:
    if source is not None:
        return loading.load_profile(source)
    return recognition.recognise(schema) or derivation.derive_profile(schema)


class RowFactory:
    """Makes up rows that satisfy NOT NULL, lengths, enums, unique and foreign keys.

    The schema is read once, so make the factory after the migrations have run.
    The links that ``profile`` declares are followed like foreign keys. For a
    column with a constraint that reflection cannot show, ``overrides`` gives a
    value, or a function of a serial number: ``{"ports": {"number": lambda n: n}}``.
    """

    def __init__(
        self,
        engine: sa.Engine,
        profile: loading.ProfileSource | None = None,
        *,
        age_in_days: float = AGE_IN_DAYS,
        overrides: Overrides | None = None,
    ) -> None:
        self._engine = engine
        self._graph = read_graph(engine, profile)
        self._age = datetime.timedelta(days=age_in_days)
        self._overrides = overrides or {}
        self._rng = random.Random(0)
        checks = sa.inspect(engine).get_multi_check_constraints()
        self._choices = {
            table: checked_choices(check["sqltext"] for check in found)
            for (_, table), found in checks.items()
        }

    def add(
        self,
        table: str,
        /,
        state: str = "live",
        columns: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> Row:
        """Insert and commit one row, and live parents where it needs and lacks them.

        ``state`` is "expired", "recent", "undated", "live" or "revived". Values
        come as keywords, or in ``columns`` for a name such as ``state``. Returns
        the row as it was stored.
        """
        given = {**(columns or {}), **values}
        self._validate(table, State(state), given)
        with self._engine.begin() as connection:
            drafts = self._drafts(connection, self._graph, self._rng, shuffled=False)
            row = drafts.add(table, State(state), given)
            insertion.insert_rows(connection, self._graph.tables, drafts.rows)
            return self._stored(connection, table, row)

    def fill(
        self,
        profile: loading.ProfileSource | None = None,
        *,
        seed: int = 0,
        rows_per_table: int = 20,
        tidy: bool = True,
    ) -> dict[str, int]:
        """Fill every table with rows in every state, and return how many each got.

        About ``rows_per_table`` are random and tangled. Unless ``tidy`` is false
        there are more: wholly expired families, and for each link and each state
        an expired parent with one child. The same seed gives the same rows,
        their dates counted back from now.
        """
        graph = self._graph
        if profile is not None:
            graph = Graph(graph.tables, loading.load_profile(profile))
        rng = random.Random(seed)
        with self._engine.begin() as connection:
            drafts = self._drafts(connection, graph, rng, shuffled=True)
            population = Population(graph, drafts, rng)
            if tidy:
                population.add_tidy_families()
                population.add_pairs()
            population.add_untidy_rows(rows_per_table)
            insertion.insert_rows(connection, graph.tables, drafts.rows)
        return dict(collections.Counter(table for table, _ in drafts.rows))

    def _validate(self, name: str, state: State, given: Mapping[str, Any]) -> None:
        table = self._graph.tables.get(name)
        if table is None:
            raise ValueError(f"there is no table {name!r}")
        for column in given:
            if column not in table.sql.c:
                raise ValueError(f"table {name} has no column {column!r}")
        possible = states.possible_states(self._graph.policies[name])
        if state not in possible:
            raise ValueError(
                f"a row of {name} cannot be {state}, only {' or '.join(possible)}"
            )

    def _drafts(
        self,
        connection: sa.Connection,
        graph: Graph,
        rng: random.Random,
        *,
        shuffled: bool,
    ) -> Drafts:
        seed = rng.getrandbits(64)
        blanks = Blanks(
            connection, graph, self._choices, self._overrides, seed, shuffled=shuffled
        )
        return Drafts(connection, graph, blanks, self._age, rng)

    def _stored(self, connection: sa.Connection, name: str, row: Row) -> Row:
        """Read a row back, for its defaults. One without a key cannot be found."""
        table = self._graph.tables[name]
        if table.key and all(column in row for column in table.key):
            matches = [table.sql.c[column] == row[column] for column in table.key]
            for stored in connection.execute(table.sql.select().where(*matches)):
                return dict(zip(table.sql.c.keys(), stored, strict=True))
        return {
            column.name: row.get(column.name)
            for column in table.sql.c
            if column.name in row or column.server_default is None
        }
