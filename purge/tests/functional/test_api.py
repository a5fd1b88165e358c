"""The manners of ``purge_deleted_rows`` towards its caller."""

import contextlib
import io
import threading
import time
import types

import sqlalchemy as sa
from oslo_context import context
from oslo_db.sqlalchemy import enginefacade

from purge import exception
from purge.db import api
from purge.tests.support.base import ADMIN
from purge.tests.support.sketch import OLD, SketchTestCase, profile

_SETTINGS = {
    "sqlite": "PRAGMA busy_timeout",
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

    def test_nothing_is_printed(self):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            report = api.purge_deleted_rows(ADMIN, 30, None, engine=self.engine)
        self.assertEqual(("", 1), (printed.getvalue(), len(report.warnings)))

    def test_bad_arguments_touch_nothing(self):
        for words, options in [
            *(("age_in_days", {"age": it}) for it in (-1, 1e6, float("nan"), "30")),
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
