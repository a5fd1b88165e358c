"""What the tests of archive, export and restore share."""

import contextlib
import datetime
import io
import json
import pathlib

import fixtures
import sqlalchemy as sa

from purge.cmd import main
from purge.db import api
from purge.profiles.definition import Profile, part
from purge.tests.functional.base import ADMIN, DatabaseTestCase

NOW = datetime.datetime.now(datetime.UTC).replace(tzinfo=None, microsecond=0)
OLD = NOW - datetime.timedelta(days=100)
RECENT = NOW - datetime.timedelta(days=1)

PROFILE = Profile(
    name="servers",
    tables=("events", "actions", "extra", "tags", "servers", "hosts"),
    exempt={"shadow_*": "holds archived rows"},
    whole=("servers",),
    links=(
        part("extra.server_uuid", "servers.uuid", never_flagged=True),
        part("actions.server_uuid", "servers.uuid", never_flagged=True),
        part("tags.server_uuid", "servers.uuid", never_flagged=True),
        part("events.action_id", "actions.id", never_flagged=True),
    ),
)


def soft_deleted(metadata, name, *columns):
    return sa.Table(
        name,
        metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("deleted", sa.Integer, default=0),
        *(
            sa.Column(f"{it}_at", sa.DateTime)
            for it in ("deleted", "updated", "created")
        ),
        *columns,
    )


def servers_schema():
    """Return a schema in Nova's manner. Its ``tags`` have no shadow."""
    metadata = sa.MetaData()

    def owner():
        return sa.Column("server_uuid", sa.String(36), sa.ForeignKey("servers.uuid"))

    soft_deleted(metadata, "hosts")
    soft_deleted(
        metadata,
        "servers",
        sa.Column("uuid", sa.String(36), unique=True, nullable=False),
        sa.Column("name", sa.String(40)),
        sa.Column("host_id", sa.ForeignKey("hosts.id")),
    )
    soft_deleted(metadata, "extra", owner(), sa.Column("flavor", sa.Text))
    soft_deleted(metadata, "actions", owner())
    soft_deleted(
        metadata, "events", sa.Column("action_id", sa.ForeignKey("actions.id"))
    )
    sa.Table(
        "tags",
        metadata,
        sa.Column("server_uuid", sa.String(36), primary_key=True),
        sa.Column("tag", sa.String(20), primary_key=True),
    )
    for name in metadata.tables.keys() - {"tags"}:
        add_shadow(metadata.tables[name])
    return metadata


def add_shadow(table):
    """Add a shadow with no index but its primary key, and its columns reversed."""
    columns = (
        sa.Column(
            column.name,
            column.type.copy(),
            primary_key=column.primary_key,
            nullable=column.nullable,
            autoincrement=column.autoincrement,
        )
        for column in reversed(table.c.values())
    )
    return sa.Table(f"shadow_{table.name}", table.metadata, *columns)


def contents(engine):
    """Return each table's rows as the driver gives them, in a form to compare."""
    quote = engine.dialect.identifier_preparer.quote
    with engine.connect() as connection:
        return {
            name: sorted(
                repr(sorted((column, _plain(value)) for column, value in row.items()))
                for row in connection.exec_driver_sql(
                    f"SELECT * FROM {quote(name)}", ()
                ).mappings()
            )
            for name in sa.inspect(connection).get_table_names()
        }


def _plain(value):
    return bytes(value) if isinstance(value, memoryview) else value


class KeepingTestCase(DatabaseTestCase):
    profile = PROFILE

    def setUp(self):
        super().setUp()
        self.metadata = servers_schema()
        self.scratch = pathlib.Path(self.useFixture(fixtures.TempDir()).path)
        self.folder = self.scratch / "export"

    def create(self):
        self.metadata.create_all(self.engine)

    def execute(self, *statements):
        with self.engine.begin() as connection:
            for it in statements:
                connection.execute(sa.text(it) if isinstance(it, str) else it)

    def add(self, table, id_, deleted_at=None, **values):
        flag = {"deleted": id_ if deleted_at else 0, "deleted_at": deleted_at}
        row = {"id": id_, **flag, **values}
        self.execute(self.metadata.tables[table].insert().values(row))

    def add_server(self, id_, deleted_at=OLD, *, uuid=None, prefix="", **values):
        """Add a server with one row in each table of its parts, all with its id."""
        uuid = uuid or f"uuid-{id_}"
        self.add(prefix + "servers", id_, deleted_at, uuid=uuid, **values)
        self.add(prefix + "extra", id_, deleted_at, server_uuid=uuid, flavor="small")
        self.add(prefix + "actions", id_, server_uuid=uuid, created_at=OLD)
        self.add(prefix + "events", id_, action_id=id_, created_at=OLD)
        if not prefix:
            tags = self.metadata.tables["tags"]
            self.execute(tags.insert().values(server_uuid=uuid, tag="web"))

    def values(self, table, column="id"):
        found = sa.table(table, sa.column(column)).c[column]
        with self.engine.connect() as connection:
            return connection.scalars(sa.select(found).order_by(found)).all()

    def assert_families(self, ids, prefix=""):
        for name in "servers", "extra", "actions", "events":
            self.assertEqual(ids, self.values(prefix + name), prefix + name)

    def contents(self):
        return contents(self.engine)

    def call(self, function, *arguments, **options):
        options = {"engine": self.engine, "profile": self.profile, **options}
        return function(ADMIN, *arguments, **options)

    def archive(self, *arguments, **options):
        return self.call(api.archive_deleted_rows, 30, *arguments, **options)

    def export(self, *arguments, **options):
        options = {"export": self.folder, **options}
        return self.call(api.purge_deleted_rows, 30, *arguments, **options)

    def command(self, *arguments):
        """Run a ``db`` command in this process; return its code, output and errors."""
        profile = self.scratch / "servers.py"
        profile.write_text(
            f"from {__name__} import PROFILE as it\n"
            "PURGE_TABLE_LIST, EXEMPT_TABLES = list(it.tables), it.exempt\n"
            "LINKS, WHOLE_TABLES = list(it.links), list(it.whole)\n"
        )
        words = ["--connection", self.url, "--profile", profile, "db", *arguments]
        with (
            fixtures.MockPatch("purge.cmd.logs.set_up"),
            contextlib.redirect_stdout(io.StringIO()) as output,
            contextlib.redirect_stderr(io.StringIO()) as errors,
        ):
            code = main.main(list(map(str, words)))
        return code, output.getvalue(), errors.getvalue()

    def command_json(self, *arguments):
        code, output, errors = self.command(*arguments, "--format", "json")
        self.assertEqual(0, code, errors)
        return json.loads(output)

    def before_first(self, words, action):
        """Do something once, just before a statement that starts with these words."""
        pending = [action]

        @sa.event.listens_for(self.engine, "before_cursor_execute")
        def intervene(connection, cursor, statement, *rest):
            if pending and statement.replace(" OR ABORT", "").startswith(words):
                pending.pop()(cursor)

        self.addCleanup(lambda: self.assertEqual([], pending, f"no {words}"))


def figures(report, name):
    found = {table: getattr(it, name) for table, it in report.tables.items()}
    return {table: figure for table, figure in found.items() if figure}
