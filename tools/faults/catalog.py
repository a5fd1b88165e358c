"""Which fault meets which job on which site."""

import contextlib
import dataclasses
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from purge.tests.functional.faults import compacting, crashes, medleys, nova, races
from purge.tests.functional.faults.launcher import Launcher
from purge.tests.functional.faults.purging import JOBS
from purge.tests.functional.faults.trial import Fault, Site
from tools.faults import matrix, outages, sites, strains

PURGE = ("purge",)
#: The jobs in turn, from one trial to the next.
ANY = ("any",)


@dataclasses.dataclass(frozen=True)
class Scenario:
    name: str
    fault: Callable[[], Fault]
    #: One trial for each, in a round.
    jobs: Sequence[str] = PURGE
    #: Gives the site as this scenario sees it.
    through: Callable[[Site], AbstractContextManager[Site]] = contextlib.nullcontext
    #: A promise that the manual does not make here, so that breaking it is no failure.
    limit: str | None = None
    #: A way to break the engine, and the promise that must then be found broken.
    sabotage: tuple[str, str] | None = None


@dataclasses.dataclass(frozen=True)
class Group:
    """Scenarios that share a site, in their order. Groups are held side by side."""

    name: str
    site: Callable[[Launcher], AbstractContextManager[Site]]
    scenarios: Sequence[Scenario]


_kill = partial(crashes.Signal, signal.SIGKILL)
_cut = partial(crashes.Cut, None, "lock", "delete", "other")
_cut_commit = partial(crashes.Cut, None, "commit")
_cut_late = partial(crashes.Cut, "late", "commit")
_cut_then_revived = partial(crashes.Cut, "never", "commit", revive=True)
_revive = partial(races.Race, "revive")
_refer = partial(races.Race, "refer_to")
_select_delete = partial(sites.account, privileges="SELECT, DELETE")

_ANYWHERE = [
    Scenario("kill", _kill, JOBS),
    Scenario("kill-within-family", crashes.KillWithinFamily, ["archive"]),
    Scenario("sigterm", partial(crashes.Signal, signal.SIGTERM), ANY),
    Scenario("full-disk", outages.FullDisk, ["export"]),
    Scenario("revived", _revive, JOBS),
    Scenario("referred-to", _refer, ANY),
    Scenario("two-at-once", races.TwoAtOnce, ANY),
]
_ON_A_SERVER = [
    Scenario("kill-workers", partial(_kill, workers=3), ["export"]),
    Scenario("referred-to-late", races.LateReference),
    Scenario("cut", _cut, ANY),
    Scenario("cut-before-commit", partial(crashes.Cut, "never", "commit"), ANY),
    Scenario("cut-after-commit", partial(crashes.Cut, "unanswered", "commit"), JOBS),
    Scenario("cut-late-commit", _cut_late),
    Scenario("cut-then-revived", _cut_then_revived),
    Scenario("server-crash", partial(outages.Restart, crash=True), ANY),
    Scenario("server-restart", partial(outages.Restart, crash=False)),
    Scenario("deadlock", races.Deadlock, ANY),
    Scenario("held-lock", races.HeldLock, ANY),
    Scenario("giant-families", races.Giants),
    Scenario("kill-giant-families", partial(_kill, giants=1), ["archive"]),
    Scenario("load", strains.Load),
    Scenario("select-delete-revived", _revive, through=_select_delete),
    Scenario("select-delete-referred-to", _refer, through=_select_delete),
    Scenario("select-delete-cut", _cut_commit, through=_select_delete),
    Scenario("select-delete-late-commit", _cut_late, ["export"], _select_delete),
    Scenario("select-dry-run", partial(outages.DryRun, "SELECT")),
]


def _each(
    jobs: str, name: str, fault: Callable[[], Fault], *more: Any
) -> list[Scenario]:
    return [Scenario(f"{job}-{name}", fault, [job], *more) for job in jobs.split()]


_MODELLED = "declared shared trim orphans date-undated"
_cut_write = partial(crashes.Cut, None, "commit", "delete", "write")
_overtaken = partial(races.Overtaken, "delete", "templates")

_OTHER_JOBS_ANYWHERE = [
    *_each(_MODELLED, "saved", races.Rescue),
    *_each("trim orphans date-undated", "kill", _kill),
    *_each("shared", "kill", partial(crashes.KillWithinFamily, "delete", "templates")),
]
_OTHER_JOBS_ON_A_SERVER = [
    *_each("shared trim orphans date-undated api-orphans", "cut", _cut_write),
    *_each("declared date-undated", "cut-then-saved", _cut_then_revived),
    *_each("shared", "overtaken", _overtaken),
    *_each("api-export", "cut", _cut_commit),
    *_each("api-restore", "cut", nova.cut_api_commit),
    *_each("api-export", "cut-then-saved", nova.cut_then_revived),
    *_each("api-export", "kill", nova.kill_before_instances),
    *_each("api-restore", "kill", nova.kill_before_api_rows),
    *_each("api-orphans", "saved", races.Rescue),
    *_each("api-orphans", "kill", _kill),
    *_each("api-orphans", "cell-down", partial(nova.CellLost, at_first=True)),
    *_each("api-orphans", "cell-lost", partial(nova.CellLost, at_first=False)),
    *_each("compact", "lock-wait", compacting.Obstructed),
    *_each("compact", "cut", partial(compacting.Obstructed, "cut")),
    *_each("compact", "kill", partial(compacting.Obstructed, signal.SIGKILL)),
]
# Such an account can lock nothing on PostgreSQL, and so reads from a snapshot.
_WITHOUT_UPDATE = [
    *_each("shared trim", "select-delete-saved", races.Rescue, _select_delete),
    *_each("orphans", "select-delete-saved", races.Rescue, _select_delete, "lost"),
    *_each("shared", "select-delete-overtaken", _overtaken, _select_delete, "torn"),
]
_SABOTAGES = [
    Scenario(f"sabotage-{way.replace('_', '-')}", fault, [job], sabotage=(way, promise))
    for way, (fault, job, promise) in medleys.SABOTAGES.items()
]
_REPLICAS = [
    Scenario("lag", strains.Lag),
    Scenario("replica-down", strains.ReplicaDown),
]


def _driver(name: str) -> Callable[[Site], AbstractContextManager[Site]]:
    def through(site: Site) -> AbstractContextManager[Site]:
        url = (site.purge_url or site.url).set(drivername=name)
        return contextlib.nullcontext(dataclasses.replace(site, purge_url=url))

    return through


def _in_stacks(stacks: matrix.Stacks, *drivers: str) -> Iterator[Scenario]:
    for stack in matrix.STACKS:
        for driver in drivers:
            through = partial(stacks.site, stack, driver)
            name = f"{stack}-{driver.partition('+')[2]}"
            yield Scenario(name, medleys.Medley, ANY, through)


def groups(stacks: matrix.Stacks) -> list[Group]:
    mysql = ("mysql+pymysql", "mysql+mysqldb")
    postgresql = ("postgresql+psycopg2", "postgresql+psycopg")
    small_packets = Scenario("small-packets", outages.SmallPackets)
    stopped = Scenario("stopped", strains.StoppedReplication)
    other_jobs = [*_OTHER_JOBS_ANYWHERE, *_OTHER_JOBS_ON_A_SERVER]
    return [
        Group("mysql", sites.mysql, [*_ON_A_SERVER, small_packets]),
        Group("mariadb", sites.mariadb, [*_ON_A_SERVER, small_packets]),
        Group(
            "postgresql",
            sites.postgresql,
            [
                *_ON_A_SERVER,
                Scenario("deadlock-detected", races.Deadlock, through=_quick_detection),
            ],
        ),
        Group("mariadb", sites.mariadb, [*_in_stacks(stacks, *mysql)]),
        Group("postgresql", sites.postgresql, [*_in_stacks(stacks, *postgresql)]),
        Group(
            "galera",
            sites.galera,
            [
                Scenario("revived", _revive, ANY),
                Scenario("referred-to", _refer, ANY),
                Scenario("conflicts", partial(outages.Conflicts, "revive")),
                Scenario("kill", _kill, ["archive"]),
                Scenario("cut-commit", _cut_commit),
                Scenario(
                    "max-ws-rows",
                    partial(outages.SmallWriteSets, "wsrep_max_ws_rows", 60),
                    ["archive"],
                ),
                Scenario(
                    "max-ws-size",
                    partial(outages.SmallWriteSets, "wsrep_max_ws_size", 8192),
                ),
                Scenario("failover", outages.Failover, ["export"]),
                Scenario("flow-control", strains.FlowControl),
                *_each("shared trim", "saved", races.Rescue),
                *_each("compact", "refused", compacting.NoOnlineMethod),
                Scenario("node-crash", outages.NodeCrash),
            ],
        ),
        Group(
            "mariadb-statement",
            partial(sites.replicated_mariadb, log_format="STATEMENT"),
            [
                Scenario("revived", _revive, ANY),
                Scenario("referred-to", _refer, ANY),
                Scenario("referred-to-late", races.LateReference),
                Scenario("held-lock", races.HeldLock),
                Scenario("cut-commit", _cut_commit),
                *_each("shared trim orphans", "saved", races.Rescue),
            ],
        ),
        Group(
            "mariadb-replica",
            partial(sites.replicated_mariadb, log_format="ROW"),
            [*_REPLICAS, stopped],
        ),
        Group("mysql-replica", sites.replicated_mysql, [*_REPLICAS, stopped]),
        Group("postgresql-standby", sites.replicated_postgresql, _REPLICAS),
        Group(
            "pgbouncer",
            sites.pgbouncer,
            [
                Scenario(name, medleys.Medley, ANY, _driver(f"postgresql+{name}"))
                for name in ("psycopg2", "psycopg")
            ],
        ),
        Group("sqlite", sites.sqlite, [*_ANYWHERE, *_OTHER_JOBS_ANYWHERE]),
        Group("mysql", sites.mysql, other_jobs),
        Group("mariadb", sites.mariadb, other_jobs),
        Group("postgresql", sites.postgresql, [*other_jobs, *_WITHOUT_UPDATE]),
        Group("mariadb", sites.mariadb, [*_SABOTAGES, *_ANYWHERE]),
        Group("mysql", sites.mysql, [*_SABOTAGES[:2], *_ANYWHERE]),
        Group("postgresql", sites.postgresql, [*_SABOTAGES[:2], *_ANYWHERE]),
    ]


def _quick_detection(site: Site) -> AbstractContextManager[Site]:
    """Make the server find the deadlock before the run's own lock timeout ends it."""
    url = site.url.update_query_dict({"options": "-c deadlock_timeout=5ms"})
    return contextlib.nullcontext(dataclasses.replace(site, purge_url=url))
