"""What the reference model lacks: orphans and shadow tables."""

import collections
import dataclasses

from purge import clock
from purge.profiles.definition import Kind
from purge.schema import ordering, projects
from purge.schema.graph import Graph
from purge.testing.model import Model, first_date

_ORPHAN_DATES = "created_at", "updated_at", "deleted_at", "created", "updated"
_SHADOW_DATES = "deleted_at", "updated_at", "created_at"


def names_a_row(link, row):
    """Whether a row refers by a link, to a row that may or may not be there."""
    applies = all(row[name] in values for name, values in link.where.items())
    return applies and all(row[name] not in (None, "") for name in link.columns)


def referred_to(link, row, rows):
    key = [row[name] for name in link.columns]
    parents = rows[link.parent] if names_a_row(link, row) else ()
    return [p for p in parents if [p[name] for name in link.parent_columns] == key]


class Orphans(Model):
    """The fate of each row when orphans are removed, if the shadow tables are empty."""

    def __init__(self, graph, rows, cutoff, holds=()):
        links = tuple(
            dataclasses.replace(rule, never_flagged=rule.kind is Kind.PART)
            for rule in graph.profile.links
        )
        profile = dataclasses.replace(graph.profile, links=links, whole=())
        graph = projects.under_holds(Graph(graph.tables, profile), holds)
        super().__init__(graph, rows, cutoff)

        def part_links(id_, among=graph.links):
            return [link for link in among if link.is_part and link.child == id_.table]

        def stays(id_):
            policy, row = graph.policies[id_.table], self.rows[id_]
            rules = *policy.rules, *policy.history
            names = *_ORPHAN_DATES, *(name for rule in rules for name in rule.dates)
            dates = filter(None, (first_date(policy, [name], row) for name in names))
            is_in_use = bool(policy.in_use) and self.states[id_] == "live"
            return is_in_use or any(date > clock.in_utc(cutoff) for date in dates)

        def is_ownerless(id_):
            row, columns = self.rows[id_], {link.columns for link in part_links(id_)}
            return (
                any(names_a_row(link, row) for link in part_links(id_))
                and not any(names_a_row(k, row) for k in part_links(id_, graph.demoted))
                and not any(link.columns in columns for link, _ in self.parents[id_])
            )

        def has_known_project(id_):
            routes = projects.routes_without_owner(graph, id_.table)
            for route in routes:
                found = [self.rows[id_]]
                for link in route.links:
                    found = [p for row in found for p in referred_to(link, row, rows)]
                if any(row[route.column] is not None for row in found):
                    return True
            return not routes

        among = {i for i in self.removable if not (part_links(i) and stays(i))}
        self.selected = set(filter(is_ownerless, among - self.kept))
        if holds:
            self.selected = set(filter(has_known_project, self.selected))
        self.gone = self.largest_removal(self.selected, among)
        self.gone |= self.shared_with(self.gone)

    def deletable_alone(self, id_):
        return id_ in self.selected

    def largest_removal(self, selected, among):
        """An expired row that merely refers to an orphan stays, and holds it."""
        parts = [(owner, id_) for id_ in among for owner in self.owners(id_)]
        reached = ordering.reachable(selected & among, parts)
        unheld = {id_ for id_ in reached if self.referrers(id_) <= reached}
        return reached if unheld == reached else self.largest_removal(selected, unheld)


def _parts(model, demoted=()):
    """Return each owner with each of its parts, also by some links that only hold."""
    declared = {(k.child, k.columns, k.parent) for k in demoted if k.is_part}
    return [
        (owner, part)
        for part, parents in model.parents.items()
        for link, owner in parents
        if link.is_part or (link.child, link.columns, link.parent) in declared
    ]


class Archived:
    """The fate of each row of the shadow tables, by the names of their tables."""

    def __init__(self, graph, rows, cutoff, holds=()):
        # No service reads an archived row, so no rule keeps one as needed.
        rules = tuple(rule for rule in graph.profile.keep_rules if not rule.joins)
        profile = dataclasses.replace(graph.profile, keep_rules=rules)
        self._graph = projects.under_holds(Graph(graph.tables, profile), holds)
        self.reading, self._cutoff = collections.defaultdict(list, rows), cutoff
        model = Model(self._graph, self.reading, cutoff)
        self.rows = model.rows
        self._parts = _parts(model, graph.demoted)
        owned = {part for _, part in _parts(model)}
        shadowed = [k for k in graph.links if {k.child, k.parent} <= rows.keys()]
        part_links = [link for link in shadowed if link.is_part]
        self._expired, undated = set(), set()
        for id_, row in self.rows.items():
            policy = graph.policies[id_.table]
            names = *policy.dates, *_SHADOW_DATES
            if date := first_date(policy, names, row):
                self._expired |= {id_} if date <= cutoff else set()
            elif id_ in owned or (
                row.keys().isdisjoint(names)
                and any(names_a_row(k, row) for k in part_links if k.child == id_.table)
            ):
                undated.add(id_)
        #: The rows that may be deleted. An undated part stays if an earlier run took
        #: its owner.
        self.allowed = self._with_their_owners((self._expired | undated) - model.kept)

    def due(self, live):
        """Return the rows that must be deleted, beside these live rows."""
        both = {name: self.reading[name] + live[name] for name in live}
        model = Model(self._graph, both, self._cutoff)
        upward = [(part, owner) for owner, part in _parts(model, self._graph.demoted)]
        staying = ordering.reachable(model.kept & self.rows.keys(), upward)
        return self._with_their_owners(self._expired - staying)

    def _with_their_owners(self, ids):
        return ids - ordering.reachable(self.rows.keys() - ids, self._parts)
