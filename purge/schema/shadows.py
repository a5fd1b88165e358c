"""A schema's shadow tables, and what the profile means for the rows in them."""

import dataclasses
from collections.abc import Iterator

from purge.profiles.definition import VERSION_TABLES, Kind
from purge.schema import ordering
from purge.schema.graph import Graph, Link
from purge.schema.policy import ARCHIVE_DATES, TablePolicy
from purge.schema.tables import SHADOW_PREFIX, Hazard, Table


def shadows_of(graph: Graph) -> dict[str, Table]:
    """Return the shadow tables by the names of their tables, which may be dropped."""
    known = {*graph.tables, *graph.profile.tables} - VERSION_TABLES
    return {
        name.removeprefix(SHADOW_PREFIX): table
        for name, table in graph.tables.items()
        # A service may have live data in a table that is merely named like one.
        if name.startswith(SHADOW_PREFIX)
        and name.removeprefix(SHADOW_PREFIX) in known
        and name not in graph.listed
    }


def hazards(graph: Graph, shadow: Table) -> Iterator[Hazard]:
    """Say why a delete from a shadow table is not safe. It follows no foreign key."""
    yield from shadow.hazards
    for table in graph.tables.values():
        if any(key.parent == shadow.name for key in table.foreign_keys):
            yield Hazard(f"{table.name} has a foreign key to it", "drop that key")


def policy_of(graph: Graph, name: str, shadow: Table) -> TablePolicy:
    """Return the policy of a table's shadow, whose rows expire by their dates alone.

    A rule still keeps a row for its values or its project, but not for the service to
    read it, since no service reads an archived row.
    """
    live = graph.policies.get(name) or TablePolicy(shadow)
    by_value = graph.profile.keep.get(name, {})
    policy = TablePolicy(
        shadow,
        is_readable=True,
        units=live.units,
        keep_rows={n: by_value[n] for n in by_value if n in shadow.columns},
        keep_rules=tuple(
            dataclasses.replace(rule, table=shadow.name)
            for rule in live.keep_rules
            if not rule.yields_to_owner and shadow.has_columns(rule.own_columns)
        ),
    )
    return policy.by_dates((*live.dates, *ARCHIVE_DATES))


def part_links(graph: Graph) -> list[Link]:
    """Return the links from archived parts to their archived owners.

    One that only holds in the live tables only holds here too.
    """
    shadows = shadows_of(graph)
    return [
        dataclasses.replace(
            link,
            child=child.name,
            parent=parent.name,
            foreign_key=None,
            kind=Kind.HOLDS if link in graph.demoted else link.kind,
        )
        for link in graph.declared_parts
        if (child := shadows.get(link.child)) and (parent := shadows.get(link.parent))
        if child.has_columns(link.child_columns)
        and parent.has_columns(link.parent_columns)
    ]


def unsafe_tables(graph: Graph, links: list[Link]) -> dict[str, Hazard]:
    """Return each shadow table that must be left alone, with its first hazard."""
    found: dict[str, Hazard] = {}
    for name, hazard in _hazards_by_table(graph, links):
        found.setdefault(name, hazard)
    # The rows of an owner that is left alone are not read, so its parts stay too.
    edges = [(link.parent, link.child) for link in links]
    for owner in list(found):
        hazard = Hazard(f"it is a part of {owner}, which is left alone", f"fix {owner}")
        for name in ordering.reachable([owner], edges):
            found.setdefault(name, hazard)
    return found


def _hazards_by_table(graph: Graph, links: list[Link]) -> Iterator[tuple[str, Hazard]]:
    for name, shadow in shadows_of(graph).items():
        yield from ((shadow.name, hazard) for hazard in hazards(graph, shadow))
        rules = graph.policies[name].reasons_to_keep if name in graph.policies else ()
        for rule in rules:
            if not (rule.yields_to_owner or shadow.has_columns(rule.own_columns)):
                cause = f"it lacks a column by which {rule.name} keeps rows"
                yield shadow.name, Hazard(cause, f"give it the columns of {name}")
    for link in links:
        child, parent = graph.tables[link.child], graph.tables[link.parent]
        for ours, theirs in zip(link.columns, link.parent_columns, strict=True):
            if child.columns[ours].comparison != parent.columns[theirs].comparison:
                cause = f"{child.name}.{ours} is not compared as its {theirs} is"
                remedy = "give both columns one type and collation"
                yield parent.name, Hazard(cause, remedy)
