import os
import unittest

import fixtures
import sqlalchemy as sa
import testtools

from purge.exception import InvalidInput
from purge.testing import databases, scenarios
from purge.tests.support import base


class ScratchDatabaseTest(base.DatabaseTestCase):
    def test_is_on_the_named_backend(self):
        self.assertEqual(self.backend, self.engine.name)

    def test_is_emptied_despite_cycles_and_an_open_transaction(self):
        metadata = sa.MetaData()
        for name, other in ("hens", "eggs"), ("eggs", "hens"):
            sa.Table(
                name,
                metadata,
                sa.Column("id", sa.Integer, primary_key=True),
                sa.Column("other", sa.ForeignKey(f"{other}.id", name=f"{name}_fk")),
                sa.Column("size", sa.Enum("small", "large", name="size")),
            )
        with databases.scratch_database(self.backend) as database:
            forgotten = sa.create_engine(database.url).connect()
            metadata.create_all(forgotten)
            forgotten.commit()
            forgotten.execute(metadata.tables["hens"].insert().values(id=1))

            database.empty()

            forgotten.invalidate()
            with database.engine() as engine:
                self.assertEqual([], sa.inspect(engine).get_table_names())
                metadata.create_all(engine, checkfirst=self.backend == "postgresql")


class RequiredBackendsTest(testtools.TestCase):
    def test_a_misspelt_backend_is_refused(self):
        self.useFixture(
            fixtures.EnvironmentVariable("PURGE_REQUIRED_BACKENDS", "mysql,postgres")
        )
        error = self.assertRaises(InvalidInput, databases.require, "sqlite")
        self.assertIn("'postgres' in PURGE_REQUIRED_BACKENDS", str(error))

    def test_a_dropped_sqlite_database_leaves_no_file(self):
        with databases.scratch_database("sqlite") as database:
            path = sa.make_url(database.url).database
            self.assertTrue(os.path.isfile(path))
        self.assertFalse(os.path.exists(os.path.dirname(path)))


class PerBackendTest(testtools.TestCase):
    def test_a_subclass_narrows_the_backends_and_adds_scenarios(self):
        class Wide(scenarios.PerBackend, unittest.TestCase):
            def test_it(self):
                return self.backend, self.size

        class Narrow(Wide):
            backends = ("mysql",)
            scenarios = [("small", {"size": 1}), ("large", {"size": 9})]

        names = unittest.TestLoader().getTestCaseNames
        self.assertEqual(
            ["test_it_on_mysql", "test_it_on_postgresql", "test_it_on_sqlite"],
            names(Wide),
        )
        self.assertEqual(
            {
                "test_it_large_on_mysql": ("mysql", 9),
                "test_it_small_on_mysql": ("mysql", 1),
            },
            {name: getattr(Narrow(name), name)() for name in names(Narrow)},
        )
