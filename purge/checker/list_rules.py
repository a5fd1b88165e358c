"""Rules about PURGE_TABLE_LIST: what it holds, and in which order."""

import collections
import difflib
from collections.abc import Iterator

from purge.checker import scope
from purge.checker.findings import Finding, Rule
from purge.schema import ordering
from purge.schema.graph import Graph


def unlisted_tables(graph: Graph) -> Iterator[Finding]:
    for name in graph.tables:
        if name in graph.listed or scope.is_outside(graph, name):
            continue
        reason = graph.profile.exemption(name)
        if reason is None:
            yield Finding(
                Rule.UNLISTED_TABLE,
                name,
                f"table {name} is in neither PURGE_TABLE_LIST nor EXEMPT_TABLES,"
                " so it is never purged",
                _where_to_list(graph, name),
            )
        elif not reason.strip():
            yield Finding(
                Rule.UNLISTED_TABLE,
                name,
                f"table {name} is exempt without a reason",
                "say in EXEMPT_TABLES why it is never purged",
            )


def unknown_tables(graph: Graph) -> Iterator[Finding]:
    if graph.profile.spans_releases:
        return
    for name in dict.fromkeys(graph.profile.tables):
        if name not in graph.tables:
            alike = difflib.get_close_matches(name, graph.unlisted, n=1, cutoff=0.8)
            yield Finding(
                Rule.UNKNOWN_TABLE,
                name,
                f"PURGE_TABLE_LIST names {name}, but the schema has no such table",
                f"write {alike[0]} if that is meant, or remove it"
                if alike
                else "remove it, or set SPANS_RELEASES if another release has it",
            )


def duplicate_tables(graph: Graph) -> Iterator[Finding]:
    for name, count in collections.Counter(graph.profile.tables).items():
        if count > 1:
            yield Finding(
                Rule.DUPLICATE_TABLE,
                name,
                f"PURGE_TABLE_LIST names {name} {count} times",
                "keep one of them",
            )


def children_after_parents(graph: Graph) -> Iterator[Finding]:
    position = {name: index for index, name in enumerate(graph.listed)}
    for child, parent in scope.orderable_edges(graph):
        if {child, parent} <= position.keys() and position[child] > position[parent]:
            links = [link for link in graph.links_from(child) if link.parent == parent]
            yield Finding(
                Rule.ORDER,
                child,
                f"{child} is listed after {parent}, which it refers to"
                f" ({'; '.join(map(str, links))})",
                f"move {child} before {parent} in PURGE_TABLE_LIST",
                parent,
                links[0].columns,
            )


def unbreakable_cycles(graph: Graph) -> Iterator[Finding]:
    mandatory = [
        link
        for link in graph.links
        if link.child != link.parent
        and not any(graph.tables[link.child].sql.c[c].nullable for c in link.columns)
    ]
    edges = [(link.child, link.parent) for link in mandatory]
    for group in ordering.children_first(scope.to_be_listed(graph), edges):
        links = [link for link in mandatory if {link.child, link.parent} <= {*group}]
        if links:
            yield Finding(
                Rule.CYCLE,
                links[0].child,
                f"no order can serve {', '.join(group)}: they refer to each other"
                f" through NOT NULL columns ({'; '.join(map(str, links))}), so their"
                " rows can only go together, in a transaction of any size",
                "make one of these columns nullable, or exempt one of the tables",
                links[0].parent,
                links[0].columns,
            )


def _where_to_list(graph: Graph, name: str) -> str:
    if scope.is_shadow(name):
        return 'it holds archived rows: give "shadow_*" a reason in EXEMPT_TABLES'
    parents = {link.parent for link in graph.links_from(name)}
    first = next((parent for parent in graph.listed if parent in parents), None)
    place = "PURGE_TABLE_LIST" + (f" before {first}" if first else "")
    if graph.policies[name].has_mark:
        return f"add it to {place}, or to EXEMPT_TABLES with a reason"
    if first:
        return (
            f"it has no deleted column: add it to {place} and declare it a part of"
            " its owner in LINKS, or add it to EXEMPT_TABLES with a reason"
        )
    return "it has no deleted column: add it to EXEMPT_TABLES with a reason"
