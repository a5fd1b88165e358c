"""Decides which rows a fill makes: their states, and what refers to what."""

import collections
import random
from collections.abc import Collection, Mapping
from typing import Any

from purge.profiles.definition import VERSION_TABLES
from purge.schema import ordering
from purge.schema.graph import Graph, Link
from purge.testing import states
from purge.testing.drafts import CannotMakeRow, Chooser, Drafts, Row
from purge.testing.states import State

#: Rows by table that refer mostly to each other, and so share much of their fate.
Cohort = dict[str, list[Row]]

_ROWS_PER_COHORT = 3


class Population:
    """Drafts the rows of a database that has been in use for years."""

    def __init__(self, graph: Graph, drafts: Drafts, rng: random.Random) -> None:
        self._graph = graph
        self._drafts = drafts
        self._rng = rng
        names = [name for name in graph.tables if name not in VERSION_TABLES]
        edges = [(link.child, link.parent) for link in graph.links]
        groups = ordering.children_first(names, edges)[::-1]
        self._parents_first = [name for group in groups for name in group]
        self._ring_links = [
            link
            for group in groups
            for link in graph.links
            if {link.child, link.parent} <= set(group) and self._can_repoint(link)
        ]

    def add_tidy_families(self) -> None:
        """Add families that a purge must remove entire, and one in each state."""
        removable = ordering.reachable(
            [
                name
                for name in self._graph.listed
                if self._graph.policies[name].can_expire
            ],
            [
                (link.parent, link.child)
                for link in self._graph.links
                if link.is_part and link.child in self._graph.listed
            ],
        )
        for state in (State.EXPIRED, *State):
            self._drafts.parent_state = state
            tables = removable if state is State.EXPIRED else self._parents_first
            self._add_tidy_cohort(state, tables)
        self._drafts.parent_state = State.LIVE
        for table in self._parents_first:
            if table not in removable and self._graph.policies[table].can_expire:
                self._try(table, State.EXPIRED)

    def add_pairs(self) -> None:
        """For each link and state, add a child that alone decides its parent's fate."""
        self._drafts.parent_state = State.EXPIRED
        for link in self._graph.links:
            for state in states.possible_states(self._graph.policies[link.child]):
                self._add_pair(link, state, {})
            for kept in self._kept_values(link.child):
                self._add_pair(link, State.EXPIRED, kept)
        for table in self._parents_first:
            for kept in self._kept_values(table):
                self._try(table, State.EXPIRED, kept)

    def add_untidy_rows(self, rows_per_table: int) -> None:
        """Add about so many rows to each table, tangled and in mixed states."""
        self._drafts.rare_flags = 0.3
        everyone: Cohort = collections.defaultdict(list)
        for _ in range(-(-rows_per_table // _ROWS_PER_COHORT)):
            self._add_untidy_cohort(everyone)

    def _add_tidy_cohort(self, state: State, tables: Collection[str]) -> None:
        cohort: Cohort = collections.defaultdict(list)
        for table in self._parents_first:
            if table in tables:
                row = self._try(table, state, {}, lambda link: self._pick(link, cohort))
                cohort[table] += [row] if row else []

    def _add_pair(self, link: Link, state: State, given: Mapping[str, Any]) -> None:
        parent = self._try(link.parent, State.EXPIRED, not_null=link.parent_columns)
        self._try(link.child, state, given, lambda it: parent if it is link else None)

    def _add_untidy_cohort(self, everyone: Cohort) -> None:
        rng = self._rng
        # Where every second row is live nearly all is held, so vary the mix.
        disorder = rng.choice([0.05, 0.15, 0.3, 0.8])
        cohort: Cohort = collections.defaultdict(list)

        def choose(link: Link) -> Row | None:
            if rng.random() < 0.2:
                return None
            return self._pick(link, everyone if rng.random() < 0.1 else cohort)

        for table in self._parents_first:
            for _ in range(rng.randint(0, 2 * _ROWS_PER_COHORT)):
                odd = rng.random() < disorder
                state = rng.choice(list(State)) if odd else State.EXPIRED
                self._drafts.parent_state = state
                row = self._try(table, state, self._oddities(table, disorder), choose)
                cohort[table] += [row] if row else []
            everyone[table] += cohort[table]
        # So far rows refer only to earlier ones. This closes rings among them.
        for link in self._ring_links:
            for row in cohort[link.child]:
                parent = self._pick(link, cohort) if rng.random() < 0.3 else None
                key = [parent[name] for name in link.parent_columns] if parent else []
                if key and None not in key:
                    row.update(zip(link.columns, key, strict=True))

    def _oddities(self, table: str, disorder: float) -> dict[str, Any]:
        """Return values that make a row protected, or a unique column NULL."""
        kept = self._kept_values(table)
        if kept and self._rng.random() < disorder / 2:
            return self._rng.choice(kept)
        found = self._graph.tables[table]
        nullable = [
            name
            for index in found.indexes
            for name in index.columns
            if index.unique and found.sql.c[name].nullable and name not in found.key
        ]
        if nullable and self._rng.random() < 0.1:
            return {self._rng.choice(nullable): None}
        return {}

    def _kept_values(self, table: str) -> list[dict[str, Any]]:
        columns = self._graph.tables[table].sql.c
        return [
            {name: value}
            for name, kept in self._graph.profile.keep.get(table, {}).items()
            if name in columns
            for value in kept
            if value in getattr(columns[name].type, "enums", [value])
        ]

    def _pick(self, link: Link, cohort: Cohort) -> Row | None:
        rows = cohort[link.parent]
        return self._rng.choice(rows) if rows else None

    def _can_repoint(self, link: Link) -> bool:
        """Whether a link's columns mean nothing to any unique key or other link."""
        indexes = self._graph.tables[link.child].indexes
        others = [index.columns for index in indexes if index.unique]
        others += [it.parent_columns for it in self._graph.links_to(link.child)]
        others += [
            it.columns for it in self._graph.links_from(link.child) if it is not link
        ]
        return all(set(link.columns).isdisjoint(columns) for columns in others)

    def _try(
        self,
        table: str,
        state: State,
        given: Mapping[str, Any] | None = None,
        choose: Chooser = lambda link: None,
        not_null: Collection[str] = (),
    ) -> Row | None:
        try:
            return self._drafts.add(table, state, given or {}, choose, not_null)
        except CannotMakeRow:
            # A table keyed by an enum, say, is full after a few rows.
            if self._drafts.has_any(table):
                return None
            raise
