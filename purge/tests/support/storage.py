"""A small storage service with every flag convention, for tests of single rows."""

import sqlalchemy as sa

from purge.profiles import part
from purge.tests.support import base, build
from purge.tests.support.build import key, reference

NOW = build.now()
METADATA = sa.MetaData()

PURGE_TABLE_LIST = [
    *("attachment_specs", "volume_attachment", "events", "actions", "grants", "notes"),
    *("snapshots", "volumes", "services", "specs"),
]
LINKS = [
    part("volume_attachment.volume_id", "volumes.id"),
    part("attachment_specs.attachment_id", "volume_attachment.id"),
    part("actions.volume_id", "volumes.id", never_flagged=True),
    part("events.action_id", "actions.id", never_flagged=True),
    part("grants.volume_id", "volumes.id"),
    part("notes.volume_id", "volumes.id"),
    part("specs.specs_id", "specs.id"),
]
KEEP_ROWS = {"volume_attachment": {"status": ["detaching"]}}


def _table(name, flag, *columns):
    build.table(METADATA, name, *columns, flag=flag)


_table("services", sa.Boolean, key(), build.text("uuid", 36, unique=True))
_table(
    "volumes",
    sa.String(36),
    key("id", sa.String(36)),
    build.text("name", 20),
    reference("service_uuid", "services.uuid"),
    reference("source_id", "volumes.id"),
    sa.UniqueConstraint("name", "deleted"),
)
_table("snapshots", sa.Boolean, key(), reference("volume_id", "volumes.id"))
_table(
    "volume_attachment",
    sa.Boolean,
    key(),
    reference("volume_id", "volumes.id"),
    build.text("host", 20),
    build.text("status", 20),
    sa.UniqueConstraint("volume_id", "host", "deleted"),
)
_table(
    "attachment_specs",
    sa.Integer,
    key(),
    reference("attachment_id", "volume_attachment.id"),
)
_table("actions", sa.Integer, key(), reference("volume_id", "volumes.id"))
_table("events", sa.String(36), key(), reference("action_id", "actions.id"))
_table(
    "grants",
    sa.Integer,
    key("volume_id", sa.String(36), sa.ForeignKey("volumes.id")),
    key("project", sa.String(20)),
)
_table("notes", sa.Boolean, reference("volume_id", "volumes.id"))
_table("specs", sa.Boolean, key(), reference("specs_id", "specs.id"))


def days_ago(days):
    """Count from a fixed moment, so that a test can compare dates."""
    return build.days_ago(days, NOW)


class StorageTestCase(base.DatabaseTestCase):
    def setUp(self):
        super().setUp()
        METADATA.create_all(self.engine)
        self.keywords = {"engine": self.engine, "profile": __name__}

    def add(self, table, id_=None, age=None, **values):
        """Insert a row that is live, or was deleted ``age`` days ago."""
        self.add_all(table, [values if id_ is None else {"id": id_, **values}], age)

    def add_all(self, name, rows, age=None):
        table = METADATA.tables[name]
        state = build.state(table, days_ago(age))
        build.insert(self.engine, table, (state | row for row in rows))

    def flags(self, name):
        """Return each row's flag and date, by the value of its first column."""
        with self.engine.connect() as connection:
            rows = connection.execute(METADATA.tables[name].select())
            return {row[0]: (row.deleted, row.deleted_at) for row in rows}

    def command(self, *arguments):
        return self.db_command(__name__, *arguments)
