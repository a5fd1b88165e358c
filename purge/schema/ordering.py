"""Orders the nodes of a graph, be they tables or rows, and finds their cycles."""

import array
import graphlib
import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence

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


_UNSEEN, _DONE = 0, -1


def dependencies_first(
    starts: Iterable[int],
    next_dependency: Callable[[int, int], int | None],
    largest: int,
) -> Iterator[list[int]]:
    """Yield the strongly connected components that the starts lead to, sinks first.

    Nodes are numbered from 1 to ``largest``. ``next_dependency(node, after)``
    returns the lowest-numbered dependency above ``after``. This is Gabow's
    path-based algorithm, without recursion, since chains can be of any depth.
    """
    place = array.array("i", [_UNSEEN]) * (largest + 1)
    open_nodes, boundaries, path = (array.array("i") for _ in range(3))

    def enter(node: int) -> None:
        open_nodes.append(node)
        place[node] = len(open_nodes)
        boundaries.append(len(open_nodes))
        path.append(node)

    for start in starts:
        if place[start] == _UNSEEN:
            enter(start)
        after = 0
        while path:
            node = path[-1]
            dependency = next_dependency(node, after)
            if dependency is None:
                after = path.pop()
                if boundaries[-1] == place[node]:
                    first = boundaries.pop() - 1
                    component = open_nodes[first:].tolist()
                    del open_nodes[first:]
                    for member in component:
                        place[member] = _DONE
                    yield component
            elif place[dependency] == _UNSEEN:
                enter(dependency)
                after = 0
            else:
                while _DONE < place[dependency] < boundaries[-1]:
                    boundaries.pop()
                after = dependency
