"""Orders tables children first, and finds the cycles among them."""

import graphlib
import heapq
from collections.abc import Iterable, Sequence

#: A child table and the parent that it refers to.
Edge = tuple[str, str]


def reachable(starts: Iterable[str], edges: Iterable[Edge]) -> set[str]:
    """Return the starts and every table that a chain of edges leads to from them."""
    targets: dict[str, list[str]] = {}
    for source, target in edges:
        targets.setdefault(source, []).append(target)
    found = set(starts)
    waiting = list(found)
    while waiting:
        fresh = set(targets.get(waiting.pop(), ())) - found
        found |= fresh
        waiting += fresh
    return found


def children_first(names: Sequence[str], edges: Iterable[Edge]) -> list[list[str]]:
    """Group the tables of each cycle, and put each group before its parents.

    A table outside any cycle is a group of its own. Where the edges leave a
    choice, the given order decides.
    """
    rank = {name: position for position, name in enumerate(dict.fromkeys(names))}
    edges = [
        (child, parent) for child, parent in edges if {child, parent} <= rank.keys()
    ]
    above = {name: reachable([name], edges) for name in rank}
    leader = {
        name: min(rank[other] for other in above[name] if name in above[other])
        for name in rank
    }
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter(
        dict.fromkeys(leader.values(), ())
    )
    for child, parent in edges:
        if leader[child] != leader[parent]:
            sorter.add(leader[parent], leader[child])
    sorter.prepare()

    groups = []
    ready: list[int] = []
    while sorter.is_active():
        for group in sorter.get_ready():
            heapq.heappush(ready, group)
        group = heapq.heappop(ready)
        groups.append([name for name in rank if leader[name] == group])
        sorter.done(group)
    return groups
