"""Small schemas and their rows, written in a line each."""

import datetime

import sqlalchemy as sa

from purge.db import api
from purge.profiles.definition import Profile
from purge.tests.functional import base

OLD, RECENT = 40, 20

#: Each convention's type, live value and set value.
_FLAGS = {
    "boolean": (sa.Boolean, False, True),
    "integer": (sa.Integer, 0, 7),
    "string": (sa.String(36), "False", "7"),
}


def days_ago(days):
    now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None, microsecond=0)
    return now - datetime.timedelta(days=days)


def profile(*tables, links=(), **settings):
    return Profile("sketch", tables, links=tuple(links), **settings)


class SketchTestCase(base.DatabaseTestCase):
    def setUp(self):
        super().setUp()
        self.metadata = sa.MetaData()

    def table(self, name, *columns, flag="integer", key=("id",), **references):
        """Create a table. ``volume_id="volumes.id"`` adds an indexed foreign key.

        It may be followed by a rule: ``"volumes.id CASCADE"``. A column that is
        given by its name alone is an integer.
        """
        items = [
            sa.Column(part, sa.Integer, primary_key=True, autoincrement=False)
            for part in key
        ]
        items += [sa.Column(c, sa.Integer) if type(c) is str else c for c in columns]
        for column, target in references.items():
            target, _, rule = target.partition(" ")
            refers = sa.ForeignKey(target, ondelete=rule or None)
            items.append(sa.Column(column, sa.Integer, refers, index=True))
        if flag:
            items.append(sa.Column("deleted", _FLAGS[flag][0]))
            items.append(sa.Column("deleted_at", sa.DateTime))
        sa.Table(name, self.metadata, *items, info={"flag": flag}).create(self.engine)

    def add(self, name, *ids, age=None, **values):
        """Insert a row for each id: live, or deleted ``age`` days ago."""
        table = self.metadata.tables[name]
        row = {}
        if table.info["flag"]:
            _, live, deleted = _FLAGS[table.info["flag"]]
            row = {"deleted": live if age is None else deleted}
            row["deleted_at"] = None if age is None else days_ago(age)
        rows = [
            row
            | ({"id": id_} if "id" in table.c else {})
            | {c: v(id_) if callable(v) else v for c, v in values.items()}
            for id_ in ids
        ]
        with self.engine.begin() as connection:
            connection.execute(table.insert(), rows)

    def update(self, name, id_, **values):
        table = self.metadata.tables[name]
        with self.engine.begin() as connection:
            connection.execute(table.update().where(table.c.id == id_).values(values))

    def execute(self, *statements):
        with self.engine.begin() as connection:
            for statement in statements:
                connection.execute(sa.text(statement))

    def rows(self, name, *columns):
        table = self.metadata.tables[name]
        query = sa.select(*(table.c[column] for column in columns or table.c.keys()))
        with self.engine.connect() as connection:
            return sorted(map(tuple, connection.execute(query)), key=repr)

    def ids(self, name):
        return sorted(id_ for (id_,) in self.rows(name, "id"))

    def assertLeft(self, **expected):
        self.assertEqual(expected, {name: self.ids(name) for name in expected})

    def purge(self, max_rows=None, age=30, **options):
        options.setdefault("engine", self.engine)
        return api.purge_deleted_rows(base.ADMIN, age, max_rows, **options)


def text(name):
    return sa.Column(name, sa.String(36))


def unique(name):
    return sa.Column(name, sa.Integer, unique=True)
