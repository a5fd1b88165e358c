"""What happens when the service acts at the worst moment."""

import tempfile

import sqlalchemy as sa

from purge.db.connection.session import Session
from purge.db.engine import fast_path
from purge.db.engine.transaction import Committer
from purge.profiles import holds, part
from purge.tests.support.relay import Relay
from purge.tests.support.sketch import OLD, SketchTestCase, profile, unique


class Racing(SketchTestCase):
    def setUp(self):
        super().setUp()
        self.table("volumes")
        self.table("extra", flag=None, volume_id="volumes.id")
        self.table("snapshots", volume_id="volumes.id CASCADE")
        self.table("backups", "volume_id")
        self.add("volumes", 1, 2, 3, age=OLD)
        self.add("extra", 1, 2, 3, volume_id=lambda n: n)
        self.profile = profile(
            *("extra", "snapshots", "backups", "volumes"),
            links=[
                part("extra.volume_id", "volumes.id"),
                holds("backups.volume_id", "volumes.id"),
            ],
        )

    def purge(self, **options):
        return super().purge(profile=self.profile, **options)

    def between_read_and_delete(self, action):
        commit, actions = Committer.commit, [action]

        def late_commit(*arguments):
            if actions:
                actions.pop()()
            return commit(*arguments)

        self.patch(Committer, "commit", late_commit)


class TestRaces(Racing):
    def test_a_revived_row_stays_with_its_parts(self):
        self.between_read_and_delete(lambda: self.update("volumes", 2, deleted=0))

        self.assertEqual(4, self.purge().total)
        self.assertLeft(volumes=[2], extra=[2])

    def test_a_revived_row_that_nothing_refers_to_stays(self):
        self.add("snapshots", 1, 2, 3, age=OLD)
        self.between_read_and_delete(lambda: self.update("snapshots", 2, deleted=0))

        self.assertEqual(2, self.purge().tables["snapshots"].purged)
        self.assertLeft(snapshots=[2])

    def test_a_row_that_is_moved_into_a_held_whole_family_stays(self):
        self.table("disks", volume_id="volumes.id")
        self.table("locks", disk_id="disks.id")
        self.add("disks", 1, 2, age=OLD)
        self.add("backups", 1, 2, 3, volume_id=lambda n: n)
        self.profile = profile(
            *("locks", "disks", *self.profile.tables),
            links=[*self.profile.links, part("disks.volume_id", "volumes.id")],
            whole=("volumes",),
        )
        self.add("locks", 1)
        self.between_read_and_delete(lambda: self.update("disks", 2, volume_id=2))

        self.purge()

        self.assertLeft(volumes=[1, 2, 3], disks=[2])

    def test_a_cascade_does_not_take_a_new_row(self):
        self.between_read_and_delete(lambda: self.add("snapshots", 1, volume_id=2))

        self.assertEqual({"snapshots": 1}, self.purge().tables["volumes"].held_by)
        self.assertLeft(volumes=[2], extra=[2], snapshots=[1])

    def test_a_new_reference_without_a_foreign_key_holds(self):
        self.between_read_and_delete(lambda: self.add("backups", 1, volume_id=2))

        self.assertEqual({"backups": 1}, self.purge().tables["volumes"].held_by)
        self.assertLeft(volumes=[2], extra=[2])

    def test_a_new_part_goes_with_its_owner(self):
        self.between_read_and_delete(lambda: self.add("extra", 4, volume_id=2))

        self.assertEqual(7, self.purge().total)
        self.assertLeft(volumes=[], extra=[])


class TestDescendantsOutsideTheFilter(Racing):
    def setUp(self):
        super().setUp()
        self.add("snapshots", *range(1, 7), age=OLD, volume_id=lambda n: (n + 1) // 2)

    def purge(self, **options):
        return super().purge(tables=["volumes"], batch_size=1, **options)

    def test_they_stay_with_an_ancestor_that_is_revived(self):
        self.between_read_and_delete(lambda: self.update("volumes", 2, deleted=0))

        self.assertTrue(self.purge().complete)
        self.assertLeft(volumes=[2], extra=[2], snapshots=[3, 4])

    def test_they_stay_with_an_ancestor_that_comes_to_be_held(self):
        self.between_read_and_delete(lambda: self.add("backups", 1, volume_id=2))

        self.assertEqual({"backups": 1}, self.purge().tables["volumes"].held_by)
        self.assertLeft(volumes=[2], extra=[2], snapshots=[3, 4])

    def test_one_that_is_revived_keeps_the_others(self):
        self.between_read_and_delete(lambda: self.update("snapshots", 4, deleted=0))

        self.assertTrue(self.purge().complete)
        self.assertLeft(volumes=[2], extra=[2], snapshots=[3, 4])

    def test_they_go_first_if_they_pass_the_transaction_limit(self):
        report = self.purge(max_transaction_rows=2)

        self.assertEqual((12, 9), (report.total, report.transactions))

    def test_they_go_first_if_they_pass_the_row_limit(self):
        self.assertEqual(1, self.purge(max_rows=1).total)
        self.assertLeft(volumes=[1, 2, 3], snapshots=[2, 3, 4, 5, 6])


class TestLocks(Racing):
    backends = ("mysql", "postgresql")

    def lock(self, name, id_):
        table = self.metadata.tables[name]
        other = self.enterContext(self.engine.connect())
        other.execute(table.select().where(table.c.id == id_).with_for_update())

    def test_a_locked_row_is_left_and_named(self):
        self.lock("volumes", 2)

        report = self.purge()

        self.assertLeft(volumes=[2], extra=[2])
        self.assertEqual([{"id": "2"}], report.tables["volumes"].busy_keys)
        self.assertFalse(report.complete)

    def test_a_locked_part_keeps_its_family(self):
        self.lock("extra", 2)

        self.assertEqual(1, self.purge().tables["volumes"].busy)
        self.assertLeft(volumes=[2], extra=[2])

    def test_a_locked_live_row_is_not_in_the_way(self):
        self.add("snapshots", 1, 2, 4, 5, age=OLD)
        self.add("snapshots", 3)
        self.lock("snapshots", 3)

        self.assertTrue(self.purge().complete)
        self.assertLeft(snapshots=[3])

    def test_no_live_row_is_locked_while_a_batch_is_open(self):
        self.add("volumes", 0, 4)
        self.add("snapshots", 1, 2, 4, 5, age=OLD)
        self.add("snapshots", 3)
        other = sa.create_engine(self.url, poolclass=sa.NullPool)
        live = []

        @sa.event.listens_for(self.engine, "after_cursor_execute")
        def lock_live_rows(connection, cursor, statement, *rest):
            if "DELETE FROM" in statement:
                with other.begin() as service:
                    for name, id_ in ("volumes", 0), ("volumes", 4), ("snapshots", 3):
                        table = self.metadata.tables[name]
                        query = table.select().where(table.c.id == id_)
                        found = service.execute(query.with_for_update(skip_locked=True))
                        live.append(len(found.all()))

        self.purge()

        self.assertEqual({1}, set(live))


class TestLateReferences(SketchTestCase):
    backends = ("mysql", "postgresql")

    def insert_before(self, statement_of_ours, name, **row):
        """Return a list that will hold the ids of the rows that got in."""
        service = self.enterContext(
            sa.create_engine(self.url, poolclass=sa.NullPool).connect()
        )
        service.exec_driver_sql(
            "SET innodb_lock_wait_timeout = 1"
            if self.backend == "mysql"
            else "SET lock_timeout = 100"
        )
        service.commit()
        inserted = []

        @sa.event.listens_for(self.engine, "before_cursor_execute")
        def refer(connection, cursor, statement, *rest):
            if statement_of_ours in statement and not inserted:
                try:
                    with service.begin():
                        service.execute(self.metadata.tables[name].insert(), row)
                    inserted.append([row["id"]])
                except sa.exc.OperationalError:
                    inserted.append([])

        return inserted

    def test_nothing_comes_to_refer_between_the_check_and_a_cascading_delete(self):
        # InnoDB guards a reference by a lock on the index that it names.
        self.table("volumes", unique("uuid"))
        self.table("snapshots", volume_uuid="volumes.uuid CASCADE")
        self.add("volumes", 1, age=OLD, uuid=10)
        inserted = self.insert_before(
            "DELETE FROM volumes", "snapshots", id=1, volume_uuid=10, deleted=0
        )

        self.purge()

        self.assertEqual(inserted, [self.ids("snapshots")])

    def add_a_zone(self):
        self.table("zones")
        self.table("pools", flag=None, zone_id="zones.id CASCADE")
        self.table("checks", pool_id="pools.id CASCADE")
        self.add("zones", 1, age=OLD)
        self.add("pools", 1, zone_id=1)

    def test_nor_to_a_part_that_goes_unread(self):
        self.add_a_zone()
        inserted = self.insert_before(
            "DELETE FROM pools", "checks", id=1, pool_id=1, deleted=0
        )

        self.purge()

        self.assertEqual(inserted, [self.ids("checks")])

    def test_what_refers_to_such_a_part_before_its_lock_holds(self):
        self.add_a_zone()
        self.insert_before("FOR UPDATE", "checks", id=1, pool_id=1, deleted=0)

        self.purge()

        self.assertLeft(zones=[1], pools=[1], checks=[1])

    def test_no_part_is_left_to_the_cascade(self):
        self.add_a_zone()
        inserted = self.insert_before("DELETE FROM zones", "pools", id=2, zone_id=1)

        self.purge()

        self.assertEqual([[]], inserted)


class TestTwoPaths(SketchTestCase):
    def test_equal_counts_of_different_rows(self):
        self.table("zones")
        self.table("pools", flag=None, zone_id="zones.id CASCADE")
        self.table(
            "records", flag=None, zone_id="zones.id CASCADE", pool_id="pools.id CASCADE"
        )
        self.add("zones", 1, age=OLD)
        self.add("pools", 1, zone_id=1)
        self.add("records", 1, zone_id=1)
        self.add("records", 2, pool_id=1)

        self.assertEqual(2, self.purge().tables["records"].purged)
        self.assertLeft(zones=[], pools=[], records=[])


class TestLostCommit(SketchTestCase):
    backends = ("mysql", "postgresql")

    def setUp(self):
        super().setUp()
        if not self.engine.url.host or "unix_socket" in self.engine.url.query:
            self.skipTest("the relay needs a server that is reached by TCP")
        self.table("notes", key=())
        self.add("notes", 1, 2, 3, age=OLD)
        self.add("notes", 4)

    def purge_through_a_cut(self, how, **options):
        relay = self.enterContext(Relay(self.url))
        engine = sa.create_engine(relay.url, poolclass=sa.NullPool)

        @sa.event.listens_for(engine, "after_cursor_execute")
        def cut_the_commit(connection, cursor, statement, *rest):
            if "DELETE FROM notes" in statement and not relay.cuts:
                relay.cut_next(how)

        report = self.purge(engine=engine, **options)
        self.assertEqual(1, relay.cuts)
        return report

    def test_rows_without_a_key_are_counted(self):
        # The whole table is then deleted as one range, before any count.
        self.patch(fast_path, "_CROWDED", 0)
        folder = self.enterContext(tempfile.TemporaryDirectory())

        self.assertEqual(3, self.purge_through_a_cut("unanswered", export=folder).total)
        self.assertEqual(1, len(self.rows("notes")))

    def test_rows_without_a_key_that_are_revived_after_the_rollback(self):
        asking = Session._committed

        def revive_and_ask(*given):
            self.execute(self.metadata.tables["notes"].update().values(deleted=0))
            return asking(*given)

        self.patch(Session, "_committed", revive_and_ask)

        report = self.purge_through_a_cut("never")

        self.assertEqual(4, len(self.rows("notes")))
        # A known limit: MySQL keeps no record of a transaction's outcome.
        self.assertEqual({"postgresql": 0, "mysql": 3}[self.backend], report.total)
