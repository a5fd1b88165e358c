"""Parts whose keys need never travel to Python: their owners' keys find them."""

from collections.abc import Collection

import sqlalchemy as sa

from purge.db.conditions import Rules
from purge.db.connection.session import Conflict
from purge.db.dialects.base import Query
from purge.db.engine.selection import Selection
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


def vet(connection: sa.Connection, rules: Rules, rows: Selection) -> int | None:
    """See that no cascade would start from rows, and lock them so that none comes to.

    Return their number, or None if their DELETE is as safe without a lock.
    """
    acting = [link for link in rules.plan.links_to(rows.table.name) if link.on_delete]
    needs_lock = rules.dialect.locks_before_deleting or not all(
        _may_cascade(rules, link) for link in acting
    )
    if not acting and not needs_lock:
        return None
    parents = rules.source(rows.table.name)
    each: Query = sa.select(sa.literal_column("1")).select_from(parents.sql)
    count = None
    if needs_lock:
        locked = rows.locking(each).subquery()
        counting = sa.select(sa.func.count()).select_from(locked)
        count = connection.execute(counting).scalar_one()
    for link in acting:
        referrers = rules.twin(link.child)
        query = rules.dialect.select_by(each.where(rows.where), rows.table, rows.by)
        query = query.join(referrers.sql, rules.joined(link, referrers, parents))
        if connection.execute(query.limit(1)).first():
            raise Conflict(f"a row refers by {link}")
    return count


def _may_cascade(rules: Rules, link: Link) -> bool:
    """Whether a row that comes to refer by a link, after the look, may go uncounted.

    Had it come a moment earlier, it would have gone as a part.
    """
    return (
        not rules.accounts_for_parts
        and link.on_delete == "CASCADE"
        and rules.carries_all(link)
        and rules.plan.is_leaf(link.child)
    )
