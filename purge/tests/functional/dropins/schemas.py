"""Small databases in the shapes of the services'."""

import datetime

import sqlalchemy as sa


def ago(days):
    now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None, microsecond=0)
    return now - datetime.timedelta(days=days)


def _text(name, *constraints, **settings):
    return sa.Column(name, sa.String(255), *constraints, **settings)


def _id():
    return sa.Column("id", sa.Integer, primary_key=True)


def _to(target, name):
    type_ = sa.Integer if target.endswith(".id") else sa.String(255)
    return sa.Column(name, type_, sa.ForeignKey(target), index=True)


def _flagged(metadata, flag, name, *columns):
    dates = (sa.Column(f"{it}ed_at", sa.DateTime) for it in ("creat", "updat", "delet"))
    return sa.Table(name, metadata, _id(), sa.Column("deleted", flag), *dates, *columns)


def cinder(m):
    _flagged(m, sa.Boolean, "volumes")
    _flagged(m, sa.Boolean, "volume_glance_metadata", _to("volumes.id", "volume_id"))
    _flagged(m, sa.Boolean, "quality_of_service_specs")


def manila(m):
    _flagged(m, sa.String(36), "shares")
    _flagged(m, sa.String(36), "share_instances", _to("shares.id", "share_id"))


def glance(m):
    _flagged(m, sa.Boolean, "images", _text("status"))
    _flagged(m, sa.Boolean, "image_properties", _to("images.id", "image_id"))
    _flagged(m, sa.Boolean, "image_members", _to("images.id", "image_id"))


def nova(m):
    def owner():
        return _to("instances.uuid", "instance_uuid")

    for name, columns in {
        "instances": [
            _text("uuid", unique=True, nullable=False),
            _text("display_name"),
            _text("vm_state"),
            sa.Column("hidden", sa.Boolean),
            _text("host"),
            sa.Column("cleaned", sa.Integer),
        ],
        "instance_extra": [owner()],
        "instance_actions": [owner()],
        "instance_system_metadata": [owner()],
        "fixed_ips": [owner()],
        "compute_nodes": [_text("host")],
        "pci_devices": [
            _to("compute_nodes.id", "compute_node_id"),
            *map(_text, ["instance_uuid", "status"]),
        ],
        "instance_metadata": [owner()],
        "migrations": [
            owner(),
            *map(_text, ["migration_type", "status", "source_compute"]),
        ],
        "services": [
            *map(_text, ["host", "binary"]),
            sa.Column("last_seen_up", sa.DateTime),
        ],
        "task_log": [],
    }.items():
        table = _flagged(m, sa.Integer, name, *columns)
        copies = (sa.Column(c.name, c.type, primary_key=c.primary_key) for c in table.c)
        sa.Table(f"shadow_{name}", m, *copies)


def nova_api(m):
    url = sa.Column("database_connection", sa.Text)
    sa.Table("cell_mappings", m, _id(), _text("uuid"), _text("name"), url)
    sa.Table(
        "host_mappings", m, _id(), _text("host"), _to("cell_mappings.id", "cell_id")
    )
    for name, column in {
        "instance_mappings": _to("cell_mappings.id", "cell_id"),
        "request_specs": sa.Column("spec", sa.Text),
        "instance_group_member": sa.Column("group_id", sa.Integer),
    }.items():
        sa.Table(name, m, _id(), _text("instance_uuid", index=True), column)


class Database:
    def __init__(self, engine, url, shape):
        self.engine, self.url = engine, url
        metadata = sa.MetaData()
        shape(metadata)
        metadata.create_all(engine)
        self.tables = metadata.tables

    def add(self, table, *rows, **row):
        with self.engine.begin() as connection:
            connection.execute(self.tables[table].insert(), list(rows) or [row])

    def add_aged(self, table, *ages):
        """Add a row for each age in days, with ids from 1. None is a live row."""
        kind = self.tables[table].c.deleted.type.python_type
        rows = (
            {
                "id": id_,
                "deleted": kind(age is not None),
                "deleted_at": None if age is None else ago(age),
            }
            for id_, age in enumerate(ages, 1)
        )
        self.add(table, *rows)

    def values(self, table, column="id"):
        query = sa.select(self.tables[table].c[column])
        with self.engine.connect() as connection:
            return sorted(connection.scalars(query))

    def dump(self):
        with self.engine.connect() as connection:
            return {
                name: connection.execute(table.select().order_by(table.c.id)).all()
                for name, table in self.tables.items()
            }
