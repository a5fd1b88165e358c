"""Says why the row at the end of an explanation stays, and what would let it go."""

import datetime

from purge.db.diagnostics import states
from purge.db.diagnostics.explanation import Cause
from purge.db.plan import Plan


def why_it_stays(
    plan: Plan, row: Cause, age_in_days: float, *, repairable: bool
) -> tuple[str, str | None]:
    """Return the reason and the remedy for a row that no other row accounts for."""
    table, policy = row.table, plan.policies[row.table]
    if skipped := states.why_skipped(plan, table):
        return f"its table is {skipped}", _for_skipped(plan, row)
    if repairable:
        return (
            "it was left live when its owner was deleted",
            f"Run 'purge-manage db repair {age_in_days:g}', which flags live parts"
            " with their owner's date.",
        )
    if policy.has_mark and not policy.is_readable:
        return (
            "its deleted column has a type that cannot be read",
            f"Make {table}.{policy.flag_column} a boolean, an integer or a string.",
        )
    if row.state == "recent" and row.deleted_at is not None:
        return "it was deleted after the cutoff", _for_recent(row, age_in_days)
    if row.state == "undated":
        return (
            "it is flagged, but has no date",
            f"Set deleted_at on the undated row of {table}, so that it has an age.",
        )
    if row.state == "kept":
        rules = " or ".join(
            f"{column} is {' or '.join(map(str, values))}"
            for column, values in policy.keep_values.items()
        )
        return (
            f"the profile keeps it while {rules or 'other rows need it'}",
            f"Let the service finish with the kept row of {table}.",
        )
    if row.state == "live":
        return "it is in use", _for_live(row)
    return (
        "no owner takes it along",
        f"Remove the row of {table} through the service, or declare a part() link to"
        " its owner in the profile.",
    )


def _for_skipped(plan: Plan, row: Cause) -> str | None:
    if row.state == "live":
        return _for_live(row)
    if row.table in plan.graph.unsafe:
        return None
    if row.table in plan.graph.listed:
        return f"Ask for it by name, with 'db purge --table {row.table}'."
    if row.table in plan.graph.unlisted:
        return f"Add {row.table} to the profile's PURGE_TABLE_LIST; see 'db check'."
    return f"Remove the row of {row.table} through the service." if row.role else None


def _for_live(row: Cause) -> str | None:
    if row.role is None:
        return None
    return f"Delete the live row of {row.table} through the service, if it is unwanted."


def _for_recent(row: Cause, age_in_days: float) -> str:
    assert row.deleted_at is not None
    try:
        expiry = row.deleted_at + datetime.timedelta(days=age_in_days)
    except OverflowError:
        return f"Correct deleted_at on the row of {row.table}."
    return (
        f"Wait until {expiry:%Y-%m-%d %H:%M} UTC, when the row of {row.table} expires,"
        " or purge with a lower age."
    )
