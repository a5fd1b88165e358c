"""What the tests of archive, export and restore share."""

import json
import pathlib

import fixtures
import sqlalchemy as sa

from purge.db import api
from purge.profiles.definition import Profile, part
from purge.tests.support import build
from purge.tests.support.base import ADMIN, DatabaseTestCase

NOW = build.now()
OLD, RECENT = build.days_ago(100, NOW), build.days_ago(1, NOW)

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
    columns = build.serial(), *columns
    return build.table(metadata, name, *columns, dates=build.ALL_DATES, default=0)


def servers_schema():
    """Return a schema in Nova's manner. Its ``tags`` have no shadow."""
    metadata = sa.MetaData()

    def owner():
        return build.reference("server_uuid", "servers.uuid", index=False)

    soft_deleted(metadata, "hosts")
    soft_deleted(
        metadata,
        "servers",
        build.text("uuid", unique=True, nullable=False),
        build.text("name", 40),
        sa.Column("host_id", sa.ForeignKey("hosts.id")),
    )
    soft_deleted(metadata, "extra", owner(), sa.Column("flavor", sa.Text))
    soft_deleted(metadata, "actions", owner())
    soft_deleted(
        metadata, "events", sa.Column("action_id", sa.ForeignKey("actions.id"))
    )
    tag = build.key("server_uuid", sa.String(36)), build.key("tag", sa.String(20))
    sa.Table("tags", metadata, *tag)
    for name in metadata.tables.keys() - {"tags"}:
        build.shadow(metadata.tables[name])
    return metadata


class KeepingTestCase(DatabaseTestCase):
    profile = PROFILE

    def setUp(self):
        super().setUp()
        self.metadata = servers_schema()
        self.scratch = pathlib.Path(self.useFixture(fixtures.TempDir()).path)
        self.folder = self.scratch / "export"

    def create(self):
        self.metadata.create_all(self.engine)

    def add(self, table, id_, deleted_at=None, **values):
        table = self.metadata.tables[table]
        row = {"id": id_, **build.state(table, deleted_at, id_), **values}
        self.execute(table.insert().values(row))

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
        return self.db_command(profile, *arguments)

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
