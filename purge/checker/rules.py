"""Runs every rule, and sets aside the warnings that the profile accepts."""

from purge.checker import list_rules, profile_rules, schema_rules
from purge.checker.findings import WARNINGS, Finding, Result
from purge.profiles.definition import Profile, matches
from purge.schema.graph import Graph

_CHECKS = (
    list_rules.unlisted_tables,
    list_rules.unknown_tables,
    list_rules.duplicate_tables,
    list_rules.children_after_parents,
    list_rules.unbreakable_cycles,
    profile_rules.whole_cycles,
    profile_rules.stale_links,
    profile_rules.stale_exemptions,
    profile_rules.stale_settings,
    profile_rules.unusable_links,
    schema_rules.unreadable_flags,
    schema_rules.unsafe_tables,
    schema_rules.shadow_mismatches,
    schema_rules.unindexed_keys,
    schema_rules.cascades_to_live_rows,
    schema_rules.permanent_holds,
    schema_rules.missing_links,
    schema_rules.undated_flags,
)


def check(graph: Graph) -> Result:
    """Find every fault of a profile and its schema."""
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
