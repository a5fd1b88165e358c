"""The manners of ``purge_deleted_rows`` towards its caller."""

import contextlib
import datetime
import io
import threading
import time
import types
from unittest import mock

import sqlalchemy as sa
from oslo_context import context
from oslo_db.sqlalchemy import enginefacade
from oslo_utils import timeutils

from purge import exception
from purge.db import api
from purge.db.engine import fast_path
from purge.tests.support import build
from purge.tests.support.base import ADMIN
from purge.tests.support.sketch import OLD, SketchTestCase, profile

_SETTINGS = {
    "sqlite": "SELECT * FROM pragma_busy_timeout, pragma_cache_size",
    "mysql": "SELECT @@innodb_lock_wait_timeout, @@lock_wait_timeout, @@time_zone,"
    " @@foreign_key_checks",
    "postgresql": "SELECT name, setting FROM pg_settings",
}


class Volumes(SketchTestCase):
    def setUp(self):
        super().setUp()
        self.table("volumes")
        self.add("volumes", *range(10), age=OLD)

    def assertRefused(self, kind, words, call, *arguments, **options):
        self.assertIn(words, str(self.assertRaises(kind, call, *arguments, **options)))
        self.assertLeft(volumes=[*range(10)])


class TestCallers(Volumes):
    def test_only_an_administrator_may_purge(self):
        for caller in context.RequestContext(is_admin=False), None, object():
            self.assertRefused(
                *(exception.NotAuthorized, "admin", api.purge_deleted_rows),
                *(caller, 30, None),
                engine=self.engine,
            )
        anything = types.SimpleNamespace(is_admin=True)
        report = api.purge_deleted_rows(anything, 30, -1, engine=self.engine)
        self.assertEqual(10, report.total)

    def test_the_global_enginefacade_but_not_inside_its_transaction(self):
        facade = enginefacade.transaction_context()
        facade.configure(connection=self.url)
        self.addCleanup(facade.dispose_pool)
        self.addCleanup(enginefacade._context_manager.patch_factory(facade))

        with enginefacade.writer.using(caller := context.get_admin_context()):
            self.assertRefused(
                *(exception.InvalidInput, "open transaction", api.purge_deleted_rows),
                *(caller, 30, None),
            )
        self.assertEqual(10, api.purge_deleted_rows(caller, 30, None).total)

    def test_a_pool_of_one_is_enough_and_is_left_as_it_was(self):
        engine = sa.create_engine(self.url, pool_size=1, max_overflow=0)
        self.addCleanup(engine.dispose)

        def settings():
            with engine.connect() as connection:
                found = connection.exec_driver_sql(_SETTINGS[self.backend]).all()
                return found, connection.get_isolation_level()

        before = settings()
        self.assertEqual(10, self.purge(engine=engine).total)
        self.assertEqual(before, settings())

    def test_more_workers_than_the_pool_has_connections(self):
        engine = sa.create_engine(self.url, pool_size=1, max_overflow=0)
        self.addCleanup(engine.dispose)

        self.assertEqual(10, self.purge(engine=engine, workers=3).total)

    def test_a_list_of_composite_keys_under_any_sqlalchemy(self):
        self.table("zones", key=("id", "pool"))
        self.add("zones", 0, 99, age=OLD, pool=1)
        # As where few rows are expired, they are then found by their keys.
        self.patch(fast_path, "_DENSE", 2)
        for name in "records", "masters":
            link = sa.ForeignKeyConstraint(["zone", "pool"], ["zones.id", "zones.pool"])
            self.table(name, "zone", "pool", link)
            self.add(name, 1, zone=0, pool=1)

        self.assertEqual(1, self.purge(tables=["zones"]).total)

    def test_nothing_is_printed(self):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            report = api.purge_deleted_rows(ADMIN, 30, None, engine=self.engine)
        self.assertEqual(("", 1), (printed.getvalue(), len(report.warnings)))

    def test_bad_arguments_touch_nothing(self):
        for words, options in [
            *(("age_in_days", {"age": it}) for it in (-1, 1e6, float("nan"), "a")),
            ("age_in_days", {"age": None}),
            ("not both", {"before": datetime.datetime(2020, 1, 1)}),
            ("must be a datetime", {"age": None, "before": "2020-01-01"}),
            ("must be a datetime", {"age": None, "before": datetime.datetime.min}),
            ("enginefacade context manager, not a str", {"engine": self.url}),
            *(("max_rows", {"max_rows": it}) for it in (10**30, 0, -2, 1.5, True)),
            ("did you mean 'volumes'", {"tables": ["volume"]}),
            ("list of table names", {"tables": []}),
            ("column 'colour'", {"where": {"colour": "red"}}),
            ("whole number", {"where": {"id": "1 OR 1"}}),
            ("batch_size", {"batch_size": 0}),
            ("workers", {"workers": 1000}),
            ("replicas", {"replicas": "mysql+pymysql://127.0.0.1/"}),
            ("does not fit", {"profile": "nova"}),
            ("none of", {"profile": profile("instances")}),
        ]:
            self.assertRefused(exception.InvalidInput, words, self.purge, **options)


class TestInAServicesDatabaseLayer(Volumes):
    def test_an_age_as_text(self):
        self.assertEqual([0, 10], [self.purge(age=it).total for it in ("50", "30.5")])

    def test_a_cutoff_with_or_without_a_zone(self):
        deleted_at = datetime.datetime(2020, 1, 1, 12)
        for id_ in 0, 1:
            self.update("volumes", id_, deleted_at=deleted_at.replace(second=id_))
        east = datetime.timezone(datetime.timedelta(hours=2))

        self.purge(age=None, before=deleted_at.replace(hour=13, tzinfo=east))
        self.assertLeft(volumes=[*range(10)])
        self.purge(age=None, before=deleted_at)
        self.assertLeft(volumes=[*range(1, 10)])

    def test_the_services_test_clock(self):
        now = timeutils.utcnow()
        for days, total in (OLD - 29, 0), (OLD - 31, 10):
            then = now - datetime.timedelta(days=days)
            with mock.patch.object(timeutils, "utcnow", return_value=then):
                self.assertEqual(total, self.purge().total)

    def test_an_enginefacade_in_place_of_an_engine(self):
        facade = enginefacade.transaction_context()
        self.assertRefused(
            exception.InvalidInput, "has no connection", self.purge, engine=facade
        )
        facade = enginefacade.transaction_context()
        facade.configure(connection=self.url)
        self.addCleanup(facade.dispose_pool)

        self.assertEqual(10, api.status(ADMIN, engine=facade.reader).totals.purgeable)
        self.assertEqual(10, self.purge(engine=facade).total)

    def test_an_unknown_keyword_is_named(self):
        for call in api.purge_deleted_rows, api.archive_deleted_rows:
            words = f"{call.__name__}() got an unexpected keyword argument 'dryrun'"
            self.assertRefused(TypeError, words, call, ADMIN, 30, dryrun=True)

    def test_the_keys_are_told_once_they_are_committed(self):
        self.table("ports", "uuid", flag=None, volume_id="volumes.id CASCADE")
        self.table("snapshots", volume_id="volumes.id")
        self.add("ports", 1, 2, uuid=lambda id_: 100 + id_, volume_id=lambda id_: id_)
        self.add("snapshots", 1, volume_id=2)
        told = {"volumes": [], "ports": []}

        def listen(table, keys):
            self.assertFalse({it["id"] for it in keys} & set(self.ids(table)))
            told[table] += keys

        self.purge(on_deleted=listen, dry_run=True)
        self.purge(on_deleted=listen, batch_size=3)

        self.assertEqual([{"id": 1, "uuid": 101}], told["ports"])
        self.assertCountEqual([{"id": n} for n in range(10) if n != 2], told["volumes"])

    def test_an_archive_moves_the_task_log_on_request(self):
        self.table("shadow_volumes")
        for name in "task_log", "shadow_task_log":
            dates = (sa.Column(it, sa.DateTime) for it in ("created_at", "updated_at"))
            self.table(name, *dates)
        ages = {1: build.days_ago(OLD), 2: build.days_ago(1), 3: None}
        self.add("task_log", *ages, created_at=ages[1], updated_at=ages.get)

        for age, wanted, left in (30, False, 3), (30, True, 2), (0, True, 0):
            api.archive_deleted_rows(ADMIN, age, engine=self.engine, task_log=wanted)
            self.assertEqual(left, len(self.ids("task_log")))
        self.assertLeft(shadow_task_log=[1, 2, 3])

    def test_without_a_cutoff_the_whole_task_log_moves_but_no_live_row(self):
        self.table("shadow_volumes")
        for name in "task_log", "shadow_task_log":
            dates = (sa.Column(it, sa.DateTime) for it in ("created_at", "updated_at"))
            self.table(name, *dates)
        ages = {1: build.days_ago(-30), 2: None}
        self.add("task_log", *ages, created_at=ages[1], updated_at=ages.get)
        self.add("volumes", 20)

        api.archive_deleted_rows(
            ADMIN, None, before=datetime.datetime.max, engine=self.engine, task_log=True
        )

        self.assertLeft(task_log=[], shadow_task_log=[1, 2], volumes=[20])


class TestStopping(Volumes):
    def test_a_request_stops_it_between_batches(self):
        report = self.purge(
            batch_size=2, should_stop=lambda: len(self.ids("volumes")) < 7
        )

        self.assertEqual(("requested", False), (report.stopped, report.complete))
        self.assertEqual(10 - len(self.ids("volumes")), report.total)
        self.assertIn(report.total, (4, 5))

    def test_the_time_limit_cuts_a_sleep_short_and_says_what_remains(self):
        report = self.purge(batch_size=4, sleep=3600, max_runtime=2)

        self.assertEqual(("max_runtime", False), (report.stopped, report.complete))
        self.assertEqual(10 - len(self.ids("volumes")), report.total)
        self.assertEqual(["volumes"], report.unfinished)


class TestThrottle(Volumes):
    backends = ("mysql", "postgresql")

    def test_a_lag_that_cannot_be_read_pauses_and_at_last_fails(self):
        # The test server is neither a replica nor has any.
        lag = {"replicas": [self.url]} if self.backend == "mysql" else {"max_lag": 1}
        seen = []

        self.assertRefused(
            *(exception.DatabaseError, "cannot be read", self.purge),
            **lag,
            max_pause=0.6,
            on_progress=seen.append,
        )
        self.assertEqual("paused", seen[-1].activity)

    def test_a_lag_of_the_other_kind_is_refused(self):
        lag = {"max_lag": 1} if self.backend == "mysql" else {"replicas": [self.url]}
        self.assertRefused(exception.InvalidInput, "max_lag", self.purge, **lag)

    def test_load_pauses_it_until_the_load_is_gone(self):
        sleep = sa.func.sleep if self.backend == "mysql" else sa.func.pg_sleep
        done, reasons = threading.Event(), []

        def load():
            with self.engine.connect() as connection:
                while not done.is_set():
                    connection.execute(sa.select(sleep(1)))

        def watch(progress):
            if progress.activity == "paused":
                reasons.append(progress.detail)
                done.set()

        threads = [threading.Thread(target=load) for _ in range(4)]
        for thread in threads:
            thread.start()
            self.addCleanup(thread.join)
        self.addCleanup(done.set)
        time.sleep(0.2)
        report = self.purge(
            max_load=3,
            batch_size=1,
            on_progress=watch,
            should_stop=lambda: not done.is_set() and time.sleep(0.1),
        )

        self.assertIn("server load is", reasons[0])
        self.assertEqual(10, report.total)
        self.assertGreater(report.paused_seconds, 0)
