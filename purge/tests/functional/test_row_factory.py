import datetime

import sqlalchemy as sa

from purge.testing import RowFactory, model, rows, snapshots
from purge.tests.support import base, build

METADATA = sa.MetaData()


def _required(name, type_, *constraints, **options):
    return sa.Column(name, type_, *constraints, nullable=False, **options)


build.table(
    METADATA,
    "regions",
    sa.Column("country", sa.String(2), primary_key=True),
    sa.Column("number", sa.SmallInteger, primary_key=True, autoincrement=False),
    _required("climate", sa.Enum("wet", "dry", name="climate", create_constraint=True)),
    flag=sa.String(36),
)
build.table(
    METADATA,
    "hosts",
    sa.Column("id", sa.Integer, primary_key=True),
    _required("name", sa.String(5), unique=True),
    _required("country", sa.String(2)),
    _required("number", sa.SmallInteger),
    _required("spare_id", sa.Integer, sa.ForeignKey("hosts.id")),
    _required("state", sa.String(8), server_default="up"),
    *(
        _required(type_.__name__.lower() + "_value", type_)
        for type_ in (sa.Date, sa.Time, sa.Float, sa.JSON, sa.LargeBinary, sa.Text)
    ),
    _required("price", sa.Numeric(4, 2)),
    sa.ForeignKeyConstraint(
        ["country", "number"], ["regions.country", "regions.number"]
    ),
    flag=sa.Boolean,
)
build.table(
    METADATA, "keyless", _required("host_id", sa.Integer, sa.ForeignKey("hosts.id"))
)


class CycleTest(base.DatabaseTestCase):
    def test_a_unique_reference_in_a_cycle_of_required_ones(self):
        metadata = sa.MetaData()

        def refer(name, parent, **options):
            key = sa.ForeignKey(f"{parent}.id", use_alter=parent == "links")
            return _required(name, sa.Integer, key, **options)

        for name, *references in (
            ("ports", refer("link_id", "links", unique=True)),
            ("links", refer("source_id", "ports"), refer("target_id", "ports")),
        ):
            key = sa.Column("id", sa.Integer, primary_key=True)
            build.table(metadata, name, key, *references)
        metadata.create_all(self.engine)

        link = RowFactory(self.engine).add("links")

        ports = snapshots.take(self.engine, rows.read_graph(self.engine, None))["ports"]
        ends = {link["source_id"], link["target_id"]}
        self.assertEqual(ends, {port["id"] for port in ports})


class RowFactoryTest(base.DatabaseTestCase):
    def setUp(self):
        super().setUp()
        METADATA.create_all(self.engine)
        self.factory = RowFactory(self.engine)
        self.graph = rows.read_graph(self.engine, None)

    def stored(self):
        """Return all rows, having seen that none refers to a row that is absent."""
        stored = snapshots.take(self.engine, self.graph)
        for link in self.graph.links:
            ours = {tuple(map(row.get, link.columns)) for row in stored[link.child]}
            theirs = {
                tuple(map(row.get, link.parent_columns)) for row in stored[link.parent]
            }
            self.assertEqual(set(), ours - theirs, link)
        return stored

    def states(self, table, found):
        cutoff = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(
            days=30
        )
        return [
            model.state_of(self.graph.policies[table], row, cutoff) for row in found
        ]

    def test_fills_every_table_in_every_state_and_can_do_so_again(self):
        first, second = self.factory.fill(), self.factory.fill()
        for table, found in self.stored().items():
            self.assertEqual(first[table] + second[table], len(found))
            self.assertEqual(
                {"expired", "recent", "undated", "live"}, {*self.states(table, found)}
            )

    def test_adds_a_row_with_the_live_parents_that_it_needs(self):
        self.factory.add("keyless", "expired")
        self.assertEqual(
            {"keyless": ["expired"], "hosts": ["live"], "regions": ["live"]},
            {name: self.states(name, found) for name, found in self.stored().items()},
        )

    def test_keeps_given_values_and_returns_defaults(self):
        host = self.factory.add("hosts", "revived", name="mine")
        self.assertEqual(("mine", "up"), (host["name"], host["state"]))
        self.assertEqual((False, True), (host["deleted"], bool(host["deleted_at"])))
        other = self.factory.add("hosts", columns={"state": "down"})
        self.assertEqual("down", other["state"])
        self.factory.add("keyless", host_id=host["id"])
        self.assertEqual(2, len(self.stored()["hosts"]))

    def test_refuses_what_cannot_be(self):
        self.factory.add("hosts", name="taken")
        for words, (table, values) in {
            "no table 'absent'": ("absent", {}),
            "no column 'colour'": ("hosts", {"colour": "red"}),
            "unique key (name)": ("hosts", {"name": "taken"}),
        }.items():
            error = self.assertRaises(ValueError, self.factory.add, table, **values)
            self.assertIn(words, str(error))
        self.assertEqual(1, len(self.stored()["hosts"]))
