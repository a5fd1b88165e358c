"""A small database in the shape of Designate's: its keys, flag, types and cascades."""

import uuid

import sqlalchemy as sa

from purge.tests.support import build

METADATA = sa.MetaData()


def _table(name, *columns, flag=None, **options):
    first = build.key("id", sa.CHAR(32)), sa.Column("created_at", sa.DateTime)
    return build.table(METADATA, name, *first, *columns, flag=flag, **options)


def _belongs(column, owner, action="CASCADE"):
    return build.reference(column, f"{owner}.id", action)


ZONES = _table(
    "zones",
    sa.Column("name", sa.String(255), nullable=False),
    sa.Column("tenant_id", sa.String(36)),
    sa.Column("status", sa.Enum("ACTIVE", "DELETED", "ERROR", name="zone_status")),
    sa.Column("shard", sa.SmallInteger, nullable=False),
    _belongs("parent_zone_id", "zones", "SET NULL"),
    flag=sa.CHAR(32),
    nullable=False,
    server_default="0",
    index=True,
)
RECORDSETS = _table("recordsets", _belongs("zone_id", "zones"))
RECORDS = _table(
    "records", _belongs("zone_id", "zones"), _belongs("recordset_id", "recordsets")
)
for _name in "shared_zones", "zone_attributes", "zone_masters", "zone_tasks":
    _table(_name, _belongs("zone_id", "zones"))
_table("zone_transfer_requests", _belongs("zone_id", "zones"))
_table(
    "zone_transfer_accepts",
    _belongs("zone_id", "zones"),
    _belongs("zone_transfer_request_id", "zone_transfer_requests"),
)
VERSION = sa.Table("alembic_version", METADATA, sa.Column("version_num", sa.String(32)))
_table("tlds", sa.Column("name", sa.String(255)))


class Zones:
    def __init__(self, engine):
        self._engine = engine
        METADATA.create_all(engine, checkfirst=False)

    def add(self, name, days=None, **values):
        """Add a zone that was deleted so many days ago, or is live. Return its id."""
        with self._engine.begin() as connection:
            return _add(connection, name, days, **values)

    def add_many(self, count, days):
        """Add zones that are spread evenly over the shards."""
        with self._engine.begin() as connection:
            for n in range(count):
                _add(connection, f"many-{n}", days, shard=n * 4096 // count)

    def names(self):
        return sorted(name for (name,) in self.rows(ZONES.c.name))

    def rows(self, *columns):
        return build.select(self._engine, *columns)


def _add(connection, name, days, key=None, **values):
    key = key or uuid.uuid4().hex
    zone = {"id": key, "name": name, "shard": int(key[:3], 16), "status": "ACTIVE"}
    if days is not None:
        zone |= build.state(ZONES, build.days_ago(days), key)
    connection.execute(ZONES.insert(), zone | values)
    connection.execute(RECORDSETS.insert(), {"id": key, "zone_id": key})
    connection.execute(
        RECORDS.insert(), {"id": key, "zone_id": key, "recordset_id": key}
    )
    return key
