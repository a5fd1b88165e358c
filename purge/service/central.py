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
    def __init__(
        self,
        storage: Storage,
        conf: cfg.ConfigOpts | None = None,
        coordinator: Coordinator | None = None,
    ) -> None:
        """Without ``conf`` there is no policy file, and the defaults apply."""
        self._storage = storage
        self._policy = Policy(conf)
        self._coordinator = coordinator or Coordinator()
        self._calls = 0
        self._idle = threading.Condition()

    def purge_domain(self, context: Any, id: object) -> int:
        """Purge one deleted zone. Return 1, or 0 if it is live, held or gone."""
        with self._allowed("purge_domain", context, {"id": id}) as admin:
            return self._storage.purge_domain(admin, id)

    def purge_domains(
        self, context: Any, criterion: criteria.Criterion, limit: int | None = None
    ) -> int:
        """Purge up to ``limit`` of the deleted zones that match, and count them."""
        with self._allowed("purge_domains", context, criteria.vet(criterion)) as admin:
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
        """Purge or archive until ``deadline``, a Unix time, and return the report."""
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
