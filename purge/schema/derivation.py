"""Works out a profile for a schema that has none, and what else it might say."""

import re
from collections.abc import Iterator

import sqlalchemy as sa

from purge.profiles.definition import (
    VERSION_TABLES,
    ExpiryRule,
    Kind,
    LinkRule,
    Profile,
)
from purge.schema import ordering
from purge.schema.policy import TablePolicy
from purge.schema.tables import SHADOW_PREFIX, Schema, Table

DERIVED = "derived"

_DELETION = re.compile("delet|remov|archiv|trash|discard|destroy", re.IGNORECASE)
_FLAG = re.compile(rf"(is_?)?(del|({_DELETION.pattern})e?d)(_?fla?g)?", re.IGNORECASE)
_STATUS = re.compile("(.+_)?(status|state)", re.IGNORECASE)
_UPDATE = re.compile("updat|modif|chang", re.IGNORECASE)


def derive_profile(schema: Schema) -> Profile:
    """List every flagged table, and the unflagged ones that cascade from those.

    A table that may mark deleted rows in a way of its own is not taken for unflagged.
    """
    shadows = {SHADOW_PREFIX + name for name in schema} & schema.keys()
    own = {
        name: table
        for name, table in schema.items()
        if name not in shadows | VERSION_TABLES and table.schema is None
    }
    policies = {name: TablePolicy.of(table) for name, table in own.items()}
    cascades = [
        LinkRule(name, key.columns, key.parent, key.parent_columns, Kind.PART)
        for name, table in own.items()
        for key in table.foreign_keys
        if key.on_delete == "CASCADE"
        and not (policies[name].has_mark or policies[name].other_marks)
    ]
    listed = ordering.reachable(
        [name for name in own if policies[name].has_mark],
        [(rule.parent, rule.child) for rule in cascades],
    )
    edges = [(name, key.parent) for name in own for key in own[name].foreign_keys]
    groups = ordering.children_first(sorted(listed), edges)
    return Profile(
        name=DERIVED,
        tables=tuple(name for group in groups for name in group),
        exempt={
            **dict.fromkeys(sorted(own.keys() - listed), "has no deleted column"),
            **dict.fromkeys(sorted(shadows), "holds archived rows"),
        },
        links=tuple(rule for rule in cascades if rule.parent in listed),
    )


def likely_rules(table: Table, *, any_status: bool = False) -> Iterator[ExpiryRule]:
    """Yield the rules that a table's columns suggest. No run ever acts on them.

    :param any_status: Whether a status column counts, though its values are unknown.
    """
    if TablePolicy.of(table).has_mark or table.name.startswith(SHADOW_PREFIX):
        return
    dates = [n for n, it in table.columns.items() if isinstance(it.type, sa.DateTime)]
    deletions = list(filter(_DELETION.search, dates))
    date = tuple([*deletions, *filter(_UPDATE.search, dates)][:1])
    if flags := [n for n in table.columns if _FLAG.fullmatch(n) and n not in dates]:
        yield ExpiryRule(table.name, date or ("<date of deletion>",), flags[0])
    elif deletions:
        yield ExpiryRule(table.name, date)
    for name in filter(_STATUS.fullmatch, table.columns if date else ()):
        known = getattr(table.columns[name].type, "enums", ["DELETED"] * any_status)
        values = list(filter(_FLAG.fullmatch, known))
        if values and isinstance(table.columns[name].type, sa.String):
            yield ExpiryRule(table.name, date, where={name: values})
