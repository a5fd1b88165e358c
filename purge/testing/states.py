"""Writes a row's state into its flag and date, as the services do."""

import datetime
import enum
import random
from collections.abc import Mapping
from typing import Any

from purge.schema.policy import Flag, TablePolicy
from purge.testing import values


class State(enum.StrEnum):
    EXPIRED = "expired"
    RECENT = "recent"
    UNDATED = "undated"
    LIVE = "live"
    #: Live, with the date of a deletion that was undone.
    REVIVED = "revived"


_FLAGGED = (State.EXPIRED, State.RECENT, State.UNDATED)


def possible_states(policy: TablePolicy) -> list[State]:
    """Return the states that the table's columns can express."""
    if not policy.is_readable:
        return [State.LIVE]
    if not policy.dates:
        return [State.UNDATED, State.LIVE]
    dateless = policy.table.sql.c[policy.date_column].nullable
    return [state for state in State if dateless or state is not State.UNDATED]


def usual_flag(
    policy: TablePolicy, state: State, row: Mapping[str, Any], serial: int
) -> Any:
    """Return the flag as a service writes it: mostly the row's id, once deleted."""
    column = policy.table.sql.c[policy.flag_column]
    flagged = state in _FLAGGED
    if policy.flag is Flag.BOOLEAN:
        return flagged
    if policy.flag is Flag.INTEGER:
        id_ = row.get("id")
        number = id_ if isinstance(id_, int) and id_ > 0 else serial
        return min(number, values.largest_integer(column.type)) if flagged else 0
    length = getattr(column.type, "length", None) or 255
    if not flagged:
        counts_from_zero = "'0'" in (column.info["reflected"].get("default") or "")
        return "0" if counts_from_zero or length < len("False") else "False"
    text = str(row.get("id") or "True")
    fitting = [t for t in (text, text.replace("-", ""), "True") if len(t) <= length]
    return fitting[0] if fitting else "1"


def rarer_flags(policy: TablePolicy, state: State) -> list[Any]:
    """Return the other spellings of a flag that old databases hold."""
    column = policy.table.sql.c[policy.flag_column]
    flagged = state in _FLAGGED
    flags: list[Any] = [None] if column.nullable and not flagged else []
    if policy.flag is Flag.INTEGER and flagged:
        flags += [1]
    if policy.flag is Flag.STRING:
        length = getattr(column.type, "length", None) or 255
        texts = (
            ["True", "1"] if flagged else ["False", "FALSE", "f", "No", "N", "0", ""]
        )
        flags += [text for text in texts if len(text) <= length]
    return flags


def deletion_date(
    policy: TablePolicy, state: State, age: datetime.timedelta, rng: random.Random
) -> Any:
    """Return a date well to one side of the cutoff, so that slow tests agree."""
    column = policy.table.sql.c[policy.date_column]
    if state in (State.LIVE, State.UNDATED) and column.nullable:
        return None
    now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
    if state is State.RECENT:
        date = now - age + datetime.timedelta(hours=1) + age * rng.random() * 0.9
    else:
        # Older by more than any time zone's offset, which a purge allows for.
        date = now - age - datetime.timedelta(hours=15, days=365 * rng.random() ** 3)
    return values.moment(column.type, date.replace(microsecond=0))
