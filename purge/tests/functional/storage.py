"""A small storage service with every flag convention, for tests of single rows."""

import contextlib
import datetime
import io
import types

import fixtures
import sqlalchemy as sa

from purge.cmd import main
from purge.profiles import part
from purge.tests.functional import base

NOW = datetime.datetime.now(datetime.UTC).replace(tzinfo=None, microsecond=0)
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


def _table(name, flag, first, *others):
    state = sa.Column("deleted", flag), sa.Column("deleted_at", sa.DateTime)
    return sa.Table(name, METADATA, first, *state, *others)


def _id(type_=sa.Integer, name="id", *target):
    return sa.Column(name, type_, *target, primary_key=True, autoincrement=False)


def _to(name, target):
    return sa.Column(name, sa.ForeignKey(target), index=True)


_table("services", sa.Boolean, _id(), sa.Column("uuid", sa.String(36), unique=True))
_table(
    "volumes",
    sa.String(36),
    _id(sa.String(36)),
    sa.Column("name", sa.String(20)),
    _to("service_uuid", "services.uuid"),
    _to("source_id", "volumes.id"),
    sa.UniqueConstraint("name", "deleted"),
)
_table("snapshots", sa.Boolean, _id(), _to("volume_id", "volumes.id"))
_table(
    "volume_attachment",
    sa.Boolean,
    _id(),
    _to("volume_id", "volumes.id"),
    sa.Column("host", sa.String(20)),
    sa.Column("status", sa.String(20)),
    sa.UniqueConstraint("volume_id", "host", "deleted"),
)
_table(
    "attachment_specs", sa.Integer, _id(), _to("attachment_id", "volume_attachment.id")
)
_table("actions", sa.Integer, _id(), _to("volume_id", "volumes.id"))
_table("events", sa.String(36), _id(), _to("action_id", "actions.id"))
_table(
    "grants",
    sa.Integer,
    _id(sa.String(36), "volume_id", sa.ForeignKey("volumes.id")),
    _id(sa.String(20), "project"),
)
_table("notes", sa.Boolean, _to("volume_id", "volumes.id"))
_table("specs", sa.Boolean, _id(), _to("specs_id", "specs.id"))


def days_ago(days):
    return NOW - datetime.timedelta(days=days)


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
        kind = table.c.deleted.type.python_type
        flag = {bool: (False, True), int: (0, 1), str: ("False", "True")}[kind]
        state = {
            "deleted": flag[age is not None],
            "deleted_at": None if age is None else days_ago(age),
        }
        with self.engine.begin() as connection:
            connection.execute(table.insert(), [state | row for row in rows])

    def flags(self, name):
        """Return each row's flag and date, by the value of its first column."""
        with self.engine.connect() as connection:
            rows = connection.execute(METADATA.tables[name].select())
            return {row[0]: (row.deleted, row.deleted_at) for row in rows}

    def everything(self):
        with self.engine.connect() as connection:
            return {
                name: sorted(map(repr, connection.execute(table.select())))
                for name, table in METADATA.tables.items()
            }

    def command(self, *arguments, url=None):
        """Run ``purge-manage db`` in this process."""
        out, err = io.StringIO(), io.StringIO()
        with (
            fixtures.MonkeyPatch("purge.cmd.logs.set_up", lambda **_: None),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            connection = ["--connection", url or self.url, "--profile", __name__]
            code = main.main([*connection, "db", *map(str, arguments)])
        return types.SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())
