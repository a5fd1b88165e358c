"""Takes a family out of the shadow tables, within the transaction that restores it."""

from collections.abc import Iterable, Sequence

import sqlalchemy as sa

from purge.db import keys
from purge.db.archive.shadows import hazards, shadows_of
from purge.db.connection.session import Conflict
from purge.db.dialects.base import Dialect
from purge.db.dialects.copying import Record
from purge.db.restore.matching import Matcher
from purge.db.restore.stage import PAGE, StagingStore, by_table
from purge.exception import InvalidInput
from purge.schema.predicates import Condition
from purge.schema.tables import SHADOW_PREFIX, Columns, Table


class Withdrawal:
    """Each row is deleted as soon as it is staged, and so is never found twice."""

    def __init__(
        self,
        connection: sa.Connection,
        dialect: Dialect,
        matcher: Matcher,
        stage: StagingStore,
    ) -> None:
        self._connection = connection
        self._dialect = dialect
        self._matcher = matcher
        self._graph = matcher.graph
        self._stage = stage
        self._shadows = shadows_of(matcher.graph)

    def take_family(self, table: Table, readings: Sequence[keys.Key]) -> None:
        """StagingStore a row, its parts and the archived rows that they need."""
        shadow = self._shadows.get(table.name)
        if shadow is None:
            raise InvalidInput(
                f"there is no table {SHADOW_PREFIX}{table.name}; to restore from an"
                " export, give --from DIR"
            )
        for key in readings:
            if not self._stage.size and shadow.has_columns(tuple(key)):
                where = self._matcher.keyed(shadow, key)
                query = sa.select(sa.null()).select_from(shadow.sql).where(where)
                if (
                    table.key
                    and len(self._connection.execute(query.limit(2)).all()) > 1
                ):
                    raise ambiguous(shadow.name, key)
                self._take(table.name, where)
        done = 0
        while rows := self._stage.page_after(done):
            for name, found in by_table(rows).items():
                self._follow(name, [row.record for row in found])
            done = rows[-1].id

    def _follow(self, name: str, records: list[Record]) -> None:
        for link in self._graph.links_to(name):
            if link.is_part:
                self._take_by(link.child, link.columns, records, link.parent_columns)
        for link in self._graph.links_from(name):
            needy = [it for it in records if not self._stage.has_parent(link, it)]
            # An archived owner is the part's own, whatever row has its id by now.
            if not link.is_part:
                places = self._matcher.without_parent(self._connection, link, needy)
                needy = [needy[place] for place in places]
            self._take_by(link.parent, link.parent_columns, needy, link.columns)

    def _take_by(
        self, name: str, columns: Columns, records: Iterable[Record], by: Columns
    ) -> None:
        shadow = self._shadows.get(name)
        if shadow is not None and shadow.has_columns(columns):
            for where in self._matcher.having(shadow, columns, records, by):
                self._take(name, where)

    def _take(self, name: str, where: Condition) -> None:
        shadow, stage = self._shadows[name], self._stage
        names, first, count = shadow.sql.c.keys(), stage.size, 0
        query = self._matcher.select(shadow, names).where(where)
        for hazard in hazards(self._graph, shadow):
            if shadow.hides_rows or self._connection.execute(query.limit(1)).first():
                raise InvalidInput(
                    f"{shadow.name} is not safe to delete from: {hazard}"
                )
        with self._connection.execute(query.execution_options(yield_per=PAGE)) as rows:
            for row in rows:
                stage.add(name, dict(zip(names, row, strict=True)))
                count += 1
        if count and not shadow.key:
            count -= self._delete(shadow, [where])
        # By key where there is one: a DELETE that scans would lock what it passes.
        while shadow.key and (page := stage.page_after(first)):
            records, key = (row.record for row in page), shadow.key
            count -= self._delete(
                shadow, self._matcher.having(shadow, key, records, key)
            )
            first = page[-1].id
        if count:
            raise Conflict(f"{shadow.name} has changed")

    def _delete(self, shadow: Table, finders: Iterable[Condition]) -> int:
        deletes = (self._dialect.delete(shadow, it, shadow.key) for it in finders)
        return sum(self._connection.execute(delete).rowcount for delete in deletes)


def ambiguous(place: str, key: keys.Key) -> InvalidInput:
    return InvalidInput(
        f"more than one row in {place} has {keys.describe(key)}; name the row by its"
        " key, or by more columns"
    )
