import datetime
import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import fixtures
import sqlalchemy as sa
from oslo_context import context
from oslo_db import exception as db_exception
from oslo_db.sqlalchemy import enginefacade
from sqlalchemy import orm

from purge import clock
from purge.db import api
from purge.example import database, models, volumes
from purge.exception import InvalidInput, KeyClash, RowNotFound
from purge.tests.support import base, build, storage
from purge.tests.support.storage import NOW


class CascadeTest(storage.StorageTestCase):
    def setUp(self):
        super().setUp()
        # The clock stands still, as a whole-second column makes it seem to.
        now = NOW.replace(tzinfo=datetime.timezone.utc)
        self.useFixture(fixtures.MockPatchObject(clock, "now", lambda: now))
        self.add("services", 1, uuid="u")
        for number, id_ in enumerate(["a", "b"], 7):
            self.add("volumes", id_, name=id_, service_uuid="u")
            self.add("volume_attachment", number, volume_id=id_, host="h")
            self.add("attachment_specs", number, attachment_id=number)
            self.add("actions", number, volume_id=id_)
            self.add("events", number, action_id=number)
            self.add("snapshots", number, volume_id=id_)
            self.add("grants", volume_id=id_, project="p")
            self.add("notes", volume_id=id_)

    def call(self, function, *arguments, **keywords):
        with self.engine.begin() as connection:
            return function(connection, *arguments, profile=storage, **keywords)

    def test_flags_parts_at_every_depth_each_by_its_convention(self):
        counts = self.call(api.soft_delete, "volumes", "a")
        live = (0, None)
        expected = {
            "volumes": {"a": ("a", NOW), "b": ("False", None)},
            "volume_attachment": {7: (True, NOW), 8: live},
            "attachment_specs": {7: (7, NOW), 8: live},
            "actions": {7: (7, NOW), 8: live},
            "events": {7: ("7", NOW), 8: ("False", None)},
            "grants": {"a": (1, NOW), "b": live},
            "notes": {"a": (True, NOW), "b": live},
        }
        self.assertEqual(expected, {name: self.flags(name) for name in expected})
        self.assertEqual(dict.fromkeys(expected, 1), counts)
        self.assertEqual({7: live, 8: live}, self.flags("snapshots"))
        self.assertEqual({}, self.call(api.soft_delete, "volumes", "a"))

    def test_undelete_leaves_a_part_deleted_earlier_in_the_same_second(self):
        self.call(api.soft_delete, "volume_attachment", 7)
        before = self.contents()
        flagged = self.call(api.soft_delete, "volumes", "a")
        self.assertNotIn("attachment_specs", flagged)
        self.assertEqual(flagged, self.call(api.undelete, "volumes", "a"))
        self.assertEqual(before, self.contents())
        self.assertEqual({}, self.call(api.undelete, "volumes", "a"))

    def test_a_clash_changes_nothing_and_the_transaction_goes_on(self):
        self.add("volume_attachment", 9, age=5, volume_id="a", host="h")
        before = self.contents()
        with self.engine.begin() as connection:
            delete = functools.partial(api.soft_delete, connection, profile=storage)
            error = self.assertRaises(KeyClash, delete, "volumes", "a")
            delete("snapshots", 8)
        self.assertIn("another row of volume_attachment", str(error))
        self.assertEqual({"snapshots": 1}, self.call(api.undelete, "snapshots", 8))
        self.assertEqual(before, self.contents())

    def test_undelete_refuses_a_name_that_has_been_taken(self):
        self.call(api.soft_delete, "volumes", "a")
        self.add("volumes", "c", name="a")
        before = self.contents()
        self.assertRaises(KeyClash, self.call, api.undelete, "volumes", "a")
        self.assertEqual(before, self.contents())

    def test_it_never_commits_and_needs_no_engine_of_oslo(self):
        self.add("volume_attachment", 9, age=5, volume_id="b", host="h")
        before = self.contents()
        plain = sa.create_engine(self.url, poolclass=sa.NullPool)
        for engine in self.engine, plain:
            with engine.connect() as connection:
                delete = functools.partial(api.soft_delete, connection, profile=storage)
                self.assertEqual(1, delete("volumes", "a")["events"])
                self.assertRaises(KeyClash, delete, "volumes", "b")
                connection.rollback()
            self.assertEqual(before, self.contents())

    def test_statements_do_not_grow_with_the_family_or_read_the_schema_again(self):
        many = range(100, 400)
        self.add_all("actions", [{"id": n, "volume_id": "b"} for n in many])
        self.add_all("events", [{"id": n, "action_id": n} for n in many])
        statements = []
        sa.event.listen(
            self.engine, "before_cursor_execute", lambda *a: statements.append(a[2])
        )
        totals = []
        for id_ in "aab":
            statements.clear()
            flagged = self.call(api.soft_delete, "volumes", id_)
            totals.append(len(statements))
            self.call(api.undelete, "volumes", id_)
        self.assertEqual(301, flagged["events"])
        self.assertGreater(totals[0], totals[1])
        self.assertEqual(totals[1], totals[2])

    def test_a_deadlock_reaches_the_caller_as_one(self):
        if self.backend != "mysql":
            self.skipTest("only InnoDB takes the savepoint away with a deadlock")
        tables, has_owner = storage.METADATA.tables, threading.Event()

        @sa.event.listens_for(self.engine, "before_cursor_execute")
        def note(connection, cursor, statement, *_):
            if "FROM actions" in statement and "FOR UPDATE" in statement:
                has_owner.set()

        with ThreadPoolExecutor() as pool, self.engine.begin() as other:
            # The transaction that has written more is the one that survives.
            other.execute(tables["specs"].insert(), [{"id": n} for n in range(200)])
            other.execute(tables["actions"].update().values(deleted=5))
            ours = pool.submit(self.call, api.soft_delete, "volumes", "a")
            self.assertTrue(has_owner.wait(120))
            other.execute(tables["volumes"].update().filter_by(id="a").values(name="z"))
        self.assertRaises(db_exception.DBDeadlock, ours.result)

    def test_a_cycle_of_parts(self):
        self.add_all("specs", [{"id": n, "specs_id": n - 1 or None} for n in (1, 2, 3)])
        specs = storage.METADATA.tables["specs"]
        self.execute(specs.update().filter_by(id=1).values(specs_id=3))
        self.assertEqual({"specs": 3}, self.call(api.soft_delete, specs, 2))
        self.assertEqual({"specs": 3}, self.call(api.undelete, specs, 2))

    def test_a_deleted_owner_has_all_its_parts_and_a_live_one_its_live_parts(self):
        self.add("volumes", "old", age=90)
        for number, id_ in [(20, "old"), (30, "a")]:
            self.add("actions", number, volume_id=id_)
            self.add("actions", number + 1, age=90, volume_id=id_)
            self.add("events", number, action_id=number + 1)

        def read(id_, part):
            found = self.call(api.read_parts, "volumes", id_, part=part)
            return [row["id"] for row in found]

        self.assertEqual([20, 21], read("old", "actions"))
        self.assertEqual([20], read("old", "events"))
        self.assertEqual([7, 30], read("a", "actions"))
        self.assertEqual([7], read("a", "events"))
        self.call(api.soft_delete, "volumes", "a")
        self.assertEqual([7, 30, 31], read("a", "actions"))
        self.assertRaises(InvalidInput, read, "a", "snapshots")

    def test_bad_input_changes_nothing(self):
        before = self.contents()
        delete = functools.partial(self.call, api.soft_delete)
        self.assertRaises(RowNotFound, delete, "volumes", "nothing")
        for arguments, words in [
            (("volume", "a"), "did you mean 'volumes'"),
            (("volumes",), "is no key"),
            (("actions", "seven"), "is no key"),
            (("volumes", {"service_uuid": "u"}), "several rows"),
            ((7, 7), "a table is named by"),
        ]:
            error = self.assertRaises(InvalidInput, delete, *arguments)
            self.assertIn(words, str(error))
        for outside in self.engine, base.ADMIN:
            self.assertRaises(InvalidInput, api.soft_delete, outside, "volumes", "a")
        with self.engine.connect() as connection:
            connection.execution_options(isolation_level="AUTOCOMMIT")
            self.assertRaises(InvalidInput, api.soft_delete, connection, "volumes", "a")
        self.assertEqual(before, self.contents())


class ConventionTest(base.DatabaseTestCase):
    def test_flags_that_cannot_hold_the_id(self):
        uuid = "0c9f3a52-7d1e-4b68-9a30-5f2e8d41c7b6"
        # The id's type and value, the flag's type and default, and its two values.
        cases = [
            (sa.String(36), uuid, sa.CHAR(32), "0", "0", uuid.replace("-", "")),
            (sa.String(36), uuid, sa.String(36), "", "", uuid),
            (sa.String(36), uuid, sa.String(5), None, "False", "True"),
            (sa.String(36), uuid, sa.String(1), None, "0", "1"),
            (sa.String(36), uuid, sa.Integer, None, 0, 1),
            (sa.Integer, 0, sa.Integer, None, 0, 1),
            (sa.Integer, 0, sa.String(36), None, "False", "True"),
            (sa.BigInteger, 2**40, sa.Integer, None, 0, 1),
            (sa.Integer, 70_000, sa.SmallInteger, None, 0, 1),
        ]
        metadata = sa.MetaData()
        for number, (id_type, _, flag_type, default, *_) in enumerate(cases):
            sa.Table(
                f"t{number}",
                metadata,
                sa.Column("id", id_type, primary_key=True, autoincrement=False),
                sa.Column("deleted", flag_type, server_default=default),
                sa.Column("deleted_at", sa.DateTime(timezone=True)),
            )
        metadata.create_all(self.engine)
        for table, (_, id_, _, _, live, flagged) in zip(
            metadata.tables.values(), cases, strict=True
        ):
            with self.engine.begin() as connection:
                connection.execute(table.insert().values(id=id_, deleted=live))
                for call, expected in (api.soft_delete, flagged), (api.undelete, live):
                    self.assertEqual({table.name: 1}, call(connection, table, id_))
                    stored = connection.scalar(sa.select(table.c.deleted))
                    self.assertEqual(str(expected), str(stored).rstrip(), table.name)

    def test_one_name_can_be_deleted_twice_without_an_integer_id(self):
        columns = build.key("id", sa.String(36)), build.text("name")
        unique = sa.UniqueConstraint("name", "deleted")
        table = build.table(self.metadata, "pools", *columns, unique)
        table.create(self.engine)
        with self.engine.begin() as connection:
            for id_ in "ab":
                connection.execute(table.insert().values(id=id_, name="n", deleted=0))
                api.soft_delete(connection, table, id_)
            self.assertEqual(
                {1, 2}, set(connection.scalars(sa.select(table.c.deleted)))
            )


class _Base(orm.DeclarativeBase):
    pass


class _Label(_Base):
    __table__ = models.VolumeLabel.__table__


class _Volume(_Base):
    __table__ = models.Volume.__table__
    labels = orm.relationship(
        _Label,
        primaryjoin=(__table__.c.id == _Label.volume_id) & (_Label.deleted == 0),
    )


class ExampleServiceTest(base.DatabaseTestCase):
    def setUp(self):
        super().setUp()
        database.db_sync(self.engine)
        with orm.Session(self.engine) as session, session.begin():
            session.add_all(models.Volume(id=n, name="v", size=1) for n in (5, 6))
            session.flush()
            for n in 5, 6:
                session.add(models.VolumeLabel(id=n + 10, volume_id=n, label="l"))
                session.add(models.VolumeAction(volume_id=n, action="create"))

    def test_history_is_there_for_old_deletions_and_new(self):
        manager = enginefacade.transaction_context()
        manager.configure(connection=self.url)
        self.addCleanup(manager.dispose_pool)
        self.useFixture(fixtures.MockPatchObject(volumes, "context_manager", manager))
        user = context.RequestContext(is_admin=False, overwrite=False)

        def history(id_):
            found = volumes.volume_actions_get(user, id_)
            return [(it.action, it.deleted == it.id) for it in found]

        with manager.writer.using(user) as session:
            session.get(models.Volume, 5).soft_delete(session)
        volumes.volume_destroy(user, 6)
        self.assertEqual([("create", False)], history(5))
        self.assertEqual([("create", True), ("delete", True)], history(6))
        volumes.volume_undelete(user, 6)
        self.assertEqual(
            [("create", False), ("delete", False), ("undelete", False)], history(6)
        )

    def test_loaded_objects_are_up_to_date_even_after_the_session_closes(self):
        with orm.Session(self.engine, expire_on_commit=False) as session:
            volume, other = session.get(_Volume, 5), session.get(_Volume, 6)
            (label,) = volume.labels
            volume.size = 9
            api.soft_delete(session, volume)
            session.commit()
        self.assertEqual((5, 15, 0), (volume.deleted, label.deleted, other.deleted))
        self.assertIsInstance(volume.deleted_at, datetime.datetime)
        self.assertEqual(volume.deleted_at, label.deleted_at)
        self.assertEqual(([], 9), (volume.labels, volume.size))

        with self.engine.begin() as connection:
            api.undelete(connection, volume)
        self.assertEqual((0, None), (volume.deleted, volume.deleted_at))
