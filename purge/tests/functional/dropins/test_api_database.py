"""An instance's rows in the API database go with it, and never without it."""

import json
import os
import subprocess
import sys
from unittest import mock

import sqlalchemy as sa

from purge.db import api
from purge.db.connection.session import Conflict
from purge.db.engine.transaction import DeleteTransaction
from purge.db.nova import api_rows
from purge.exception import DatabaseError, InvalidInput
from purge.tests.functional.dropins import base
from purge.tests.support.base import ADMIN

PURGE = "purge-manage --config-file /etc/nova/nova.conf db purge 30"
_DIES_BETWEEN = """
import os, sys
from purge.cmd import main
from purge.db.nova.api_rows import ApiRows

remove = ApiRows.remove
ApiRows.remove = lambda *arguments: (remove(*arguments), os._exit(9))
main.main(sys.argv[1:])
"""


class Case(base.NovaTestCase):
    def purge(self, **keywords):
        return api.purge_deleted_rows(
            ADMIN, 30, engine=self.engine, api_engine=self.api.engine, **keywords
        )


class TestOnEachBackend(Case):
    @property
    def api_backend(self):
        return self.backend

    def test_only_the_rows_of_instances_that_go_here_go(self):
        self.map_cell(2, "sqlite:///elsewhere")
        self.add_instance("old", 40)
        self.add_instance("never-placed", 40, mapped_to=None)
        self.add_instance("moved", 40, mapped_to=2)
        self.add_instance("held", 40)
        self.cell.add("fixed_ips", instance_uuid="held", deleted=0)
        self.add_instance("recent", 10)
        self.add_instance("live", None)

        foreseen = self.purge(dry_run=True)
        self.assertEqual(6, len(self.api.values("instance_mappings")))
        report = self.purge(workers=2)

        self.assert_instances(["held", "recent", "live"])
        self.assert_api_has(["moved", "held", "recent", "live"])
        self.assertEqual(dict.fromkeys(base.API_TABLES, 2), report.api_tables)
        self.assertEqual(report.api_tables, foreseen.api_tables)

    def test_the_next_run_finishes_after_a_death_between_the_databases(self):
        self.add_instance("old", 40)
        self.add_instance("live", None)
        arguments = ["--config-file", self.rooted("/etc/nova/nova.conf"), "db", "purge"]
        died = subprocess.run(
            [sys.executable, "-c", _DIES_BETWEEN, *arguments, "30"], env=os.environ
        )
        self.assertEqual(9, died.returncode)
        self.assert_instances(["old", "live"])
        self.assertEqual(2, len(self.cell.values("instance_extra")))

        self.assertTrue(self.purge().complete)
        self.assert_instances(["live"])
        self.assert_api_has(["live"])

    def test_an_instance_revived_after_a_rollback_has_its_rows(self):
        self.add_instance("revived", 40)
        before = self.api.dump()
        finish, end = DeleteTransaction.finish, DeleteTransaction.end

        def refused_at_commit(removal):
            if finish(removal).deleted["instances"]:
                self.assert_api_has([])
                raise Conflict("as Galera may")
            return removal.outcome

        def revived_next(removal, *, committed):
            self.cell.execute("UPDATE instances SET deleted = 0")
            self.cell.execute("UPDATE instance_extra SET deleted = 0")
            end(removal, committed=committed)

        with mock.patch.multiple(
            DeleteTransaction, finish=refused_at_commit, end=revived_next
        ):
            report = self.purge()
        self.assert_instances(["revived"])
        self.assertEqual(before, self.api.dump())
        self.assertEqual(dict.fromkeys(base.API_TABLES, 0), report.api_tables)

    def test_an_instance_stays_when_its_rows_there_cannot_go(self):
        self.add_instance("old", 40)
        remove = api_rows.ApiRows.remove

        def broken_meanwhile(*arguments):
            self.api.execute("DROP TABLE instance_group_member")
            return remove(*arguments)

        with mock.patch.object(api_rows.ApiRows, "remove", broken_meanwhile):
            error = self.assertRaises(DatabaseError, self.purge)
        self.assertIn("[api_database]", str(error))
        self.assertEqual(0, error.report.total)
        self.assert_instances(["old"])
        self.assertEqual(["old"], self.api.values("request_specs", "instance_uuid"))


class TestOnMySQL(Case):
    backends = ("mysql",)
    api_backend = "mysql"

    def test_a_table_that_is_not_safe_to_purge_is_refused(self):
        self.add_instance("old", 40)
        for statement, words in {
            "CREATE TABLE bills (id INT, FOREIGN KEY (id) REFERENCES"
            " instance_mappings (id) ON DELETE CASCADE)": "bills refers to it",
            # In utf8mb4, its unique key would be too long for MySQL's MyISAM.
            "ALTER TABLE request_specs CONVERT TO CHARSET latin1,"
            " ENGINE=MyISAM": "MyISAM",
        }.items():
            self.api.execute(statement)
            self.expect(2, PURGE, words)
        self.assert_instances(["old"])
        self.assert_api_has(["old"])

    def test_its_instance_waits_and_the_others_go(self):
        self.add_instance("locked", 40)
        self.add_instance("old", 40)
        with self.api.engine.begin() as other:
            other.execute(sa.text("UPDATE instance_mappings SET cell_id=1 WHERE id=1"))
            report = self.purge()
        self.assertEqual(1, report.tables["instances"].busy)
        self.assert_instances(["locked"])
        self.assert_api_has(["locked"])


class TestWhichCell(Case):
    backends = ("sqlite",)

    def setUp(self):
        super().setUp()
        self.map_cell(2, "sqlite:///elsewhere")
        self.add_instance("old", 40)
        self.add_instance("moved", 40, mapped_to=2)
        self.list_as("sqlite:///another-name-for-it")

    def list_as(self, url):
        cells = self.api.tables["cell_mappings"]
        with self.api.engine.begin() as connection:
            ours = cells.update().where(cells.c.id == 1)
            connection.execute(ours.values(database_connection=url))

    def test_a_template_tells_the_only_cell_from_cell0(self):
        self.list_as("{scheme}:////{path}")
        self.api.execute("UPDATE cell_mappings SET name = 'cell0' WHERE id = 2")

        self.expect(0, PURGE)

        self.assert_api_has(["moved"])

    def test_a_template_may_lead_to_any_other_cell(self):
        self.list_as("{scheme}:////{path}")

        self.assertIn("nothing shows which cell", self.expect(0, PURGE).err)

        self.assert_api_has(["old", "moved"])

    def test_live_rows_overrule_a_template(self):
        self.list_as("{scheme}:////{path}")
        self.add_instance("live", None, mapped_to=2)

        self.expect(0, PURGE)

        self.assert_api_has(["old", "live"])

    def test_live_rows_put_an_address_or_an_id_in_doubt(self):
        self.list_as(self.url)
        self.add_instance("live", None, mapped_to=2)

        for keywords in {"dry_run": True, "cell_id": 1}, {}:
            self.assertEqual(0, sum(self.purge(**keywords).api_tables.values()))

        self.assert_api_has(["old", "moved", "live"])

    def test_a_template_is_not_filled_from_the_database_in_question(self):
        self.list_as("{scheme}:////{path}")
        self.configure("/etc/api.conf", api=self.api.url)
        options = f"--config-file /etc/api.conf --connection {self.url}"
        self.expect(0, f"purge-manage {options} db purge 30")
        self.assert_api_has(["old", "moved"])

    def test_live_instances_tell(self):
        self.add_instance("live", None)
        self.add_instance("arriving", None, mapped_to=2, hidden=True)
        self.purge()
        self.assert_api_has(["moved", "live", "arriving"])

    def test_hosts_tell(self):
        self.cell.add("compute_nodes", host="compute", deleted=0)
        self.api.add("host_mappings", host="compute", cell_id=1)
        self.purge()
        self.assert_api_has(["moved"])

    def test_if_they_disagree_no_row_goes(self):
        self.add_instance("live", None)
        self.add_instance("other", None, mapped_to=2)
        self.add_instance("never-placed", 40, mapped_to=None)
        report = self.purge()
        self.assert_instances(["live", "other"])
        self.assert_api_has(["old", "moved", "live", "other", "never-placed"])
        self.assertIn("--all-cells", report.warnings[-1])

    def test_the_caller_can_tell(self):
        self.assertRaises(InvalidInput, self.purge, cell_id=7)
        self.assert_instances(["old", "moved"])
        self.purge(cell_id=1)
        self.assert_api_has(["moved"])


class TestNoApiDatabase(Case):
    backends = ("sqlite",)

    def test_nothing_is_touched(self):
        self.add_instance("old", 40)
        self.cell.add_aged("compute_nodes", 40)
        before = self.cell.dump()
        for url, error in {
            f"sqlite:///{self.root}/missing": "[api_database]: the SQLite file",
            self.cell.url: "[api_database]: the database has no table cell_mappings",
        }.items():
            self.configure("/etc/a.conf", self.cell.url, api=url)
            self.expect(2, "purge-manage --config-file /etc/a.conf db purge 30", error)
        keywords = {"engine": self.engine, "api_engine": self.engine}
        self.assertRaises(InvalidInput, api.purge_deleted_rows, ADMIN, 1, **keywords)
        self.assertEqual(before, self.cell.dump())


class TestWhatIsNotCovered(Case):
    backends = ("sqlite",)

    def test_the_only_cell_gets_no_warning(self):
        self.add_instance("old", 40)

        self.assertEqual([], self.purge().warnings)

    def test_each_command_names_this_cell_and_the_others(self):
        self.add_instance("old", 40, self.add_cell(2))
        program = PURGE.removesuffix(" purge 30")

        for command in "status", "purge 30", "archive 30", "purge-shadow 30":
            ran = self.expect(0, f"{program} {command} --format json")
            (warning,) = json.loads(ran.out)["warnings"]
            self.assertRegex(warning, r"is cell cell1.*\(cell2\).*--all-cells")
            self.assertIn(warning, ran.err)
        self.assertIn("--all-cells", self.expect(3, "nova-manage db purge --all").err)
        self.assertNotIn("--all-cells", self.expect(0, f"{PURGE} --all-cells").err)

    def test_a_status_does_without_the_api_database(self):
        self.configure("/etc/a.conf", self.url, api=f"sqlite:///{self.root}/missing")

        ran = self.expect(0, "purge-manage --config-file /etc/a.conf db status")

        self.assertIn("there may be other cells", ran.err)

    def test_instances_that_go_without_the_api_database_are_warned_of(self):
        self.add_instance("old", 40)

        first, second = (
            api.purge_deleted_rows(ADMIN, 30, engine=self.engine) for _ in range(2)
        )

        self.assertIn("[api_database]", first.warnings[0])
        self.assertEqual([], second.warnings)
