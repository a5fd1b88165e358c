"""Names the state of a row, by the conditions that the engine goes by."""

from purge.db.conditions import Scope
from purge.db.plan import Plan
from purge.db.sql import TableRef
from purge.schema.predicates import Condition, unless

STATES = ("live", "recent", "expired", "kept", "undated", "unflagged")


def conditions(scope: Scope, rows: TableRef) -> dict[str, Condition]:
    """Return a condition for each state that is possible. A row meets exactly one."""
    live = rows.policy.is_live(rows)
    if not rows.policy.has_mark:
        return {"unflagged": live}
    undated = rows.policy.is_undated(rows)
    return {
        "live": live,
        "recent": rows.policy.is_deleted(rows)
        & unless(scope.conditions.past_cutoff(rows) | undated),
        "expired": scope.conditions.expired(rows),
        "kept": scope.conditions.kept(rows),
        "undated": undated,
    }


def why_skipped(plan: Plan, table: str) -> str | None:
    """Return why a purge leaves a whole table alone, if it does."""
    profile = plan.graph.profile
    if table in plan.purgeable:
        return None
    if hazard := plan.graph.unsafe.get(table):
        return f"not safe to purge: {hazard}"
    if table in plan.graph.listed:
        return f"purged only with --table {table}: {profile.on_request[table]}"
    if reason := profile.exemption(table):
        return f"exempt: {reason}"
    return f"not listed in profile {profile.name}"
