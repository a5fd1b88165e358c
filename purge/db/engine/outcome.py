"""What one transaction removed, and how to tell afterwards that it was committed."""

import collections
import dataclasses

import sqlalchemy as sa

from purge.db.conditions import Rules
from purge.db.dialects.base import Condition, Query
from purge.schema.tables import Table


@dataclasses.dataclass
class Outcome:
    purged: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    reparented: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    #: Of the rows purged, those that went on their own account.
    own: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    #: Rows by which a later transaction can tell whether this one was committed:
    #: their table, what finds them, and how many it finds if it was.
    evidence: tuple[Table, Condition, int] | None = None

    @property
    def rows(self) -> int:
        return self.purged.total() + self.reparented.total()


def took_effect(connection: sa.Connection, rules: Rules, outcome: Outcome) -> bool:
    """Tell whether a transaction whose COMMIT got no answer was committed."""
    if outcome.evidence is None:
        return False
    table, where, left = outcome.evidence
    query: Query = sa.select(sa.literal_column("1")).select_from(table.sql).where(where)
    # The lock makes this wait for a transaction that the server has yet to end.
    query = rules.dialect.locking(query.limit(left + 1), table, skip=False)
    return len(connection.execute(query).all()) <= left
