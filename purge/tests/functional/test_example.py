import sqlalchemy as sa
from alembic import autogenerate, migration

from purge.example import database, models
from purge.profiles import recognition
from purge.tests.functional import base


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
        profile = recognition.recognise(sa.inspect(self.engine).get_table_names())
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
