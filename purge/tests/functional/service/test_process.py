"""One real process, with neither broker nor coordinator."""

import datetime
import re

import psutil
import sqlalchemy as sa

from purge.db import api
from purge.example import database as example
from purge.tests.functional.dropins.base import NovaTestCase
from purge.tests.functional.service import third_party
from purge.tests.functional.service.processes import DOMAIN_PURGE, ServiceTestCase
from purge.tests.support.base import ADMIN
from purge.tests.support.relay import Relay
from purge.tests.support.zones import RECORDS, ZONES, Zones

GENERAL = "database_purge"


class TestOnEachDatabase(ServiceTestCase):
    def test_it_purges_zones_and_outlives_a_restart_of_the_database(self):
        zones = Zones(self.engine)
        zones.add("live")
        zones.add("recent", 6.9)
        zones.add_many(3, days=7.1)
        relay = None if self.backend == "sqlite" else self.enterContext(Relay(self.url))
        service = self.start(
            DOMAIN_PURGE + "limit = 2\n", "--debug", url=relay and relay.url
        )
        service.until(lambda: service.figure("removed_total") == 3)
        counts = re.findall(r"purged (\d+) zone", service.log)
        self.assertEqual(["2", "1"], counts[:2])
        self.assertEqual([], psutil.Process(service.popen.pid).children())

        if relay:
            relay.go_down()
            zones.add("meanwhile", 8)
            service.until(lambda: service.figure("failed_cycles_total"))
            self.assertEqual(0, service.figure("last_cycle_success"))
            relay.is_up = True
            service.until(lambda: service.figure("removed_total") == 4)
        self.assertEqual(0, service.terminate())
        self.assertEqual(["live", "recent"], zones.names())
        if password := sa.make_url(self.url).password:
            self.assertNotIn(f":{password}@", service.log)


class TestProcess(ServiceTestCase):
    backends = ["sqlite"]

    def test_todays_spelling_in_a_file_from_windows(self):
        zones = Zones(self.engine)
        zones.add("recent", 0.9)
        zones.add_many(4, days=1.1)
        text = (
            "[producer_task:zone_purge]\r\ninterval = 3600\r\nbatch_size = 3\r\n"
            "time_threshold = 86400\r\nper_page = 100\r\n"
        )
        service = self.start(text, encoding="utf-16")
        service.until_logged("purged 3 zones")
        self.assertEqual(0, service.terminate())
        self.assertEqual(2, len(zones.names()))
        self.assertNotIn("WARNING", service.log)

    def test_sigterm_finishes_the_batch(self):
        zones = Zones(self.engine)
        zones.add_many(20, days=8)
        service = self.start(DOMAIN_PURGE + "[purge]\nbatch_size = 9\nsleep = 3600\n")
        service.until(lambda: len(zones.names()) < 20)
        self.assertEqual(0, service.terminate())
        left = zones.rows(ZONES.c.id)
        self.assertNotEqual([], left)
        self.assertEqual(sorted(left), sorted(zones.rows(RECORDS.c.zone_id)))
        self.assertEqual(20 - len(left), service.figure("last_cycle_removed"))

    def test_a_third_partys_cycles_never_overlap_and_go_on_after_a_failure(self):
        service = self.start(
            "[task:dawdler]\nrun_interval = 0.01\nremoves = 7\n",
            files=third_party.package(),
        )
        service.until_cycles(4, "dawdler")
        self.assertEqual(0, service.terminate())
        cycles = int(service.figure("cycles_total", "dawdler"))
        self.assertEqual(["in", "out"] * cycles, re.findall("<(in|out)>", service.log))
        self.assertEqual(1, service.figure("failed_cycles_total", "dawdler"))
        self.assertEqual(7 * (cycles - 1), service.figure("removed_total", "dawdler"))
        self.assertIn(r"no luck at amqp://user:***@host \x1b[2J", service.log)

    def test_memory_stays_flat(self):
        Zones(self.engine).add("live")
        service = self.start("[zone_manager:domain_purge]\nrun_interval = 0.001\n")
        process, sizes = psutil.Process(service.popen.pid), []
        for cycles in 300, 2000:
            service.until_cycles(cycles)
            sizes.append(process.memory_info().rss)
        self.assertEqual(0, service.figure("failed_cycles_total"))
        self.assertLess(sizes[1] - sizes[0], 5 * 2**20)


class TestGeneralTask(ServiceTestCase):
    backends = ["sqlite"]

    def setUp(self):
        super().setUp()
        example.db_sync(self.engine)
        example.add_sample_rows(self.engine)
        self.backlog = self.left()

    def left(self):
        return api.purge_deleted_rows(
            ADMIN, 30, None, engine=self.engine, dry_run=True
        ).total

    def task(self, text):
        return self.start(f"[task:database_purge]\nage_in_days = 30\n{text}\n")

    def window(self, opens, closes):
        now = datetime.datetime.now(datetime.timezone.utc)
        ends = (now + datetime.timedelta(hours=hours) for hours in (opens, closes))
        return "window = {:%H:%M}-{:%H:%M}".format(*ends)

    def test_in_its_window_it_removes_what_a_purge_would(self):
        service = self.task(self.window(-1, 1))
        service.until_logged(f"purged {self.backlog:,} rows")
        self.assertEqual(0, service.terminate())
        self.assertEqual(self.backlog, service.figure("last_cycle_removed", GENERAL))
        self.assertEqual(0, self.left())

    def test_outside_its_window_it_waits(self):
        service = self.task(self.window(2, 3))
        service.until_logged("for its window")
        self.assertEqual(0, service.terminate())
        self.assertEqual(self.backlog, self.left())

    def test_the_time_budget_ends_a_paced_cycle(self):
        service = self.task(
            "time_budget = 1\nrun_interval = 0.1\n"
            "[purge]\nbatch_size = 20\nsleep = 3600"
        )
        service.until(lambda: service.figure("removed_total", GENERAL))
        self.assertIn("time ran out", service.log)
        self.assertLessEqual(service.figure("last_cycle_removed", GENERAL), 20)

    def test_it_archives(self):
        originals, shadows = sa.MetaData(), sa.MetaData()
        originals.reflect(self.engine)
        for name, table in originals.tables.items():
            columns = (sa.Column(column.name, column.type) for column in table.c)
            sa.Table(f"shadow_{name}", shadows, *columns)
        shadows.create_all(self.engine)
        service = self.task("action = archive")
        service.until_logged(f"archived {self.backlog:,} rows")
        with self.engine.connect() as connection:
            moved = [
                connection.execute(it.select()).all() for it in shadows.sorted_tables
            ]
        self.assertEqual(self.backlog, sum(map(len, moved)))


class TestNova(NovaTestCase, ServiceTestCase):
    backends = ["sqlite"]

    def test_the_api_database_loses_the_instances_that_go(self):
        self.add_instance("old", 40)
        self.add_instance("live", None)
        service = self.start(
            f"[api_database]\nconnection = {self.api.url}\n"
            "[task:database_purge]\nage_in_days = 30\n"
        )
        service.until_logged("purged 3 rows")
        self.assert_instances(["live"])
        self.assert_api_has(["live"])
