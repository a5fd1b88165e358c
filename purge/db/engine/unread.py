"""Parts whose keys need never travel to Python: their owners' keys find them."""

from collections.abc import Collection

import sqlalchemy as sa

from purge.db.dialects.base import Query
from purge.db.engine.selection import Selection
from purge.db.rules import Rules
from purge.db.session import Conflict
from purge.profiles.definition import Kind
from purge.schema.graph import Link


def can_go(rules: Rules, table: str, followed: Collection[Link]) -> bool:
    """Whether no statement would need the keys of a table's parts.

    ``followed`` are the links along which further parts are sought.
    """
    dialect = rules.dialect

    def needs_keys(link: Link) -> bool:
        if link in followed or link.kind is Kind.REPARENT:
            return True
        if rules.plan.is_cyclic(link) or not is_enforced(rules, link):
            return True
        # Where a read must lock to be current, a join could lock live rows.
        can_look = dialect.deletes_by_range and lock_shuts_out(rules, link)
        return bool(link.on_delete) and not can_look

    # A keeper's answer may change between a sink's copy and the DELETE.
    return not rules.has_keeper(rules.source(table)) and not any(
        map(needs_keys, rules.plan.links_to(table))
    )


def is_enforced(rules: Rules, link: Link) -> bool:
    return link.foreign_key is not None and rules.dialect.enforces_foreign_keys


def lock_shuts_out(rules: Rules, link: Link) -> bool:
    """Whether a parent's own lock makes a new reference by this link wait."""
    guards = rules.dialect.guards(rules.plan.tables[link.parent], link.parent_columns)
    return is_enforced(rules, link) and next(guards, None) is None


def lock(connection: sa.Connection, rules: Rules, rows: Selection) -> int | None:
    """Lock rows and see that no cascade would start from them. Return their number.

    Return None, and lock nothing, if the DELETE is as safe by itself.
    """
    acting = [link for link in rules.plan.links_to(rows.table.name) if link.on_delete]
    if not acting and not rules.dialect.locks_before_deleting:
        return None
    parents = rules.source(rows.table.name)
    each: Query = sa.select(sa.literal_column("1")).select_from(parents.sql)
    locking = sa.select(sa.func.count()).select_from(rows.locking(each).subquery())
    count = connection.execute(locking).scalar_one()
    each = rules.dialect.select_by(each.where(rows.where), rows.table, rows.by)
    for link in acting:
        referrers = rules.alias(link.child)
        query = each.join(referrers.sql, rules.joined(link, referrers, parents))
        if connection.execute(query.limit(1)).first():
            raise Conflict(f"a row refers by {link}")
    return count
