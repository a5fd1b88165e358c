"""Nova's API rows are exported with their instance, and restored with it."""

import gzip
import json
import pathlib
from unittest import mock

import sqlalchemy as sa
from oslo_db.sqlalchemy import enginefacade

from purge.db import api
from purge.db.export import records
from purge.tests.functional.dropins import base
from purge.tests.support import build
from purge.tests.support.base import ADMIN

DB = "purge-manage --config-file /etc/nova/nova.conf db"
PURGE = f"{DB} purge 30 --export /var/out"


class Case(base.NovaTestCase):
    def setUp(self):
        super().setUp()
        self.folder = pathlib.Path(self.rooted("/var/out"))
        for uuid, age in ("live", None), ("a", 40), ("b", 40):
            self.add_instance(uuid, age)

    def restore(self, what="--all"):
        ran = self.expect(0, f"{DB} restore {what} --from /var/out --format json")
        return json.loads(ran.out)

    def version(self):
        return json.loads((self.folder / "manifest.json").read_text())["version"]

    def assert_counts(self, report, **counts):
        each = {"restored": 0, "present": 0, "left": 0} | counts
        self.assertEqual(dict.fromkeys(base.API_TABLES, each), report["api_tables"])


class TestOnEachDatabase(Case):
    @property
    def api_backend(self):
        return self.backend

    def test_one_instance_and_then_the_rest(self):
        before = self.cell.dump(), self.api.dump()
        self.expect(0, PURGE)
        self.assert_api_has(["live"])

        self.assert_counts(self.restore("instances a"), restored=1)
        self.assert_api_has(["live", "a"])
        report = self.restore()

        self.assert_counts(report, restored=1, present=1)
        self.assertEqual((3, True), (report["total"], report["complete"]))
        self.assertEqual(before, (self.cell.dump(), self.api.dump()))

    def test_a_row_whose_id_is_taken_gets_another(self):
        self.expect(0, PURGE)
        self.api.add("request_specs", id=2, instance_uuid="new")

        self.assert_counts(self.restore(), restored=2)

        found = self.api.values("request_specs", "instance_uuid")
        self.assertEqual(["a", "b", "live", "new"], found)


class TestApiRows(Case):
    backends = ("sqlite",)

    def test_an_enginefacade_in_place_of_the_api_engine(self):
        facade = enginefacade.transaction_context()
        facade.configure(connection=self.api.url)
        self.addCleanup(facade.dispose_pool)
        self.expect(0, PURGE)

        api.restore_export(ADMIN, self.folder, engine=self.engine, api_engine=facade)

        self.assert_api_has(["live", "a", "b"])

    def test_a_reader_of_version_1_cannot_take_them_for_the_cell_s(self):
        self.expect(0, PURGE)
        (data,) = self.folder.glob("*.jsonl.gz")
        lines = [*map(json.loads, gzip.decompress(data.read_bytes()).splitlines())]

        self.assertEqual(2, self.version())
        self.assertEqual(
            {None, *base.API_TABLES}, {it.get("api_table") for it in lines}
        )
        self.assertFalse({it.get("table") for it in lines} & {*base.API_TABLES})

    def test_an_export_without_them_is_version_1_and_needs_no_api_database(self):
        self.configure("/etc/nova/nova.conf", self.cell.url)
        self.expect(0, PURGE)
        self.configure("/etc/nova/nova.conf", self.cell.url, api="sqlite:///gone/x.db")

        self.assertEqual((1, 6), (self.version(), self.restore()["total"]))

    def test_they_wait_in_the_export_until_the_api_database_is_named(self):
        self.expect(0, PURGE)
        self.configure("/etc/nova/nova.conf", self.cell.url)
        report = self.restore("instances a")
        self.assert_counts(report, left=1)
        self.assertFalse(report["complete"])
        self.assertIn("[api_database] connection", report["obstacles"][0])

        self.configure("/etc/nova/nova.conf", self.cell.url, api=self.api.url)
        self.assert_counts(self.restore("instances a"), restored=1)

    def test_a_repeat_finishes_after_the_api_database_has_failed(self):
        self.expect(0, PURGE)
        self.api.execute(
            "CREATE TRIGGER refuse BEFORE INSERT ON request_specs"
            " BEGIN SELECT RAISE(ABORT, 'no'); END"
        )
        self.expect(3, f"{DB} restore --all --from /var/out", "restore again")
        self.assert_api_has(["live"])

        self.api.execute("DROP TRIGGER refuse")
        self.assert_counts(self.restore(), restored=2)

    def test_they_stay_out_with_their_instance(self):
        self.expect(0, PURGE)
        self.cell.add("instances", id=2, uuid="other", deleted=0)

        self.assert_counts(self.restore(), restored=1, left=1)
        self.assert_api_has(["live", "b"])

    def test_an_instance_stays_if_they_cannot_be_copied(self):
        specs = self.api.tables["request_specs"]
        self.api.execute(specs.update().where(specs.c.id == 2).values(spec="x" * 2000))
        with mock.patch.object(records, "LONGEST_LINE", 2000):
            ran = self.expect(0, PURGE)

        self.assertIn("request_specs", ran.err)
        self.assert_instances(["live", "a"])
        self.assert_api_has(["live", "a"])

    def test_a_member_of_a_group_that_is_gone_stays_out(self):
        groups = sa.Table(
            "instance_groups",
            sa.MetaData(),
            build.serial(),
            sa.Column("created_at", sa.DateTime),
        )
        groups.create(self.api.engine)
        self.expect(0, PURGE)

        report = self.restore("instances a")

        self.assertIn("server group with id=1, which is gone", report["obstacles"][0])
        self.assertEqual(1, report["api_tables"]["instance_group_member"]["left"])
        self.assertEqual(1, report["api_tables"]["instance_mappings"]["restored"])

    def test_a_mapping_names_the_cell_as_it_is_registered_now(self):
        self.expect(0, PURGE)
        self.api.execute("DELETE FROM instance_mappings", "DELETE FROM cell_mappings")
        self.map_cell(7, self.cell.url)

        self.restore()

        self.assertEqual([7, 7], self.api.values("instance_mappings", "cell_id"))

    def test_each_cell_finds_its_own_folder(self):
        second = self.add_cell(2)
        self.add_instance("c", 40, second)
        self.expect(0, f"{PURGE} --all-cells")
        other = f"{DB} restore --all --from /var/out/cell-uuid-2"

        self.expect(2, other, "has the rows of cell cell2")
        self.restore()
        self.assert_api_has(["live", "a", "b"])
        self.expect(0, other.replace(" db ", f" --connection {second.url} db "))
        self.assert_api_has(["live", "a", "b", "c"])
