"""The calls that tasks and other clients make, each behind its policy rule."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from oslo_config import cfg
from oslo_context import context as contexts

from purge.db import arguments, opening
from purge.service import criterion as criteria
from purge.service.coordination import Coordinator
from purge.service.policies import Policy
from purge.service.storage import Storage

_SHORTEST_RUN = 0.001


class Central:
    """Carries out purges for callers whom the policy allows.

    Each call raises ``NotAuthorized`` if the policy refuses it, ``InvalidInput`` for a
    bad argument, and ``DatabaseError`` if the database fails.

    :param storage: The database to work on.
    :param conf: Says where the policy file is. Without it, the default rules apply.
    :param coordinator: Keeps two runs on the whole database apart. By default it knows
        only of this process.
    """

    def __init__(
        self,
        storage: Storage,
        conf: cfg.ConfigOpts | None = None,
        coordinator: Coordinator | None = None,
    ) -> None:
        self._storage = storage
        self._policy = Policy(conf)
        self._coordinator = coordinator or Coordinator()
        self._calls = 0
        self._idle = threading.Condition()

    def purge_domain(self, context: Any, id: object) -> int:
        """Purge one deleted zone.

        :param context: The caller's context, which the policy must allow.
        :param id: The zone's id, with or without dashes.
        :returns: 1, or 0 if the zone is live, held or missing.
        """
        with self._allowed("purge_domain", context, {"id": id}) as admin:
            return self._storage.purge_domain(admin, id)

    def purge_domains(
        self, context: Any, criterion: criteria.Criterion, limit: int | None = None
    ) -> int:
        """Purge the deleted zones that match a criterion.

        :param context: The caller's context, which the policy must allow.
        :param criterion: For each column, the value or comparison that it must match.
        :param limit: The most zones to purge, or None for no limit.
        :returns: The number of zones purged.
        """
        with self._allowed(
            "purge_domains", context, criteria.validated(criterion)
        ) as admin:
            return self._storage.purge_domains(admin, criterion, limit)

    def purge_deleted_rows(
        self,
        context: Any,
        age_in_days: float,
        max_rows: int | None = None,
        *,
        archive: bool = False,
        tables: Sequence[str] | None = None,
        deadline: float | None = None,
    ) -> dict[str, Any]:
        """Purge or archive the expired rows of the whole database.

        :param context: The caller's context, which the policy must allow.
        :param age_in_days: Rows that were soft-deleted this long ago are expired.
        :param max_rows: The most expired rows to delete from each table.
        :param archive: Whether to move the rows into shadow tables.
        :param tables: Only these tables' rows, their parts and expired descendants.
        :param deadline: The Unix time at which the run stops.
        :returns: The report, as ``--format json`` prints it.
        :raises AlreadyRunning: If another such run is in progress.
        """
        rule = "archive_deleted_rows" if archive else "purge_deleted_rows"
        with (
            self._allowed(rule, context, {}) as admin,
            # Held here, since a run goes on when its caller has died or given up.
            self._coordinator.exclusive("database"),
        ):
            return self._storage.remove_deleted_rows(
                admin,
                age_in_days,
                max_rows,
                archive=archive,
                tables=tables,
                max_runtime=None if deadline is None else _seconds_until(deadline),
            ).as_dict()

    def wait(self) -> None:
        """Return once no call is in progress."""
        with self._idle:
            self._idle.wait_for(lambda: not self._calls)

    @contextlib.contextmanager
    def _allowed(
        self, rule: str, context: Any, target: Mapping[str, object]
    ) -> Iterator[contexts.RequestContext]:
        """Yield an admin context for storage, since the policy may allow others."""
        self._policy.enforce(rule, context, target)
        opening.require_no_transaction(context)
        with self._idle:
            self._calls += 1
        try:
            yield contexts.RequestContext(is_admin=True, overwrite=False)
        finally:
            with self._idle:
                self._calls -= 1
                self._idle.notify_all()


def _seconds_until(deadline: float) -> float:
    # Callers give a time and not a length, since a call may wait in the broker.
    left = arguments.number("deadline", deadline, 0, math.inf) - time.time()
    return max(left, _SHORTEST_RUN)
