"""Draws the table graph as a Mermaid flowchart, with the faults marked."""

import re
from collections.abc import Sequence

from purge.checker import scope
from purge.checker.findings import Finding, Severity
from purge.schema.graph import Graph, Link

_STYLES = {
    Severity.ERROR: "stroke:#d1242f,stroke-width:3px",
    Severity.WARNING: "stroke:#bf8700,stroke-width:3px",
}


def mermaid(graph: Graph, findings: Sequence[Finding]) -> str:
    """Draw a chart whose arrows lead from each child to its parent.

    An exempt table is drawn only if it has a link or a fault.

    :param graph: What :func:`read_graph` returned.
    :param findings: The faults to mark.
    :returns: The source of a Mermaid flowchart.
    """
    on_links: dict[Link, list[Finding]] = {link: [] for link in graph.links}
    on_tables: dict[str, list[Finding]] = {n: [] for n in scope.to_be_listed(graph)}
    for link in graph.links:
        on_tables |= {link.child: [], link.parent: []}
    by_ends = {(link.child, link.columns, link.parent): link for link in graph.links}
    for finding in findings:
        at_fault = by_ends.get((finding.table, finding.columns, finding.parent or ""))
        if at_fault:
            on_links[at_fault].append(finding)
        else:
            on_tables.setdefault(finding.table, []).append(finding)

    # Names appear only in quoted labels, never as identifiers.
    node = {name: f"t{number}" for number, name in enumerate(on_tables)}
    lines, styles = [], []
    for name, faults in on_tables.items():
        label = _label(name, faults)
        lines.append(
            node[name] + (f"[{label}]" if name in graph.listed else f"([{label}])")
        )
        if faults:
            styles.append(f"style {node[name]} {_style(faults)}")
    for number, (link, faults) in enumerate(on_links.items()):
        shape = "==>" if link.is_part else "-.->" if link.reparents else "-->"
        arrow = f"{shape}|{_label(','.join(link.columns), faults)}|"
        lines.append(f"{node[link.child]} {arrow} {node[link.parent]}")
        if faults:
            styles.append(f"linkStyle {number} {_style(faults)}")
    return "\n    ".join(["flowchart LR", *lines, *styles]) + "\n"


def _label(name: str, faults: Sequence[Finding]) -> str:
    text = re.sub(r"[^A-Za-z0-9_,.]", lambda found: f"#{ord(found[0])};", name)
    marks = dict.fromkeys(f"{fault.severity}: {fault.rule}" for fault in faults)
    return '"' + "<br>".join([text, *marks]) + '"'


def _style(faults: Sequence[Finding]) -> str:
    errors = any(fault.severity is Severity.ERROR for fault in faults)
    return _STYLES[Severity.ERROR if errors else Severity.WARNING]
