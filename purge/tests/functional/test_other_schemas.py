"""A table of another schema may refer into the one that is purged."""

import sqlalchemy as sa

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
