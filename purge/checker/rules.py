"""Runs every rule. Those about the profile's list and settings are defined here."""

import collections
import difflib
from collections.abc import Iterator, Sequence

from purge.checker import schema_rules, scope
from purge.checker.findings import WARNINGS, Finding, Result, Rule
from purge.profiles.definition import Profile, matches
from purge.schema import ordering
from purge.schema.graph import Graph
from purge.schema.policy import fault_of

_REMOVE = "correct or remove it, or set SPANS_RELEASES if another release has it"


def check(graph: Graph) -> Result:
    """Find every fault of a profile and its schema. This needs no database.

    :param graph: What :func:`read_graph` returned.
    :returns: The findings, and apart from them the warnings that the profile accepts.
    """
    reasons = {
        finding: _acceptance(graph.profile, finding)
        for rule in _CHECKS
        for finding in rule(graph)
    }
    return Result(
        findings=tuple(finding for finding, reason in reasons.items() if not reason),
        accepted={finding: reason for finding, reason in reasons.items() if reason},
    )


def _acceptance(profile: Profile, finding: Finding) -> str | None:
    if finding.rule not in WARNINGS:
        return None
    for pattern, reason in profile.accepted.get(finding.rule, {}).items():
        if pattern == finding.table or matches(pattern, finding.subject):
            return reason
    return None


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
    policy = graph.policies[name]
    is_shared = any(link.is_shared for link in graph.links_to(name))
    if policy.has_mark or policy.history or is_shared:
        return f"add it to {place}, or to EXEMPT_TABLES with a reason"
    if first:
        return (
            f"it has no deleted column: add it to {place} and declare it a part of"
            " its owner in LINKS, or add it to EXEMPT_TABLES with a reason"
        )
    return "it has no deleted column: add it to EXEMPT_TABLES with a reason"


def whole_cycles(graph: Graph) -> Iterator[Finding]:
    names = set(scope.to_be_listed(graph))
    parts = [
        link
        for link in graph.links
        if link.is_part and {link.child, link.parent} <= names
    ]
    downward = [(link.parent, link.child) for link in parts]
    for owner in graph.profile.whole:
        family = ordering.reachable([owner], downward)
        circular = [
            link
            for link in parts
            if link.parent in family
            and link.parent in ordering.reachable([link.child], downward)
        ]
        if circular:
            yield Finding(
                Rule.WHOLE_CYCLE,
                owner,
                f"{owner} is whole, but its parts form a cycle"
                f" ({'; '.join(map(str, circular))}), so a purge refuses to run",
                "take it out of WHOLE_TABLES, or let one of these links hold",
            )


def stale_links(graph: Graph) -> Iterator[Finding]:
    if graph.profile.spans_releases:
        return
    for rule in graph.profile.links:
        missing = _lacking(graph, rule.child, rule.columns) or _lacking(
            graph, rule.parent, rule.parent_columns
        )
        if missing:
            yield Finding(
                Rule.STALE_LINK,
                rule.child,
                f"LINKS declares {rule}, but the schema has no {missing}",
                _REMOVE,
                rule.parent,
                rule.columns,
            )


def stale_exemptions(graph: Graph) -> Iterator[Finding]:
    if graph.profile.spans_releases:
        return
    for pattern in graph.profile.exempt:
        if not any(matches(pattern, name) for name in graph.tables):
            yield Finding(
                Rule.STALE_EXEMPTION,
                pattern,
                f"EXEMPT_TABLES names {pattern}, but the schema has no such table",
                _REMOVE,
            )


def stale_settings(graph: Graph) -> Iterator[Finding]:
    for setting, table, columns in _named_in_settings(graph):
        missing = _lacking(graph, table, columns)
        if missing and not graph.profile.spans_releases:
            yield Finding(
                Rule.STALE_SETTING,
                table,
                f"{setting} names {missing}, which the schema does not have",
                _REMOVE,
                columns=columns,
            )
    for rule, subjects in graph.profile.accepted.items():
        if rule not in WARNINGS:
            yield Finding(
                Rule.STALE_SETTING,
                next(iter(subjects), "*"),
                f"ACCEPTED_WARNINGS names {rule}, which is not a warning",
                f"remove it; only {', '.join(WARNINGS)} can be accepted",
            )


def stale_rules(graph: Graph) -> Iterator[Finding]:
    profile = graph.profile
    settings = [("EXPIRY_RULES", rule) for rule in profile.expiry_rules]
    settings += [("HISTORY_RULES", rule) for rule in profile.history_rules]
    for setting, rule in settings:
        table = graph.tables.get(rule.table)
        fault = fault_of(table, rule) if table else "the schema has no such table"
        if fault and not profile.spans_releases:
            message = f"{setting} has a rule for {rule}, but {fault}"
            yield Finding(Rule.STALE_SETTING, rule.table, message, _REMOVE)
        elif table and rule.table not in (*graph.listed, *graph.unlisted):
            message = f"{setting} has a rule for {rule}, but its table is exempt"
            remedy = "move the table to PURGE_TABLE_LIST, or remove the rule"
            yield Finding(Rule.STALE_SETTING, rule.table, message, remedy)


def unusable_links(graph: Graph) -> Iterator[Finding]:
    for link, objection in graph.demoted.items():
        yield Finding(
            Rule.UNUSABLE_LINK,
            link.child,
            f"{link} is declared {link.kind.value}, but {objection}, so it only holds",
            "declare it with holds(), or change the schema to allow it",
            link.parent,
            link.columns,
        )


def _named_in_settings(graph: Graph) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    profile = graph.profile
    for table in profile.whole:
        yield "WHOLE_TABLES", table, ()
    for table in profile.on_request:
        yield "ON_REQUEST_TABLES", table, ()
    for table, values in profile.keep.items():
        yield "KEEP_ROWS", table, tuple(values)
    # An entry that matches no finding is no fault: another backend may give one.
    for rule, subjects in profile.accepted.items():
        for subject in subjects if rule != Rule.OTHER_SCHEMA else ():
            if not subject.endswith("*") and subject not in graph.tables:
                table, dot, columns = subject.rpartition(".")
                if dot:
                    yield "ACCEPTED_WARNINGS", table, tuple(columns.split(","))
                else:
                    yield "ACCEPTED_WARNINGS", subject, ()


def _lacking(graph: Graph, table: str, columns: Sequence[str]) -> str | None:
    if table not in graph.tables:
        return f"table {table}"
    absent = (name for name in columns if name not in graph.tables[table].sql.c)
    return next((f"column {table}.{name}" for name in absent), None)


_CHECKS = (
    unlisted_tables,
    unknown_tables,
    duplicate_tables,
    children_after_parents,
    unbreakable_cycles,
    whole_cycles,
    stale_links,
    stale_exemptions,
    stale_settings,
    stale_rules,
    unusable_links,
    schema_rules.unreadable_flags,
    schema_rules.unsafe_tables,
    schema_rules.shadow_mismatches,
    schema_rules.unindexed_keys,
    schema_rules.cascades_to_live_rows,
    schema_rules.permanent_holds,
    schema_rules.missing_links,
    schema_rules.undated_flags,
    schema_rules.never_purged,
    schema_rules.other_schemas,
)
