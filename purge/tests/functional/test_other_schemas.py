"""A table of another schema may refer into the one that is purged."""

import tempfile

import sqlalchemy as sa

from purge.cmd import main
from purge.tests.support import base, build
from purge.tests.support.sketch import OLD, SketchTestCase, profile


class TestOtherSchemas(SketchTestCase):
    backends = ("mysql", "postgresql")
    scenarios = [
        ("any_name", {"rename": lambda name: f"{name}_billing"}),
        ("our_name_in_capitals", {"rename": str.upper}),
    ]

    def setUp(self):
        super().setUp()
        self.schema = self.rename(self.engine.url.database)
        with self.engine.begin() as connection:
            ignores_case = self.backend == "mysql" and connection.scalar(
                sa.text("SELECT @@lower_case_table_names")
            )
            if ignores_case and self.rename is str.upper:
                self.skipTest("this server takes both names for one")
            connection.execute(sa.schema.CreateSchema(self.schema))
        if self.backend == "mysql":
            self.addCleanup(self.execute, sa.schema.DropSchema(self.schema))

    def test_its_rows_hold_and_no_cascade_reaches_them(self):
        self.table("volumes")
        self.add("volumes", 1, 2, age=OLD)
        volumes = self.metadata.tables["volumes"]
        # Unless it is named, MySQL looks for the parent beside the child.
        ours = self.engine.url.database if self.backend == "mysql" else "public"
        parent = volumes.to_metadata(sa.MetaData(), schema=ours)
        refers = sa.ForeignKey(parent.c.id, ondelete="CASCADE")
        bills = sa.Table(
            "bills", parent.metadata, sa.Column("volume", refers), schema=self.schema
        )
        with self.engine.begin() as connection:
            bills.create(connection)
            connection.execute(bills.insert(), {"volume": 2})

        for chosen in None, profile("volumes"):
            report = self.purge(profile=chosen)

            self.assertLeft(volumes=[2])
            self.assertEqual(
                {f"{self.schema}.bills": 1}, report.tables["volumes"].held_by
            )
        with self.engine.connect() as connection:
            self.assertEqual([(2,)], connection.execute(bills.select()).all())


class TestTheSchemaOption(SketchTestCase):
    def db(self, *options, command="purge 30"):
        self.patch(main.logs, "set_up", lambda **_: None)
        return base.manage_here(
            "--connection", self.url, *options, "db", *command.split()
        )

    def test_only_the_named_schema_is_purged(self):
        name = 'Billing "\\ dept'
        self.table("volumes")
        self.add("volumes", 1, age=OLD)
        if self.backend != "postgresql":
            self.assertIn("is for PostgreSQL", self.db("--schema", name).err)
            return
        theirs = self.metadata.tables["volumes"].to_metadata(sa.MetaData(), name)
        self.execute(
            sa.schema.CreateSchema(name),
            sa.schema.CreateTable(theirs),
            theirs.insert().values(id=2, deleted=2, deleted_at=build.days_ago(OLD)),
        )

        self.assertIn("[other-schema] Billing", self.db(command="check").out)
        refused = self.db("--schema", "absent")
        self.assertEqual(2, refused.code)
        self.assertIn("name that schema with --schema", refused.err)
        folder = self.enterContext(tempfile.TemporaryDirectory())
        purge, restore = f"purge 30 --export {folder}", f"restore --all --from {folder}"
        self.assertEqual(0, self.db("--schema", name, command=purge).code)

        self.assertLeft(volumes=[1])
        self.assertEqual([], build.select(self.engine, theirs.c.id))

        self.assertEqual(0, self.db("--schema", name, command=restore).code)

        self.assertLeft(volumes=[1])
        self.assertEqual([(2,)], build.select(self.engine, theirs.c.id))
