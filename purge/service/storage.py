"""The database, as central sees it. Each call is one run of the engine."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import sqlalchemy as sa

from purge.db import arguments, jobs
from purge.db.engine.runner import Variation
from purge.db.engine.sequel import Sequels
from purge.db.request import Pacing
from purge.exception import InvalidInput
from purge.profiles.loading import ProfileSource, load_profile
from purge.report import Report
from purge.service import criterion as criteria
from purge.service.recent_schema import RecentSchema
from purge.service.selections import Forcing, Matching

_ZONE_PROFILE = "designate"
_ZONE_TABLES = ("zones", "domains")


class Storage:
    """Every call needs an admin context, and applies no policy."""

    def __init__(
        self,
        engine: sa.Engine,
        *,
        profile: ProfileSource | None = None,
        api_engine: sa.Engine | None = None,
        cell_id: int | None = None,
        should_stop: Callable[[], bool] = lambda: False,
        **pacing: Any,
    ) -> None:
        chosen = None if profile is None else load_profile(profile)
        self._zone_profile = chosen or load_profile(_ZONE_PROFILE)
        self._should_stop = should_stop
        self._schema = RecentSchema()
        self._zone_sequels = Sequels()
        self._api_database: dict[str, Any] = {
            "api_engine": api_engine and self._schema.caching(api_engine),
            "cell_id": cell_id,
        }
        self._options: dict[str, Any] = {
            "engine": self._schema.caching(engine),
            "profile": chosen,
            **dataclasses.asdict(Pacing(**pacing)),
        }

    def rehearsal(self) -> Self:
        """Return a storage that vets each call against the schema, and does no more."""
        other = copy.copy(self)
        other._options = {**self._options, "dry_run": True}
        other._should_stop = lambda: True
        return other

    def purge_domain(self, context: Any, domain_id: object) -> int:
        """Purge one deleted zone. Return 1, or 0 if it is live, held or gone."""
        if domain_id is None:
            raise InvalidInput("the zone's id is missing; give one")
        # In a list, a value is never read as an operator or a pattern.
        return self.purge_domains(context, {"id": [domain_id]}, 1)

    def purge_domains(
        self, context: Any, criterion: criteria.Criterion, limit: int | None = None
    ) -> int:
        """Purge up to ``limit`` of the deleted zones that match, and count them."""
        zones = Matching(_ZONE_TABLES, criteria.vet(criterion))
        if limit is not None:
            arguments.count("limit", limit, hint=", or None for no limit")

        def should_stop() -> bool:
            # At its limit the engine would go on to find out whether more remain.
            return zones.count == limit or self._should_stop()

        self._remove(
            context,
            0,
            limit,
            zones,
            self._zone_sequels,
            profile=self._zone_profile,
            should_stop=should_stop,
        )
        return zones.count

    def remove_deleted_rows(
        self,
        context: Any,
        age_in_days: float,
        max_rows: int | None = None,
        *,
        archive: bool = False,
        tables: Sequence[str] | None = None,
        max_runtime: float | None = None,
    ) -> Report:
        """Purge or archive, within both this ``max_runtime`` and the storage's."""
        budgets = filter(None, [max_runtime, self._options["max_runtime"]])
        return self._remove(
            context,
            age_in_days,
            max_rows,
            archive=archive,
            tables=tables,
            max_runtime=min(budgets, default=None),
            should_stop=self._should_stop,
            **self._api_database,
        )

    def hard_delete(
        self, context: Any, table: str, key: object, *, force: bool = False
    ) -> int:
        """Delete one row with its parts, for good, even if it is live.

        ``key`` is the value of the table's key, or a mapping of its columns to
        values. Return 1, or 0 if there is no such row.
        """
        if force is not True:
            raise InvalidInput(
                "a hard delete removes even a live row, for good; pass force=True"
            )
        report = self._remove(context, 0, None, Forcing(table, key))
        outcome = report.tables[table]
        if outcome.purged:
            return 1
        if outcome.held or outcome.kept:
            holders = ", ".join(outcome.held_by) or "the profile's KEEP_ROWS"
            raise InvalidInput(f"the row is held by {holders}; remove what holds it")
        if not report.complete:
            raise InvalidInput("the row is in use, or time ran out; try again")
        return 0

    def _remove(
        self,
        context: Any,
        age_in_days: float,
        max_rows: int | None,
        *variations: Variation,
        **options: Any,
    ) -> Report:
        cutoff, options = arguments.cutoff(age_in_days), self._options | options
        return self._schema.run(
            lambda schema: jobs.remove(
                context, cutoff, max_rows, [schema, *variations], **options
            )
        )
