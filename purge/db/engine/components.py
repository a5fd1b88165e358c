"""Orders a graph that lives on disk, keeping a few bytes a node in memory."""

import array
from collections.abc import Callable, Iterable, Iterator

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
