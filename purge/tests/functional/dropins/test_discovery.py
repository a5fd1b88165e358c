"""Which configuration files a drop-in reads, and where it logs."""

import os
import pathlib

from purge.tests.functional.dropins import base
from purge.tests.support import schemas


class TestDiscovery(base.HostTestCase):
    backends = ("sqlite",)

    def chosen(self, line):
        """Return the name of the missing database that the command tried to open."""
        error = self.run_line(line).err
        self.assertIn("SQLite file", error)
        return error.splitlines()[-1].split("'")[1]

    def name(self, path, name):
        self.configure(path, f"sqlite:///{name}")

    def test_each_later_place_overrides_the_one_before(self):
        for number, path in enumerate(
            [
                "/etc/cinder.conf",
                "/etc/cinder/cinder.conf",
                "/home/cinder.conf",
                "/home/.cinder/cinder.conf",
                "/etc/cinder/cinder-manage.conf",
                "/etc/cinder/cinder.conf.d/1.conf",
                "/etc/cinder/cinder.conf.d/2.conf",
                "/etc/cinder/cinder-manage.conf.d/0.conf",
            ]
        ):
            self.name(path, f"db{number}")
            self.assertEqual(f"db{number}", self.chosen("cinder-manage db purge 1"))
        os.environ["OS_DATABASE__CONNECTION"] = "sqlite:///variable"
        self.assertEqual("variable", self.chosen("cinder-manage db purge 1"))

    def test_glance_reads_the_api_s_file_and_then_its_own(self):
        for name in ("glance-api.conf", "glance-manage.conf", "glance.conf.d/0.conf"):
            self.name(f"/etc/glance/{name}", name)
            self.assertEqual(name, self.chosen("glance-manage db purge"))

    def test_heat_reads_the_engine_s_file_and_its_own_folder(self):
        for name in ("heat.conf", "heat-engine.conf", "heat-manage.conf.d/0.conf"):
            self.name(f"/etc/heat/{name}", name)
            self.assertEqual(name, self.chosen("heat-manage purge_deleted"))

    def test_a_file_turns_off_the_search_for_files_only(self):
        self.name("/etc/manila/manila.conf", "default-file")
        self.configure("/etc/empty.conf")
        line = "manila-manage --config-file /etc/empty.conf db purge"
        self.expect(1, line, "there is no [database] connection")
        self.name("/etc/manila/manila.conf.d/0.conf", "default-folder")
        self.assertEqual("default-folder", self.chosen(line))

    def test_a_folder_turns_off_the_search_for_folders_only(self):
        self.name("/etc/manila/manila.conf", "default-file")
        self.name("/etc/manila/manila.conf.d/0.conf", "default-folder")
        self.configure("/etc/mine/0.conf")
        line = "manila-manage --config-dir /etc/mine db purge"
        self.assertEqual("default-file", self.chosen(line))

    def test_the_folder_beside_a_file_comes_before_those_that_are_searched_for(self):
        self.configure("/var/mine/manila.conf")
        line = "manila-manage --config-file /var/mine/manila.conf db purge"
        for number, path in enumerate(
            [
                "/var/mine/manila.conf.d/0.conf",
                "/etc/manila/manila.conf.d/0.conf",
                "/var/mine/manila.conf",
            ]
        ):
            self.name(path, f"db{number}")
            self.assertEqual(f"db{number}", self.chosen(line))

    def test_db_purge_reads_the_project_s_folder_and_then_the_program_s(self):
        self.configure("/etc/glance/glance-api.conf")
        line = "purge-manage --config-file /etc/glance/glance-api.conf db purge 1"
        for name in "glance.conf.d/0.conf", "glance-api.conf.d/0.conf":
            self.name(f"/etc/glance/{name}", name)
            self.assertEqual(name, self.chosen(line))
        self.name("/etc/glance/glance-api.conf", "file")
        self.assertIn("add --config-dir", self.expect(2, line, "'file'").err)

    def test_options_count_before_the_service_s_name_and_after_it(self):
        self.name("/etc/a.conf", "a")
        self.name("/etc/b.conf", "b")
        self.configure("/etc/empty.conf")
        for name, options in [
            ("a", "--config-file /etc/a.conf manila --config-file /etc/empty.conf"),
            ("b", "--config-file /etc/a.conf manila --config-file /etc/b.conf"),
            ("c", "--connection sqlite:///c manila --config-file /etc/b.conf"),
            ("d", "manila --connection sqlite:///d"),
        ]:
            self.assertEqual(name, self.chosen(f"purge-manage {options} db purge"))

    def test_a_connection_turns_off_every_search(self):
        self.configure("/etc/nova/nova.conf", api="sqlite:///this-host-s")
        line = "nova-manage --connection sqlite:///copy db purge --all --all-cells"
        self.expect(4, line, "is not set")

    def test_no_file_at_all(self):
        self.expect(2, "cinder-manage db purge 1", "no cinder.conf in /etc/cinder/")
        self.expect(1, "glance-manage db purge", "no glance-api.conf in /etc/glance/")


class TestNovaFolder(base.NovaTestCase):
    backends = ("sqlite",)

    def test_the_api_database_may_be_in_the_folder_beside_the_file(self):
        self.configure("/etc/nova/nova.conf", self.cell.url)
        self.configure("/etc/nova/nova.conf.d/api.conf", api=self.api.url)
        self.add_instance("old", 40)
        self.add_instance("live", None)
        options = "--profile nova --config-file /etc/nova/nova.conf"
        self.expect(0, f"purge-manage {options} db purge 30")
        self.assert_api_has(["live"])


class TestLogging(base.HostTestCase):
    backends = ("sqlite",)

    def setUp(self):
        super().setUp()
        self.database(schemas.cinder).add_aged("volumes", 31)
        self.configure("/etc/cinder/cinder.conf", self.url)
        self.logs = pathlib.Path(self.rooted("/var/log"))
        self.logs.mkdir(parents=True)

    def test_a_log_file_keeps_the_job_quiet(self):
        ran = self.expect(0, "cinder-manage --log-file /var/log/a --nodebug db purge 1")
        self.assertEqual(("", ""), (ran.out, ran.err))
        self.assertIn("Deleted 1 rows from", (self.logs / "a").read_text())

    def test_the_configured_folder_gets_errors_too(self):
        more = f"log_dir = {self.logs}"
        self.configure("/etc/cinder/cinder.conf", "x://u:secret@/db", more=more)
        ran = self.expect(1, "cinder-manage --debug db purge 1", "not supported")
        logged = (self.logs / "cinder-manage.log").read_text()
        self.assertIn("not supported", logged)
        self.assertNotIn("secret", logged + ran.err)

    def test_a_log_that_cannot_be_opened_does_not_stop_the_purge(self):
        ran = self.expect(0, "cinder-manage --log-dir /var/missing db purge 1")
        self.assertIn("cannot write to", ran.err)
        self.assertIn("Deleted 1 rows from", ran.err)

    def test_a_log_under_a_default_of_the_service_does_not_stop_the_purge(self):
        more = "log_dir = $state_path/log"
        self.configure("/etc/cinder/cinder.conf", self.url, more=more)
        ran = self.expect(0, "cinder-manage db purge 1")
        self.assertIn("uses $state_path", ran.err)
        self.assertIn("Deleted 1 rows from", ran.err)

    def test_nodebug_overrides_the_file(self):
        self.configure("/etc/cinder/cinder.conf", self.url, more="debug = True")
        self.assertIn("Traceback", self.expect(1, "cinder-manage db purge -1").err)
        ran = self.expect(1, "cinder-manage --nodebug db purge -1")
        self.assertNotIn("Traceback", ran.err)

    def test_other_options_are_taken_and_named(self):
        options = "--use-json --nouse-syslog --log-config-append x"
        ran = self.expect(0, f"cinder-manage {options} db purge 1")
        self.assertIn("no effect here: --use-json --log-config-append\n", ran.err)
