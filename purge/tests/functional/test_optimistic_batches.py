"""Once a key range is found free, the next ones are deleted without a precheck.

Each test puts something unexpected deep into a tidy table.
"""

import logging
import re
import tempfile

import fixtures
import sqlalchemy as sa

from purge.db import api
from purge.db.engine import fast_path, precheck
from purge.profiles import holds, part, reparent
from purge.tests.support import base, build
from purge.tests.support.sketch import OLD, RECENT, SketchTestCase, profile

_VOLUMES = range(300)
_LIVE = [n for n in _VOLUMES if n % 10 == 0]
_EXPIRED = [n for n in _VOLUMES if n % 10]
_DEEP = 255
_LIMIT = 60


class TidyVolumes(SketchTestCase):
    backends = ("mysql", "postgresql")

    def setUp(self):
        super().setUp()
        self.table("volumes", "source_id")
        self.table("hosts")
        self.table("actions", flag=None, volume_id="volumes.id")
        self.table("events", flag=None, action_id="actions.id")
        self.table("labels", volume_id="volumes.id CASCADE", host_id="hosts.id")
        self.table("snapshots", volume_id="volumes.id CASCADE")
        self.table("backups", "volume_id")
        self.add("volumes", *_LIVE)
        self.add("volumes", *_EXPIRED, age=OLD)
        self.add("actions", *_VOLUMES, volume_id=lambda n: n)
        self.add("events", *_VOLUMES, action_id=lambda n: n)
        self.links = [
            part("actions.volume_id", "volumes.id"),
            part("events.action_id", "actions.id"),
            part("labels.volume_id", "volumes.id"),
            holds("backups.volume_id", "volumes.id"),
            reparent("volumes.source_id", "volumes.id"),
        ]
        self.settings = {}

    def options(self):
        tables = "events", "actions", "labels", "snapshots", "backups", "volumes"
        others = self.metadata.tables.keys() & {"hosts", "clones"}
        return {
            "engine": self.engine,
            "profile": profile(*tables, *others, links=self.links, **self.settings),
            "batch_size": _LIMIT,
            "max_transaction_rows": _LIMIT,
        }

    def purge(self, **options):
        return super().purge(**self.options(), **options)

    def add_undated_labels(self, *ids, **values):
        self.add("labels", *ids, deleted=7, **values)

    def assert_families(self, *kept):
        left = sorted([*_LIVE, *kept])
        self.assertLeft(volumes=left, actions=left, events=left)

    def after_each(self, pattern, action):
        @sa.event.listens_for(self.engine, "after_cursor_execute")
        def listen(connection, cursor, statement, *rest):
            if re.search(pattern, statement):
                action(cursor)

    def changes_by_transaction(self):
        """Return a list that fills up, with those that are rolled back too."""
        changes = []

        def count(cursor):
            changes[-1] += cursor.rowcount

        sa.event.listen(self.engine, "begin", lambda _: changes.append(0))
        self.after_each(r"\bDELETE FROM|^UPDATE", count)
        return changes


class TestSurprises(TidyVolumes):
    def test_none(self):
        prechecks = self.spy(precheck.Precheck, "by_path")

        report = self.purge()

        self.assert_families()
        self.assertEqual((3 * len(_EXPIRED), True), (report.total, report.complete))
        with self.engine.connect() as connection:
            if self.backend == "postgresql" or connection.dialect.is_mariadb:
                self.assertLess(4 * len(prechecks), report.transactions)

    def test_a_live_row_behind_a_cascade(self):
        self.add("snapshots", 1, volume_id=_DEEP)

        self.assertEqual({"snapshots": 1}, self.purge().tables["volumes"].held_by)
        self.assert_families(_DEEP)
        self.assertLeft(snapshots=[1])

    def test_a_reference_without_a_foreign_key(self):
        self.add("backups", 1, volume_id=_DEEP)

        self.assertEqual({"backups": 1}, self.purge().tables["volumes"].held_by)
        self.assert_families(_DEEP)

    def test_rows_that_come_into_empty_tables(self):
        self.table("clones", "volume_id")
        self.links.append(holds("clones.volume_id", "volumes.id"))
        arrivals = {"snapshots": _DEEP, "backups": _DEEP - 100}

        def arrive(cursor):
            while arrivals:
                name, volume = arrivals.popitem()
                self.add(name, 1, volume_id=volume)

        self.after_each("DELETE FROM volumes", arrive)
        self.purge()

        self.assert_families(_DEEP, _DEEP - 100)
        self.assertLeft(snapshots=[1], backups=[1])

    def test_a_live_part_among_those_that_go(self):
        self.add_undated_labels(*_EXPIRED, volume_id=lambda n: n)
        self.add("labels", 1000, volume_id=_DEEP)

        self.purge()

        self.assert_families(_DEEP)
        self.assertLeft(labels=[_DEEP, 1000])

    def test_a_new_kind_of_part_is_counted(self):
        self.add_undated_labels(1, volume_id=_DEEP)

        self.assertEqual(1, self.purge().tables["labels"].purged)
        self.assert_families()

    def test_a_part_that_must_stay_with_a_whole_owner(self):
        self.links += [
            part("labels.host_id", "hosts.id"),
            holds("backups.id", "hosts.id"),
        ]
        self.settings = {"whole": ("hosts",)}
        self.add("hosts", 1, age=OLD)
        self.add("backups", 1)
        self.add_undated_labels(*_EXPIRED, volume_id=lambda n: n)
        self.update("labels", _DEEP, host_id=1)

        self.purge()

        self.assert_families(_DEEP)
        self.assertLeft(labels=[_DEEP], hosts=[1])

    def test_undated_rows_are_counted_once(self):
        for id_ in 5, 125, _DEEP, 299:
            self.update("volumes", id_, deleted_at=None)

        self.assertEqual(4, self.purge(workers=2).tables["volumes"].undated)
        self.assert_families(5, 125, _DEEP, 299)

    def test_a_row_limit(self):
        report = self.purge(max_rows=200)

        self.assertEqual(200, report.tables["volumes"].purged)
        self.assertFalse(report.complete)

    def assert_bounded(self):
        changes = self.changes_by_transaction()

        self.assertTrue(self.purge().complete)

        self.assertLessEqual(max(changes), _LIMIT)

    def test_a_giant_family_never_passes_the_limit(self):
        self.add("events", *range(1000, 1500), action_id=_DEEP)

        self.assert_bounded()
        self.assert_families()

    def test_nor_do_its_middle_rows(self):
        self.add("actions", *range(1000, 1500), volume_id=_DEEP)

        self.assert_bounded()
        self.assert_families()

    def test_nor_do_children_that_must_move(self):
        self.add("volumes", *range(1000, 1200), source_id=_DEEP)

        self.assert_bounded()
        self.assertEqual({(None,)}, set(self.rows("volumes", "source_id")))


class TestSurprisesByKey(TestSurprises):
    """As where few rows are expired: each key range's keys are read first."""

    def setUp(self):
        super().setUp()
        self.patch(fast_path, "_CROWDED", 2)


class TestLiveRows(TidyVolumes):
    """No batch keeps a lock on the live rows that lie between its own."""

    def setUp(self):
        super().setUp()
        self.add("hosts", *_LIVE)
        self.add("hosts", *_EXPIRED, age=OLD)
        self.add("volumes", 1000, age=RECENT, source_id=_DEEP)
        for table in list(self.metadata.tables.values()):
            build.shadow(table).create(self.engine)
        self.settings = {"exempt": {"shadow_*": "archived rows"}}
        service = sa.create_engine(self.url, poolclass=sa.NullPool)
        self.free = set()

        def lock_live_rows(cursor):
            with service.begin() as connection:
                for name in "volumes", "actions", "events", "hosts":
                    table = self.metadata.tables[name]
                    query = table.select().where(table.c.id.in_(_LIVE))
                    found = connection.execute(query.with_for_update(skip_locked=True))
                    self.free.add(len(found.all()))

        self.after_each(r"DELETE FROM (volumes|hosts)", lock_live_rows)

    def assert_never_locked(self):
        self.assertLeft(volumes=[*_LIVE, 1000], events=_LIVE, hosts=_LIVE)
        self.assertEqual({len(_LIVE)}, self.free)

    def test_purge(self):
        self.purge()

        self.assert_never_locked()

    def test_archive(self):
        api.archive_deleted_rows(base.ADMIN, 30, **self.options())

        self.assert_never_locked()
        for name in "volumes", "actions", "events", "hosts":
            self.assertEqual(_EXPIRED, self.ids(f"shadow_{name}"))

    def test_export(self):
        folder = self.enterContext(tempfile.TemporaryDirectory())

        report = self.purge(export=folder)

        self.assert_never_locked()
        options = {"engine": self.engine, "profile": self.options()["profile"]}
        restored = api.restore_export(base.ADMIN, folder, **options)
        self.assertEqual(report.total, restored.total)


class TestRanges(SketchTestCase):
    """Where no parts were found, the foreign keys alone keep watch."""

    def setUp(self):
        super().setUp()
        self.table("volumes")
        self.table("snapshots", volume_id="volumes.id")
        self.add("volumes", *range(200), age=OLD)
        self.add("snapshots", 150, 199, volume_id=lambda n: n)

    def test_a_held_row_deep_in_a_free_table(self):
        report = self.purge(batch_size=20)

        self.assertLeft(volumes=[150, 199])
        self.assertEqual((198, True), (report.total, report.complete))

    def test_keys_that_are_switched_off_are_not_relied_on(self):
        switches = {
            "mysql": "SET foreign_key_checks = 0",
            "postgresql": "ALTER TABLE volumes DISABLE TRIGGER ALL",
            "sqlite": "PRAGMA foreign_keys = OFF",
        }
        with self.engine.begin() as connection:
            try:
                connection.exec_driver_sql(switches[self.backend])
            except Exception as error:
                self.skipTest(f"the account may not switch keys off: {error}")

        self.purge(batch_size=20)

        self.assertLeft(volumes=[150, 199])


class TestNeighbours(SketchTestCase):
    """The row just past a key range is locked, as by the worker with the next."""

    backends = ("mysql", "postgresql")
    scenarios = [("plain", {"key": ("id",)}), ("pair", {"key": ("shelf", "id")})]

    def test_a_range_does_not_meet_it(self):
        self.table("tags", key=self.key)
        shelves = {"shelf": lambda n: n // 7} if "shelf" in self.key else {}
        self.add("tags", *range(60), age=OLD, **shelves)
        tags, commits = self.metadata.tables["tags"], []
        log = self.useFixture(fixtures.FakeLogger("purge", level=logging.DEBUG))
        first_past = {"id": 19, "shelf": 2}

        with self.engine.begin() as neighbour:
            row = (tags.c[name] == first_past[name] for name in self.key)
            neighbour.execute(tags.select().where(*row).with_for_update())
            self.purge(
                batch_size=20,
                on_progress=lambda progress: commits.append(self.ids("tags")[0]),
                should_stop=lambda: any(commits),
            )

        self.assertNotIn("rolled back", log.output)
        self.assertLeft(tags=list(range(19, 60)))
