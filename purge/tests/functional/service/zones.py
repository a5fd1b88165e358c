"""A small database in the shape of Designate's: its keys, flag, types and cascades."""

import datetime
import uuid

import sqlalchemy as sa

METADATA = sa.MetaData()


def _table(name, *columns):
    key = sa.Column("id", sa.CHAR(32), primary_key=True)
    return sa.Table(name, METADATA, key, sa.Column("created_at", sa.DateTime), *columns)


def _belongs(column, owner, action="CASCADE"):
    key = sa.ForeignKey(f"{owner}.id", ondelete=action)
    return sa.Column(column, sa.CHAR(32), key, index=True)


ZONES = _table(
    "zones",
    sa.Column("name", sa.String(255), nullable=False),
    sa.Column("tenant_id", sa.String(36)),
    sa.Column("status", sa.Enum("ACTIVE", "DELETED", "ERROR", name="zone_status")),
    sa.Column("shard", sa.SmallInteger, nullable=False),
    sa.Column("deleted", sa.CHAR(32), nullable=False, server_default="0", index=True),
    sa.Column("deleted_at", sa.DateTime),
    _belongs("parent_zone_id", "zones", "SET NULL"),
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
        with self._engine.connect() as connection:
            return [tuple(row) for row in connection.execute(sa.select(*columns))]


def _add(connection, name, days, key=None, **values):
    key = key or uuid.uuid4().hex
    zone = {"id": key, "name": name, "shard": int(key[:3], 16), "status": "ACTIVE"}
    if days is not None:
        now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
        zone |= {"deleted": key, "deleted_at": now - datetime.timedelta(days)}
    connection.execute(ZONES.insert(), zone | values)
    connection.execute(RECORDSETS.insert(), {"id": key, "zone_id": key})
    connection.execute(
        RECORDS.insert(), {"id": key, "zone_id": key, "recordset_id": key}
    )
    return key
