"""Names the state of a row, by the conditions that the engine goes by."""

from purge.db.conditions import Rules, TableRef, unless
from purge.db.dialects.base import Condition
from purge.db.plan import Plan
from purge.schema.policy import Flag

STATES = ("live", "recent", "expired", "kept", "undated", "unflagged")


def conditions(rules: Rules, rows: TableRef) -> dict[str, Condition]:
    """Return a condition for each state that is possible. A row meets exactly one."""
    live = unless(rules.flagged(rows))
    if rows.table.flag is Flag.ABSENT:
        return {"unflagged": live}
    undated = rules.undated(rows)
    return {
        "live": live,
        "recent": rules.flagged(rows) & unless(rules.past_cutoff(rows) | undated),
        "expired": rules.expired(rows),
        "kept": rules.kept(rows),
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
