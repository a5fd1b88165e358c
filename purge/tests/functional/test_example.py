import sqlalchemy as sa
import testtools
from alembic import autogenerate, migration

from purge.db import api
from purge.example import database, models
from purge.profiles import loading
from purge.testing import PurgeChecksMixin
from purge.tests.support import base


class ExampleServiceTest(base.DatabaseTestCase):
    def setUp(self):
        super().setUp()
        database.db_sync(self.engine)

    def test_the_migrations_make_the_models_schema(self):
        with self.engine.connect() as connection:
            context = migration.MigrationContext.configure(connection)
            differences = autogenerate.compare_metadata(context, models.Base.metadata)
        self.assertEqual([], differences)

    def test_the_schema_is_recognised(self):
        profile = loading.recognise(sa.inspect(self.engine).get_table_names())
        self.assertEqual("example", profile.name)

    def test_the_sample_has_live_dated_and_undated_volumes(self):
        database.add_sample_rows(self.engine)
        volumes = models.Volume.__table__
        with self.engine.connect() as connection:
            states = {
                (bool(row.deleted), row.deleted_at is not None)
                for row in connection.execute(volumes.select())
            }
        self.assertEqual({(False, False), (True, True), (True, False)}, states)


class ExampleHarnessTest(PurgeChecksMixin, testtools.TestCase):
    profile = "example"
    alembic_config = database.ALEMBIC_INI
    every_revision = True
    fail_on_warnings = True

    def test_a_live_snapshot_holds_its_volume(self):
        volume = self.rows.add("volumes", "expired")
        self.rows.add("snapshots", "live", volume_id=volume["id"])

        report = api.purge_deleted_rows(base.ADMIN, 30, engine=self.engine)

        self.assertEqual((0, 1), (report.total, report.tables["volumes"].held))
