"""Puts a list right while moving as few of its entries as can be."""

from collections.abc import Mapping, Sequence

from purge.schema import ordering


def reorder(
    listed: Sequence[str], added: Sequence[str], edges: Sequence[ordering.Edge]
) -> tuple[list[str], set[str]]:
    """Return all the names, children first, and those of ``listed`` that moved.

    The edges must form no cycle.
    """
    above = {n: ordering.reachable([n], edges) - {n} for n in [*listed, *added]}
    too_early = {
        name: [other for other in listed[:position] if other in above[name]]
        for position, name in enumerate(listed)
    }
    settled = _largest_antichain(too_early)
    result = [name for name in listed if name in settled]
    moved = [name for name in listed if name not in settled]
    for name in [*moved, *added]:
        parents = [i for i, other in enumerate(result) if other in above[name]]
        children = [i for i, other in enumerate(result) if name in above[other]]
        if name in added or too_early[name]:
            result.insert(min(parents, default=len(result)), name)
        else:
            result.insert(max(children, default=-1) + 1, name)
    return result, set(moved)


def _largest_antichain(conflicts: Mapping[str, Sequence[str]]) -> set[str]:
    """Return the most names of which no two conflict.

    "Stands after, but must come before" is a partial order, so a maximum matching
    gives the exact answer (the theorems of Dilworth and König).
    """
    partner: dict[str, str] = {}

    def augment(name: str, seen: set[str]) -> bool:
        for other in conflicts[name]:
            if other not in seen:
                seen.add(other)
                if other not in partner or augment(partner[other], seen):
                    partner[other] = name
                    return True
        return False

    unmatched = [name for name in conflicts if not augment(name, set())]
    # With the matching at its maximum these all fail, and only mark what they reach.
    reached: set[str] = set()
    for name in unmatched:
        augment(name, reached)
    return {*unmatched, *(partner[other] for other in reached)} - reached
