"""Finds out what a database is, and what an operator should know before a purge."""

from collections.abc import Iterator

from purge.exception import InvalidInput
from purge.profiles import loading
from purge.profiles.definition import Profile
from purge.schema import derivation, preflight
from purge.schema.graph import Graph
from purge.schema.tables import Schema


def graph_of(schema: Schema, profile: Profile | None) -> Graph:
    """Apply the given profile to a schema, or else the one that fits it."""
    if not schema:
        raise InvalidInput(
            "the database has no tables; check the connection, or run the service's"
            " migrations"
        )
    if profile is not None:
        loading.verify(profile, schema)
    found = profile or loading.recognise(schema) or derivation.derive_profile(schema)
    graph = Graph(schema, found)
    if not any(policy.has_mark for policy in graph.policies.values()):
        raise InvalidInput(
            "the database has no soft-delete table (none has a 'deleted' column);"
            " check that the connection is to the service's main database"
        )
    if not any(graph.policies[name].has_mark for name in graph.listed):
        raise InvalidInput(
            f"profile {found.name!r} lists none of this database's soft-delete tables;"
            " check the profile and the connection"
        )
    return graph


def unsafe_warnings(graph: Graph) -> Iterator[str]:
    """Name each table that the preflight leaves alone, with the cause and remedy."""
    tables: dict[str, list[str]] = {}
    for name, hazard in graph.unsafe.items():
        tables.setdefault(str(hazard), []).append(name)
    for hazard_text, names in tables.items():
        each = "" if len(names) == 1 else "for each, "
        yield f"no row of {', '.join(names)} is deleted: {each}{hazard_text}"


def warnings_for(graph: Graph) -> Iterator[str]:
    profile = graph.profile
    if profile.name == derivation.DERIVED:
        yield (
            "no profile knows this schema: the table list is derived from its foreign"
            " keys, and references that have none are not seen"
        )
        for name, policy in graph.policies.items():
            cascades = any(it.on_delete == "CASCADE" for it in graph.links_from(name))
            if cascades and (marks := policy.other_marks):
                yield (
                    f"no row of {name} is deleted: it may mark deleted rows in"
                    f" {', '.join(marks)}; if it does not, list it in a profile"
                )
    for key in preflight.keys_to_missing_tables(graph):
        yield f"the foreign key {key} is ignored, since there is no such table; drop it"
    if graph.unlisted:
        yield (
            f"not in profile {profile.name}, and so never purged:"
            f" {', '.join(graph.unlisted)}"
        )
    for name in graph.listed:
        policy = graph.policies[name]
        if policy.has_mark and not policy.is_readable:
            column = f"{name}.{policy.flag_column}"
            yield f"{column} has an unreadable type: all rows count as live"
        if any(k.is_part and not k.never_flagged for k in graph.links_from(name)):
            for hazard in policy.table.update_hazards if policy.is_readable else ():
                yield f"no repair flags a row of {name}: {hazard}"
    for link, objection in graph.demoted.items():
        yield f"{link} holds, though declared {link.kind.value}: {objection}"
    if not profile.spans_releases:
        yield from _mismatches(graph)


def _mismatches(graph: Graph) -> Iterator[str]:
    """Name the rules that protect nothing, perhaps for a slip of the pen."""
    for rule in graph.profile.links:
        if not graph.has(rule):
            yield f"the profile's link {rule} is not in this schema, and is ignored"
    for name, columns in graph.profile.keep.items():
        for column in columns:
            if name not in graph.tables or column not in graph.tables[name].columns:
                yield f"KEEP_ROWS names {name}.{column}, which is not in this schema"
