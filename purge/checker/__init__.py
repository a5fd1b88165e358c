"""Named rules that hold a profile against a live schema. Nothing here does I/O."""

from purge.checker.diagram import mermaid
from purge.checker.findings import Finding, Result, Severity
from purge.checker.rules import check
from purge.checker.source import corrected_list, first_profile

__all__ = [
    "Finding",
    "Result",
    "Severity",
    "check",
    "corrected_list",
    "first_profile",
    "mermaid",
]
