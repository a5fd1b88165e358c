"""Rules about what a profile declares beside its list."""

from collections.abc import Iterator, Sequence

from purge.checker import scope
from purge.checker.findings import WARNINGS, Finding, Rule
from purge.profiles.definition import matches
from purge.schema import ordering
from purge.schema.graph import Graph

_REMOVE = "correct or remove it, or set SPANS_RELEASES if another release has it"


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
    for subjects in profile.accepted.values():
        for subject in subjects:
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
