"""A value comes back as it was, or its row stays and is named. The rest goes on."""

import secrets

import sqlalchemy as sa

from purge import exception
from purge.db import api
from purge.tests.support import keeping
from purge.tests.support.keeping import OLD, figures

EMOJI = "_utf8mb4 x'F09F9880'"
BYTES = {
    "sqlite": "typeof({0}) || hex({0})",
    "mysql": "CONCAT(HEX({0}), '/', {0} = 0)",
    "postgresql": "encode(convert_to(CAST({0} AS TEXT), 'SQL_ASCII'), 'hex')",
}


def cases(**table):
    return [(name, {"case": case}) for name, case in table.items()]


class Families(keeping.KeepingTestCase):
    """Three servers, of which the second is to have an odd ``extra.odd``."""

    def populate(self, type_, usual, odd, shadow_type=None):
        self.create()
        self.execute(
            f"ALTER TABLE extra ADD odd {type_}",
            f"ALTER TABLE shadow_extra ADD odd {shadow_type or type_}",
        )
        for id_ in 1, 2, 3:
            self.add_server(id_)
        lax = ["SET sql_mode = ''"] * (self.backend == "mysql")
        self.execute(
            *lax,
            f"UPDATE extra SET odd = {usual}",
            f"UPDATE extra SET odd = {odd} WHERE id = 2",
        )
        self.engine.dispose()

    def stored(self):
        query = f"SELECT id, {BYTES[self.backend].format('odd')} FROM extra ORDER BY id"
        with self.engine.connect() as connection:
            return connection.exec_driver_sql(query).all()

    def assert_only_the_second_stays(self, *command):
        before = self.stored()
        report = self.command_json(*command)

        self.assert_families([2])
        self.assertEqual(before[1:2], self.stored())
        self.assertEqual(
            (False, ["extra", "servers"]),
            (report["complete"], sorted(report["unfinished"])),
        )
        self.assertFalse(
            any(it["busy"] or it["limited"] for it in report["tables"].values())
        )
        (warning,) = (it for it in report["warnings"] if "stays" in it)
        self.assertRegex(warning, r"\(id=2\) stays, with its family: .*; correct")
        self.assertIn("extra", warning)


class NotText:
    def test_an_export_leaves_the_family_and_takes_the_rest(self):
        before = self.stored()
        self.assert_only_the_second_stays("purge", 30, "--export", self.folder)
        self.assertTrue(self.call(api.restore_export, self.folder).complete)
        self.assertEqual(before, self.stored())

    def test_it_comes_back_from_a_shadow_table(self):
        before = self.stored()
        self.assertTrue(self.archive().complete)
        self.assert_families([])
        for id_ in 1, 2, 3:
            self.call(api.restore, "servers", id_)
        self.assertEqual(before, self.stored())


class TestNotTextOnSQLite(NotText, Families):
    backends = ("sqlite",)

    def setUp(self):
        super().setUp()
        self.populate("TEXT", "'é'", "CAST(x'ff61e9' AS TEXT)")


class TestNotTextOnMySQL(NotText, Families):
    backends = ("mysql",)
    scenarios = cases(
        ascii=("VARCHAR(9) CHARSET ascii", "'?'", "x'61e9'"),
        cp1250=("VARCHAR(9) CHARSET cp1250", "'ž'", "x'81'"),
        cp932=("TEXT CHARSET cp932", "'日本'", "x'8790'"),
        utf8mb3=("VARCHAR(9) CHARSET utf8mb3", "'é'", "x'eda0bd'"),
        utf8mb4=("TEXT CHARSET utf8mb4", EMOJI, "x'eda0bd'"),
        ucs2=("VARCHAR(9) CHARSET ucs2", "'é'", "x'd83d'"),
        enum=("ENUM('', 'a')", "''", "'no such member'"),
        set=("SET('', 'a')", "'a'", "1"),
    )

    def setUp(self):
        super().setUp()
        self.populate(*self.case)
        odd, stored = self.case[2], self.stored()[1][1].lower()
        if odd.startswith("x'") and not stored.startswith(odd[2:-1]):
            self.skipTest("this server stores no such bytes")


class TestNotTextOnPostgreSQL(NotText, Families):
    backends = ("postgresql",)
    scenarios = cases(
        sql_ascii=("SQL_ASCII", "TEXT", "c3a9", "ff61e9"),
        sql_ascii_json=("SQL_ASCII", "JSON", "22c3a922", "22e922"),
        win1252=("WIN1252", "TEXT", "e9", "81"),
        euc_jp=("EUC_JP", "VARCHAR(9)", "c6fc", "adf0"),
    )

    def setUp(self):
        super().setUp()
        encoding, type_, *values = self.case
        name = f"purge_test_{secrets.token_hex(6)}"
        admin = sa.create_engine(
            self.url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool
        ).connect()
        self.addCleanup(admin.close)
        admin.exec_driver_sql(
            f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C'"
            " TEMPLATE template0"
        )
        self.addCleanup(admin.exec_driver_sql, f"DROP DATABASE {name} WITH (FORCE)")
        url = self.engine.url.set(database=name, query={})
        self.url = url.render_as_string(hide_password=False)
        self.engine = sa.create_engine(url, poolclass=sa.NullPool)
        text = "CAST(convert_from(decode('{}', 'hex'), '{}') AS {})"
        self.populate(type_, *(text.format(it, encoding, type_) for it in values))


class TestMySQLValues(Families):
    backends = ("mysql",)

    def assert_comes_back(self):
        before = self.stored()
        self.assertTrue(self.export().complete)
        self.assertTrue(self.call(api.restore_export, self.folder).complete)
        self.assertEqual(before, self.stored())

    def test_every_byte_of_latin1(self):
        self.populate("TEXT CHARSET latin1", "'é'", f"x'{bytes(range(256)).hex()}'")
        self.assert_comes_back()

    def test_an_invisible_column_in_utf16(self):
        self.populate("VARCHAR(9) CHARSET utf16 INVISIBLE", "NULL", EMOJI)
        self.assert_comes_back()

    def test_a_document_with_a_value_that_json_text_lacks(self):
        self.populate("JSON", "'[1.5]'", "JSON_ARRAY(DATE '2020-01-02')")
        if self.engine.dialect.is_mariadb:
            self.assert_comes_back()
        else:
            self.assert_only_the_second_stays("purge", 30, "--export", self.folder)

    def test_a_row_that_no_packet_holds_keeps_no_other_out(self):
        with self.engine.connect() as connection:
            if connection.scalar(sa.text("SELECT @@max_allowed_packet")) > 2**24:
                self.skipTest("the export's own limit comes first")
        long = "REPEAT(x'e9', @@max_allowed_packet DIV 2)"
        self.populate("LONGTEXT CHARSET latin1", "'a'", long)
        self.export()
        report = self.call(api.restore_export, self.folder)
        self.assert_families([1, 3])
        self.assertRegex(report.obstacles[0], r"extra \(id=2\).*max_allowed_packet")

    def test_a_shadow_column_in_another_character_set(self):
        self.populate("TEXT CHARSET cp932", "'日'", "x'8790'", "TEXT CHARSET utf8mb4")
        self.assert_only_the_second_stays("archive", 30)


class TestLines(Families):
    backends = ("sqlite",)

    def test_text_that_looks_like_the_end_of_a_row(self):
        self.populate("TEXT", "'}},{'", """'"}},{"table":"x"}},{'""")
        before = self.contents()
        self.export()
        self.call(api.restore_export, self.folder)
        self.assertEqual(before, self.contents())


class TestShadowsThatDiffer(Families):
    def test_beyond_ten_families_the_rest_are_counted(self):
        self.create()
        self.execute(
            "ALTER TABLE shadow_hosts ADD odd INTEGER DEFAULT 0 CHECK (odd > 0)"
        )
        for id_ in range(1, 13):
            self.add("hosts", id_, OLD)
        warnings = [it for it in self.archive().warnings if " stay" in it]
        self.assertEqual(11, len(warnings))
        self.assertIn("12 expired rows of hosts", warnings[-1])

    def test_a_shadow_table_that_refuses_a_row(self):
        self.populate("INTEGER", "1", "2", "INTEGER CHECK (odd != 2)")
        self.assert_only_the_second_stays("archive", 30)

    def test_a_shadow_column_that_drops_trailing_spaces(self):
        if self.backend == "sqlite":
            self.skipTest("SQLite's CHAR keeps them")
        self.populate("VARCHAR(9)", "'a'", "'a '", "CHAR(9)")
        self.assert_only_the_second_stays("archive", 30)


class Changed(Families):
    def retype(self, type_):
        self.execute(
            "ALTER TABLE extra DROP COLUMN odd", f"ALTER TABLE extra ADD odd {type_}"
        )

    def trigger(self, **actions):
        """Act on the second server's ``extra``, as the backend spells that."""
        action = actions[self.backend]
        head = "CREATE TRIGGER odd BEFORE INSERT ON extra FOR EACH ROW"
        body = f"IF NEW.id = 2 THEN {action}; END IF"
        if self.backend == "sqlite":
            head = head.replace("BEFORE", "AFTER")
            self.execute(f"{head} WHEN NEW.id = 2 BEGIN {action}; END")
        elif self.backend == "mysql":
            self.execute(f"{head} {body}")
        else:
            self.execute(
                "CREATE FUNCTION odd() RETURNS trigger LANGUAGE plpgsql"
                f" AS $$ BEGIN {body}; RETURN NEW; END $$",
                f"{head} EXECUTE FUNCTION odd()",
            )

    def assert_only_the_second_is_left(self, named=r"extra \(id=2\)"):
        before = self.contents()
        for source in [], ["--from", self.folder]:
            code, _, errors = self.command("restore", "servers", 2, *source)
            self.assertEqual((2, 1), (code, len(errors.splitlines())), errors)
            self.assertEqual(before, self.contents())

        report = self.command_json("restore", "--all", "--from", self.folder)

        self.assert_families([1, 3])
        self.assertEqual((10, False), (report["total"], report["complete"]))
        self.assertEqual(5, sum(it["left"] for it in report["tables"].values()))
        (obstacle,) = report["obstacles"]
        self.assertRegex(obstacle, named)


class Narrowed:
    def test_only_that_family_is_left(self):
        before, usual, odd, after = self.case
        self.populate(before, usual, odd)
        self.archive(export=self.folder)
        self.retype(after)
        self.assert_only_the_second_is_left()


class TestNarrowedOnServers(Narrowed, Changed):
    backends = ("mysql", "postgresql")
    scenarios = cases(
        too_long=("VARCHAR(9)", "'a'", "'abc'", "VARCHAR(2)"),
        out_of_range=("INTEGER", "1", "70000", "SMALLINT"),
        not_null=("INTEGER", "1", "NULL", "INTEGER NOT NULL"),
        scale=("DECIMAL(8, 3)", "1.2", "1.255", "DECIMAL(8, 1)"),
        single=("DOUBLE PRECISION", "0.5", "0.123456789012", "FLOAT(24)"),
        seconds=("TIME(6)", "'01:02:03'", "'01:02:03.4'", "TIME(0)"),
        spaces=("VARCHAR(9)", "'a'", "'a '", "CHAR(9)"),
    )


class TestNarrowedOnMySQL(Narrowed, Changed):
    backends = ("mysql",)
    scenarios = cases(
        enum=("ENUM('a', 'b')", "'a'", "'b'", "ENUM('a')"),
        charset=("TEXT CHARSET utf8mb4", "'é'", EMOJI, "TEXT CHARSET latin1"),
        integer=("DECIMAL(8, 3)", "1", "1.5", "INTEGER"),
    )


class TestNarrowed(Narrowed, Changed):
    scenarios = cases(
        check=("INTEGER", "1", "2", "INTEGER CHECK (odd != 2)"),
        number=("VARCHAR(9)", "'7'", "'007'", "INTEGER"),
    )


class TestWidened(Changed):
    scenarios = cases(
        scale=("DECIMAL(8, 3)", "1", "1.255", "DECIMAL(9, 4)"),
        seconds=("TIME(1)", "'01:02:00'", "'01:02:03.4'", "TIME(6)"),
        date=("DATE", "NULL", "'2020-01-10'", "TIMESTAMP(6) NULL"),
        double=("FLOAT(24)", "1", "0.1", "DOUBLE PRECISION"),
        text=("INTEGER", "0", "-7", "VARCHAR(9)"),
    )

    def test_is_no_change(self):
        before, usual, odd, after = self.case
        self.populate(before, usual, odd)
        self.export()
        self.retype(after)
        for restored in 15, 0:
            report = self.call(api.restore_export, self.folder)
            self.assertEqual((restored, True), (report.total, report.complete))
            self.assertEqual([], report.warnings)


class TestRules(Changed):
    def setUp(self):
        super().setUp()
        self.populate("INTEGER", "1", "2")
        self.archive(export=self.folder)

    def refuse_the_second(self):
        self.trigger(
            sqlite="SELECT RAISE(ABORT, 'no')",
            mysql="SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO = 30001",
            postgresql="RAISE 'no' USING ERRCODE = 'U0001'",
        )

    def test_a_trigger_that_refuses(self):
        self.refuse_the_second()
        self.assert_only_the_second_is_left()

    def test_an_owner_that_is_there_is_not_counted_as_left(self):
        self.add("servers", 2, OLD, uuid="uuid-2")
        self.refuse_the_second()
        report = self.call(api.restore_export, self.folder)
        self.assertEqual({"extra": 1}, figures(report, "left"))
        self.assertEqual({"servers": 1}, figures(report, "present"))

    def test_a_trigger_that_rewrites(self):
        self.trigger(
            sqlite="UPDATE extra SET odd = 9 WHERE id = 2",
            mysql="SET NEW.odd = 9",
            postgresql="NEW.odd = 9",
        )
        self.assert_only_the_second_is_left(r"extra \(id=2\).* changes its odd")

    def test_a_foreign_key_that_fails_at_commit(self):
        if self.backend != "sqlite":
            self.skipTest("only SQLite leaves such a transaction open")
        key = "REFERENCES hosts (id) DEFERRABLE INITIALLY DEFERRED"
        self.execute(f"CREATE TABLE log (host INTEGER {key})")
        self.trigger(sqlite="INSERT INTO log VALUES (9)")
        engine = sa.create_engine(self.url, poolclass=sa.NullPool)
        sa.event.listen(
            engine, "connect", lambda it, _: it.execute("PRAGMA foreign_keys = ON")
        )
        self.call(api.restore_export, self.folder, engine=engine)
        self.assert_families([1, 3])

    def test_a_trigger_that_fails_at_commit(self):
        if self.backend != "postgresql":
            self.skipTest("only PostgreSQL defers a trigger")
        self.execute(
            "CREATE FUNCTION odd() RETURNS trigger LANGUAGE plpgsql"
            " AS $$ BEGIN RAISE 'no'; END $$",
            "CREATE CONSTRAINT TRIGGER odd AFTER INSERT ON extra INITIALLY DEFERRED"
            " FOR EACH ROW WHEN (NEW.id = 2) EXECUTE FUNCTION odd()",
        )
        self.assert_only_the_second_is_left(r"servers \(id=2\), or its family")

    def test_a_failing_database_stops_the_run(self):
        self.trigger(
            sqlite="DELETE FROM no_such_table",
            mysql="SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1114",
            postgresql="RAISE disk_full",
        )
        self.assertRaises(
            exception.DatabaseError, self.call, api.restore_export, self.folder
        )

    def test_an_export_that_is_cut_short_is_not_complete(self):
        (path,) = self.folder.glob("*.gz")
        whole = path.read_bytes()
        for size in 0, len(whole) // 2, len(whole) - 1, len(whole):
            path.write_bytes(whole[:size])
            report = self.call(api.restore_export, self.folder)
            self.assertEqual(size == len(whole), report.complete)
