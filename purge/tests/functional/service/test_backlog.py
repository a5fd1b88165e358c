"""A call that soon follows another goes on from it, but checks as much as ever."""

import sqlalchemy as sa

from purge.db.engine import fast_path, precheck
from purge.service import storage
from purge.service.storage import Storage
from purge.tests.support.base import ADMIN, DatabaseTestCase
from purge.tests.support.zones import RECORDS, RECORDSETS, ZONES, Zones

_DELETED = {"deleted": "!0"}
_LIMIT = 5


def key(number):
    return f"{number:032x}"


class TestBacklog(DatabaseTestCase):
    def setUp(self):
        super().setUp()
        self.patch(storage, "SCHEMA_SECONDS", 3600)
        self.zones = Zones(self.engine)
        self.bills = sa.Table(
            "bills",
            sa.MetaData(),
            sa.Column("zone", sa.ForeignKey(ZONES.c.id, ondelete="CASCADE")),
        )
        self.bills.create(self.engine)
        self.live = self.zones.add("live", key=key(1000))
        for number in range(10, 30):
            self.zones.add(str(number), 1, key=key(number))
        self.storage = Storage(self.engine)
        self.assertEqual(_LIMIT, self.call())

    def call(self, criterion=_DELETED):
        return self.storage.purge_domains(ADMIN, criterion, _LIMIT)

    def assert_finishes(self, counts, *kept):
        self.assertEqual([*counts, 0], [self.call() for _ in range(len(counts) + 1)])
        left = [(it,) for it in sorted([self.live, *map(key, kept)])]
        for column in ZONES.c.id, RECORDSETS.c.zone_id, RECORDS.c.zone_id:
            self.assertEqual(left, sorted(self.zones.rows(column)))

    def test_a_later_call_repeats_no_count(self):
        prechecks = self.spy(precheck.Precheck, "by_path")
        tallies = self.spy(fast_path.FastPath, "_read_counts")

        self.assertEqual(_LIMIT, self.call())

        self.assertEqual([], tallies)
        with self.engine.connect() as connection:
            is_mariadb = getattr(connection.dialect, "is_mariadb", False)
        is_optimistic = is_mariadb or self.backend == "postgresql"
        self.assertEqual(0 if is_optimistic else 1, len(prechecks))

    def test_zones_behind_the_last_one_go_too(self):
        for number in 1, 2:
            self.zones.add("late", 1, key=key(number))

        self.assert_finishes([5, 5, 5, 2])

    def test_a_row_in_a_table_that_was_empty_holds(self):
        self.execute(self.bills.insert().values(zone=key(17)))

        self.assert_finishes([5, 5, 4], 17)
        self.assertEqual([(key(17),)], self.zones.rows(self.bills.c.zone))

    def test_a_revived_zone_stays(self):
        self.execute(ZONES.update().where(ZONES.c.id == key(16)).values(deleted="0"))

        self.assert_finishes([5, 5, 4], 16)

    def test_a_new_child_is_reparented(self):
        for child, parent in (self.live, key(16)), (key(16), key(29)):
            moved = ZONES.update().values(parent_zone_id=parent)
            self.execute(moved.where(ZONES.c.id == child))

        self.assertEqual(_LIMIT, self.call())

        parents = dict(self.zones.rows(ZONES.c.id, ZONES.c.parent_zone_id))
        self.assertEqual(key(29), parents[self.live])

    def test_each_call_has_its_own_criterion(self):
        self.assertEqual(2, self.call({"name": ["15", "28"]}))

        gone = {str(number) for number in range(15, 30)} - set(self.zones.names())
        self.assertEqual({"15", "28"}, gone)


class TestLateReferrers(DatabaseTestCase):
    """Between the look for referrers and the DELETE, only a part may come to refer."""

    backends = ("mysql", "postgresql")

    def setUp(self):
        super().setUp()
        self.zones = Zones(self.engine)
        self.live, self.old = self.zones.add("live"), self.zones.add("old", 1)
        self.service = sa.create_engine(self.url, poolclass=sa.NullPool)

    def insert_before_the_delete(self, table, **values):
        """Return a list that comes to say whether the row went in."""
        results = []
        parent = RECORDSETS.select().where(RECORDSETS.c.id == self.old)

        @sa.event.listens_for(self.engine, "before_cursor_execute")
        def listen(connection, cursor, statement, *rest):
            if "DELETE FROM recordsets" in statement and not results:
                with self.service.begin() as other:
                    free = other.execute(parent.with_for_update(skip_locked=True)).all()
                    if free:
                        other.execute(table.insert(), values)
                results.append(bool(free))

        return results

    def test_a_row_that_would_hold_is_kept_out(self):
        refers = sa.ForeignKey(RECORDSETS.c.id, ondelete="CASCADE")
        bills = sa.Table("bills", sa.MetaData(), sa.Column("recordset", refers))
        bills.create(self.engine)
        went_in = self.insert_before_the_delete(bills, recordset=self.old)

        self.assertEqual(1, Storage(self.engine).purge_domains(ADMIN, _DELETED))

        self.assertEqual([False], went_in)

    def insert_a_stray_record(self):
        stray = {"id": key(1), "zone_id": self.live, "recordset_id": self.old}
        return self.insert_before_the_delete(RECORDS, **stray)

    def test_a_part_is_kept_out_where_parts_are_reported(self):
        went_in = self.insert_a_stray_record()

        report = Storage(self.engine).remove_deleted_rows(ADMIN, 0)

        self.assertEqual(([False], 3), (went_in, report.total))

    def test_a_part_never_outlasts_its_owner(self):
        went_in = self.insert_a_stray_record()

        self.assertEqual(1, Storage(self.engine).purge_domains(ADMIN, _DELETED))

        self.assertEqual(1, len(went_in))
        self.assertEqual([(self.live,)], self.zones.rows(RECORDS.c.id))
