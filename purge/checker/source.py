"""Writes Python for a developer to paste: a corrected list, or a first profile."""

from purge.checker import guessing, reordering, scope
from purge.profiles.definition import Kind, LinkRule
from purge.schema import derivation
from purge.schema.graph import Graph, Link
from purge.schema.tables import SHADOW_PREFIX, Schema

_ARCHIVED = "holds archived rows"


def corrected_list(graph: Graph) -> str | None:
    """Return a PURGE_TABLE_LIST without faults, or None if the profile's has none."""
    profile = graph.profile
    kept = [*dict.fromkeys(profile.tables)] if profile.spans_releases else graph.listed
    added = [name for name in scope.to_be_listed(graph) if name not in kept]
    names, moved = reordering.reorder(kept, added, scope.orderable_edges(graph))
    if tuple(names) == profile.tables:
        return None
    notes = dict.fromkeys(moved, "  # moved")
    for name in added:
        flagless = not graph.policies[name].has_mark
        notes[name] = "  # added" + ("; no flag: give it an owner" if flagless else "")
    lines = [f"{_literal(name)},{notes.get(name, '')}" for name in names]
    return _block("PURGE_TABLE_LIST = [", lines, "]")


def first_profile(schema: Schema) -> str:
    """Return a profile that says what the schema does, and suggests the rest."""
    graph = Graph(schema, derivation.derive_profile(schema))
    exempt = {}
    for name, reason in graph.profile.exempt.items():
        if scope.is_shadow(name):
            exempt[SHADOW_PREFIX + "*"] = _ARCHIVED
        else:
            exempt[name] = reason
    tables = [name for name in graph.listed if not scope.is_shadow(name)]
    if len(tables) < len(graph.listed):
        exempt[SHADOW_PREFIX + "*"] = _ARCHIVED

    links = [f"{_call('part', rule)}," for rule in graph.profile.links]
    holding = [
        f"# {_call('part', link)},"
        for link in graph.links
        if link.kind is Kind.HOLDS and link.parent in tables
    ]
    if holding:
        links += ["# These foreign keys hold. Enable those of rows that have an owner:"]
    guesses = [f"# {_call('holds', link)}," for link in guessing.likely_links(graph)]
    if guesses:
        guesses.insert(0, "# These look like references, but have no foreign key:")
    return "\n".join(
        [
            '"""A purge profile, written from the schema. Review it before use."""\n',
            "from purge.profiles import holds, part  # noqa: F401\n",
            "# Children before their parents.",
            _block("PURGE_TABLE_LIST = [", [f"{_literal(n)}," for n in tables], "]"),
            "# Never purged. An unflagged table that has an owner belongs in the list.",
            _block(
                "EXEMPT_TABLES = {",
                [f"{_literal(name)}: {_literal(why)}," for name, why in exempt.items()],
                "}",
            ),
            _block("LINKS = [", [*links, *holding, *guesses], "]"),
        ]
    )


def _block(opening: str, lines: list[str], closing: str) -> str:
    if not lines:
        return f"{opening}{closing}\n"
    return "\n".join([opening, *(f"    {line}" for line in lines), closing, ""])


def _call(function: str, link: Link | LinkRule) -> str:
    child = _literal(f"{link.child}.{','.join(link.columns)}")
    parent = _literal(f"{link.parent}.{','.join(link.parent_columns)}")
    return f"{function}({child}, {parent})"


def _literal(text: str) -> str:
    # repr() escapes whatever could end the string, the line or a comment.
    return repr(text) if '"' in text else f'"{repr(text)[1:-1]}"'
