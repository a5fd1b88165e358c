"""Small schemas and their rows, written in a line each."""

import sqlalchemy as sa

from purge.db import api
from purge.profiles.definition import Profile
from purge.tests.support import base, build

OLD, RECENT = 40, 20

_FLAGS = {"boolean": sa.Boolean, "integer": sa.Integer, "string": sa.String(36)}


def profile(*tables, links=(), **settings):
    return Profile("sketch", tables, links=tuple(links), **settings)


class SketchTestCase(base.DatabaseTestCase):
    def table(self, name, *columns, flag="integer", key=("id",), **references):
        """Create a table. ``volume_id="volumes.id"`` adds an indexed foreign key.

        It may be followed by a rule: ``"volumes.id CASCADE"``. A column that is
        given by its name alone is an integer.
        """
        items = [build.key(part) for part in key]
        items += [sa.Column(c, sa.Integer) if type(c) is str else c for c in columns]
        for column, target in references.items():
            target, _, rule = target.partition(" ")
            items.append(build.reference(column, target, rule or None))
        table = build.table(self.metadata, name, *items, flag=flag and _FLAGS[flag])
        table.info["flag"] = flag
        table.create(self.engine)

    def add(self, name, *ids, age=None, **values):
        """Insert a row for each id: live, or deleted ``age`` days ago."""
        table = self.metadata.tables[name]
        row = build.state(table, build.days_ago(age), 7) if table.info["flag"] else {}
        rows = [
            row
            | ({"id": id_} if "id" in table.c else {})
            | {c: v(id_) if callable(v) else v for c, v in values.items()}
            for id_ in ids
        ]
        build.insert(self.engine, table, rows)

    def update(self, name, id_, **values):
        table = self.metadata.tables[name]
        self.execute(table.update().where(table.c.id == id_).values(values))

    def rows(self, name, *columns):
        table = self.metadata.tables[name]
        chosen = (table.c[column] for column in columns or table.c.keys())
        return sorted(build.select(self.engine, *chosen), key=repr)

    def ids(self, name):
        return sorted(id_ for (id_,) in self.rows(name, "id"))

    def assertLeft(self, **expected):
        self.assertEqual(expected, {name: self.ids(name) for name in expected})

    def purge(self, max_rows=None, age=30, **options):
        options.setdefault("engine", self.engine)
        return api.purge_deleted_rows(base.ADMIN, age, max_rows, **options)


def unique(name):
    return sa.Column(name, sa.Integer, unique=True)
