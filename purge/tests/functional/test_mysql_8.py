"""Where MySQL 8 differs from MariaDB.

The server at hand may be either. Our dialect is told that it is MySQL 8, and each
statement that is then sent is held to what that accepts.
"""

import re
import tempfile
import time

import sqlalchemy as sa
import testtools
from pymysql import _auth
from sqlalchemy.dialects.mysql import pymysql

from purge.db import api
from purge.db.connection import urls
from purge.db.dialects import load, mysql, sizes
from purge.testing import rows
from purge.tests.functional import test_round_trip
from purge.tests.support import base, build, random_schema

_NAME = r"(`(?:[^`]|``)+`|\w+)"
_ONLY_MARIADB = {
    "RETURNING": r"\bRETURNING\b",
    "SET STATEMENT": r"^SET STATEMENT",
    "a MariaDB variable": r"in_predicate_conversion|idle_transaction_timeout",
    "a lock wait of zero": r"innodb_lock_wait_timeout = 0",
    "IF EXISTS on an index": r"INDEX IF (NOT )?EXISTS",
    "WAIT n": r"\bWAIT \d|ALTER TABLE \S+ NOWAIT",
    "LIMIT in an IN subquery": r"\bIN \(SELECT (?:[^()]|\([^()]*\))*\bLIMIT\b",
    # Error 1093.
    "a subquery on the changed table": rf"^(?:DELETE FROM|UPDATE) {_NAME} .*"
    r"\(SELECT .*?\b(?:FROM|JOIN) \1[ )]",
}


def objections(statement):
    text = " ".join(statement.split())
    return [name for name, found in _ONLY_MARIADB.items() if re.search(found, text)]


class TestObjections(testtools.TestCase):
    def test_they_can_be_raised(self):
        for statement in [
            "DELETE FROM t RETURNING id",
            "SET STATEMENT x = 1 FOR SELECT 1",
            "SELECT 1 FROM t WHERE id IN (SELECT max(id) FROM u LIMIT 5)",
            "DELETE FROM `a b` WHERE EXISTS (SELECT 1 FROM `a b` AS twin)",
        ]:
            self.assertEqual(1, len(objections(statement)), statement)


class TestNames(testtools.TestCase):
    def test_the_newest_reserved_words_are_quoted(self):
        query = sa.select(sa.table("sets", sa.column("library")))
        text = str(query.compile(dialect=pymysql.dialect()))
        self.assertEqual(["SELECT", "`sets`.`library`", "FROM", "`sets`"], text.split())


class TestLogin(testtools.TestCase):
    def test_a_missing_package_is_named(self):
        self.patch(_auth, "_have_cryptography", False)
        error = self.assertRaises(RuntimeError, _auth.sha2_rsa_encrypt, b"", b"", b"")

        refusal = urls.refused_option(error, sa.make_url("mysql+pymysql://host/db"))

        self.assertIn("pip install cryptography", str(refusal))


class TestLoad(base.DatabaseTestCase):
    backends = ("mysql",)

    def test_an_idle_server_has_none(self):
        # Other tests share the server, so wait for a quiet moment.
        deadline = time.monotonic() + 120
        with self.engine.connect() as connection:
            while load.of_mysql(connection).running:
                self.assertLess(time.monotonic(), deadline, "it was never idle")
                time.sleep(0.01)


class TestStatements(base.DatabaseTestCase):
    backends = ("mysql",)
    # Between them: cycles, whole owners, reparenting, and each kind of key.
    scenarios = [(f"seed_{seed}", {"seed": seed}) for seed in (0, 4, 8, 12, 35, 66)]

    def setUp(self):
        super().setUp()
        self.case = random_schema.random_case(self.seed)
        self.case.metadata.create_all(self.engine)
        rows.RowFactory(self.engine, self.case.profile).fill(rows_per_table=6)
        for table in list(self.case.metadata.tables.values()):
            build.shadow(table).create(self.engine)
        self.patch(mysql, "server_of", lambda connection: (False, (8, 0, 36)))
        # Sizes come from tables that MariaDB lacks. test_compaction.py covers them.
        self.patch(sizes._InnoDB, "tables", lambda *_: {})
        self.sent = []
        sa.event.listen(self.engine, "before_execute", self.compile_for_mysql)
        sa.event.listen(self.engine, "after_cursor_execute", self.note)

    def compile_for_mysql(self, connection, statement, *rest):
        if isinstance(statement, sa.ClauseElement):
            dialect = pymysql.dialect()
            dialect.server_version_info = (8, 0, 36)
            self.sent.append(str(statement.compile(dialect=dialect)))

    def note(self, connection, cursor, statement, parameters, *rest):
        plain = isinstance(parameters, dict)
        self.sent.append(cursor.mogrify(statement, parameters) if plain else statement)

    def test_every_call(self):
        options = {"engine": self.engine, "profile": self.case.profile}

        api.status(base.ADMIN, **options)
        api.create_indexes(base.ADMIN, **options)
        api.drop_indexes(base.ADMIN, engine=self.engine)
        test_round_trip.archive_and_restore(self.case, **options)
        with tempfile.TemporaryDirectory() as folder:
            api.purge_deleted_rows(base.ADMIN, 30, export=folder, **options)
            api.restore_export(base.ADMIN, folder, **options)
        api.repair(base.ADMIN, **options)
        api.archive_deleted_rows(base.ADMIN, 30, **options)
        api.purge_shadow_rows(base.ADMIN, 0, **options)
        api.purge_deleted_rows(base.ADMIN, 0, **options)

        self.assertTrue(any(it.startswith("DELETE") for it in self.sent))
        self.assertEqual({}, {it: why for it in self.sent if (why := objections(it))})
