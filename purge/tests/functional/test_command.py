"""``purge-manage db purge`` and ``demo``, as processes."""

import codecs
import json
import os
import pathlib
import pty
import secrets
import signal
import socket
import subprocess
import tempfile

import sqlalchemy as sa
import testtools

from purge.db import dialects
from purge.db.connection import faults
from purge.db.dialects.base import Fault
from purge.tests.support import base, build
from purge.tests.support.sketch import OLD, SketchTestCase

_PASSWORD = "hunter2secret"


class Refusals:
    def folder(self):
        return pathlib.Path(self.enterContext(tempfile.TemporaryDirectory()))

    def assertRefused(self, words, done, code=2):
        self.assertEqual((code, ""), (done.returncode, done.stdout), done.stderr)
        self.assertEqual(1, len(done.stderr.splitlines()), done.stderr)
        self.assertIn(words, done.stderr)
        self.assertNotIn(_PASSWORD, done.stderr)


class Volumes(Refusals, SketchTestCase):
    def setUp(self):
        super().setUp()
        self.table("volumes")
        self.table("snapshots", volume_id="volumes.id")
        self.add("volumes", *range(10), age=OLD)
        self.add("snapshots", 1, volume_id=0)

    def assertLoginRefused(self, name):
        url = sa.make_url(self.url).set(username=name, password=_PASSWORD)
        done = base.manage(
            "--connection", url.render_as_string(False), "db", "purge", 0
        )
        self.assertRefused("check the user, password", done)


class TestOnEachBackend(Volumes):
    def test_json_from_the_configuration_file(self):
        path = self.folder() / "service.conf"
        path.write_text(
            f"[DEFAULT]\nunknown = 1\n[database]\nconnection = {self.url}\n"
            "[purge]\nbatch_size = 3\n"
        )

        done = base.manage("--config-file", path, "db", "purge", 30, "--format", "json")

        report = json.loads(done.stdout)
        self.assertEqual(0, done.returncode)
        self.assertEqual(
            (False, True, 9), (report["dry_run"], report["complete"], report["total"])
        )
        self.assertEqual(1, report["tables"]["volumes"]["held"])
        self.assertGreaterEqual(report["transactions"], 3)
        self.assertIn("purging volumes", done.stderr)
        self.assertLeft(volumes=[0])


class TestSettings(Volumes):
    def purge(self, **variables):
        environment = {"OS_DATABASE__CONNECTION": self.url, **variables}
        return base.manage("db", "purge", 30, "--format=json", environment=environment)

    def test_variables_and_pacing_from_the_environment(self):
        done = self.purge(
            OS_DATABASE__CONNECTION="$cloud.url",
            OS_CLOUD__URL=self.url,
            OS_PURGE__BATCH_SIZE="1",
        )
        self.assertGreaterEqual(json.loads(done.stdout)["transactions"], 9)
        self.assertLeft(volumes=[0])

    def test_a_default_of_the_service_is_refused(self):
        done = self.purge(OS_DATABASE__CONNECTION_PARAMETERS="ssl_ca=$state_path/ca")
        self.assertRefused("uses $state_path", done)
        self.assertLeft(volumes=[*range(10)])

    def test_a_plugin_that_is_not_installed_is_skipped(self):
        done = self.purge(OS_DATABASE__CONNECTION_PARAMETERS="plugin=dbcounter")
        self.assertEqual(1, done.stderr.count("plugin 'dbcounter'"), done.stderr)
        self.assertLeft(volumes=[0])


class TestPostgresqlParameters(Volumes):
    backends = ("postgresql",)

    def test_the_search_path_of_the_environment_chooses_the_schema(self):
        self.execute("CREATE SCHEMA service")
        self.addCleanup(self.execute, "DROP SCHEMA service CASCADE")
        self.execute("CREATE TABLE service.volumes (LIKE volumes INCLUDING ALL)")
        self.execute("INSERT INTO service.volumes SELECT * FROM volumes")
        environment = {
            "OS_DATABASE__CONNECTION": self.url,
            "OS_DATABASE__CONNECTION_PARAMETERS": "options=-csearch_path=service",
        }

        base.manage("db", "purge", 30, environment=environment, check=True)

        self.assertEqual(
            [], build.select(self.engine, sa.text("* FROM service.volumes"))
        )
        self.assertLeft(volumes=[*range(10)])


class TestMysqlParameters(Volumes):
    backends = ("mysql",)

    def test_parameters_that_the_driver_refuses_are_not_dropped(self):
        for words, parameters in [
            ("refuses the URL", f"ssl_ca={self.folder()}/missing.pem"),
            ("give charset once", "charset=utf8&charset=latin1"),
            ("?charset", "?charset=utf8"),
        ]:
            environment = {
                "OS_DATABASE__CONNECTION": self.url,
                "OS_DATABASE__CONNECTION_PARAMETERS": parameters,
            }
            done = base.manage("db", "purge", 30, environment=environment)
            self.assertRefused(words, done)
        self.assertLeft(volumes=[*range(10)])


class TestOnServers(Volumes):
    backends = ("mysql", "postgresql")

    def test_an_unknown_account_gets_one_line_without_the_password(self):
        self.assertLoginRefused("nobody_here")

    def test_a_closed_or_silent_port_gets_one_line(self):
        for listens in False, True:
            with socket.socket() as ours:
                ours.bind(("127.0.0.1", 0))
                if listens:
                    ours.listen()
                host, port = ours.getsockname()
                url = sa.make_url(self.url).set(host=host, port=port, query={})
                text = url.set(password=_PASSWORD).render_as_string(False)
                done = base.manage("--connection", text, "db", "purge", 0)
            self.assertRefused("check the host and port", done, code=3)


class TestMysqlAccounts(Volumes):
    backends = ("mysql",)

    def account(self, state):
        name = f"purge_{secrets.token_hex(4)}"
        with self.engine.begin() as connection:
            try:
                connection.exec_driver_sql(
                    f"CREATE USER {name} IDENTIFIED BY '{_PASSWORD}' {state}"
                )
                self.addCleanup(self.drop, name)
                connection.exec_driver_sql(
                    f"GRANT SELECT ON `{self.engine.url.database}`.* TO {name}"
                )
            except faults.ERRORS as error:
                dialect = dialects.for_url(self.engine.url)
                if faults.classify(error, dialect) is not Fault.DENIED:
                    raise
                self.skipTest("the tests' account may not make other accounts")
        return name

    def drop(self, name):
        with self.engine.begin() as connection:
            connection.exec_driver_sql(f"DROP USER {name}")

    def test_a_locked_account_is_a_refused_login(self):
        self.assertLoginRefused(self.account("ACCOUNT LOCK"))

    def test_an_expired_password_is_a_refused_login(self):
        self.assertLoginRefused(self.account("PASSWORD EXPIRE"))

    def test_every_unknown_account_is_a_refused_login(self):
        # MySQL refuses each unknown name as a login plugin picked at random would.
        for number in range(12):
            self.assertLoginRefused(f"nobody_{number}")


class TestOnSqlite(Volumes):
    backends = ("sqlite",)

    def test_the_closing_table_names_what_holds(self):
        environment = {"OS_DATABASE__CONNECTION": self.url}
        done = base.manage("db", "purge", 30, "--dry-run", environment=environment)

        self.assertRegex(done.stdout, r"volumes +9 +1 +snapshots")
        self.assertIn("Dry run: would purge 9 rows", done.stdout)
        self.assertLeft(volumes=[*range(10)])

    def test_bad_arguments(self):
        for words, arguments in [
            *(("age_in_days", [age]) for age in ("1000000", "-1", "nan", "abc")),
            ("--max-rows", [30, "--max-rows", 10**30]),
            ("no table 'volume'", [30, "--table", "volume"]),
            ("column 'colour'", [30, "--where", "colour=red"]),
            ("COLUMN=VALUE", [30, "--where", "colour"]),
            ("sleep", [30, "--sleep", "long"]),
        ]:
            self.assertRefused(words, self.manage("db", "purge", *arguments))
        self.assertRefused("cindr", self.manage("--profile", "cindr", "db", "purge", 0))
        self.assertLeft(volumes=[*range(10)])

    def test_a_signal_stops_it_and_the_report_is_true(self):
        for number in signal.SIGINT, signal.SIGTERM:
            before = len(self.ids("volumes"))
            arguments = [
                "db",
                "purge",
                "30",
                "--format",
                "json",
                "--batch-size",
                "2",
                "--sleep",
                "600",
            ]
            with subprocess.Popen(
                [*base.PURGE_MANAGE, "--connection", self.url, *arguments],
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            ) as process:
                next(line for line in process.stderr if " so far" in line)
                process.send_signal(number)
                report = json.load(process.stdout)

            self.assertEqual(128 + number, process.returncode)
            self.assertFalse(report["complete"])
            self.assertEqual(before - len(self.ids("volumes")), report["total"])

    def test_a_terminal_gets_a_bar(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        self.addCleanup(os.close, theirs)
        subprocess.run(
            [*base.PURGE_MANAGE, "--connection", self.url, "db", "purge", "30"],
            env=base.clean_environment() | {"TERM": "xterm"},
            stdout=subprocess.DEVNULL,
            stderr=theirs,
            check=True,
        )
        self.assertRegex(os.read(ours, 2**16).decode(errors="replace"), r"\d+%")

    def test_control_characters_never_reach_the_terminal(self):
        self.table("odd\x1b[2J[red]")
        self.add("odd\x1b[2J[red]", 1, age=OLD)

        done = self.manage("db", "purge", 30)

        self.assertNotIn("\x1b", done.stdout + done.stderr)
        self.assertIn(r"odd\x1b[2J[red]", done.stdout)

    def test_a_file_as_windows_saves_it(self):
        path = self.folder() / "service.conf"
        lines = f'# café\r\n[DataBase]\r\nConnection = "{self.url}"\r\n'
        path.write_bytes(codecs.BOM_UTF16_LE + lines.encode("utf-16-le"))

        base.manage("--config-dir", path.parent, "db", "purge", 30, check=True)

        self.assertLeft(volumes=[0])


class TestWithoutADatabase(Refusals, testtools.TestCase):
    def purge(self, *options):
        return base.manage(*options, "db", "purge", 30)

    def test_the_demo(self):
        done = base.manage("demo", check=True)
        self.assertRegex(done.stdout, r"Purged [\d,]{5} rows")

    def test_the_help_warns(self):
        done = base.manage("db", "purge", "--help", check=True)
        self.assertRegex(done.stdout, "permanent.*audits")

    def test_a_missing_sqlite_file_is_not_created(self):
        path = self.folder() / "typo.db"
        done = self.purge("--connection", f"sqlite:///{path}")
        self.assertRefused("does not exist", done)
        self.assertFalse(path.exists())

    def test_a_database_with_nothing_to_purge_from_is_an_error(self):
        path = self.folder() / "empty.db"
        path.touch()
        url = f"sqlite:///{path}"
        self.assertRefused("has no tables", self.purge("--connection", url))

        with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
            connection.exec_driver_sql("CREATE TABLE flavors (id INTEGER)")
        self.assertRefused("no soft-delete table", self.purge("--connection", url))

    def test_bad_urls(self):
        account = f"user:{_PASSWORD}@127.0.0.1"
        for words, url in [
            ("not valid", f"{account}/db"),
            ("not valid", f"mysql+pymysql://{account}:port/db"),
            ("%40", f"mysql+pymysql://user:{_PASSWORD}@x@127.0.0.1/db"),
            ("names no database", f"mysql+pymysql://{account}"),
            ("not supported", f"oracle://{account}/db"),
            ("no driver", f"mysql+nonesuch://{account}/db"),
            ("pip install pg8000", f"postgresql+pg8000://{account}/db"),
        ]:
            self.assertRefused(words, self.purge("--connection", url))

    def test_bad_configuration(self):
        path = self.folder() / "service.conf"
        self.assertRefused("no database is named", self.purge())
        self.assertRefused("cannot read", self.purge("--config-file", path))
        for words, text in [
            ("no [database] connection", "[database]\n"),
            ("line 2", f"[database]\n{_PASSWORD}\n"),
            ("no option 'slep'", "[purge]\nslep = 1\n"),
        ]:
            path.write_text(text)
            self.assertRefused(words, self.purge("--config-file", path))
