"""Which tables the rules are about."""

from purge.schema import ordering
from purge.schema.graph import Graph
from purge.schema.tables import SHADOW_PREFIX


def is_shadow(name: str) -> bool:
    # By its name alone: a shadow still holds archived rows once its table is dropped.
    return name.startswith(SHADOW_PREFIX)


def is_outside(graph: Graph, name: str) -> bool:
    """Whether a table is another schema's, and so not this profile's to list."""
    return graph.tables[name].sql.schema is not None


def to_be_listed(graph: Graph) -> list[str]:
    """Return the listed tables, then those that a corrected list would add.

    The rules look at both, so that correcting the list brings no new finding.
    """
    return graph.listed + [
        name
        for name in graph.unlisted
        if not is_shadow(name) and not is_outside(graph, name)
    ]


def purgeable(graph: Graph) -> set[str]:
    """Return the tables that can lose rows, on their own account or as parts."""
    names = set(to_be_listed(graph))
    return ordering.reachable(
        [name for name in names if graph.policies[name].can_expire],
        [
            (link.parent, link.child)
            for link in graph.links
            if link.is_part and link.child in names
        ],
    )


def orderable_edges(graph: Graph) -> list[ordering.Edge]:
    """Return each child and parent to be listed, but for those within a cycle."""
    edges = dict.fromkeys((link.child, link.parent) for link in graph.links)
    groups = ordering.children_first(to_be_listed(graph), edges)
    group_of = {name: group[0] for group in groups for name in group}
    return [
        (child, parent)
        for child, parent in edges
        if {child, parent} <= group_of.keys() and group_of[child] != group_of[parent]
    ]
