"""What goes and what stays."""

import sqlalchemy as sa

from purge.profiles import holds, part, reparent
from purge.tests.support.build import days_ago, text
from purge.tests.support.sketch import OLD, RECENT, SketchTestCase, profile


class TestAges(SketchTestCase):
    def test_one_table_with_rows_of_several_ages(self):
        self.table("volumes")
        self.add("volumes", 100)
        for age in 1, 10, 20, 60:
            self.add("volumes", age, age=age)

        for age, left in [
            (90, [1, 10, 20, 60]),
            (30, [1, 10, 20]),
            (10, [1]),
            (1.5, [1]),
            (0, []),
        ]:
            self.purge(age=age)
            self.assertLeft(volumes=[*left, 100])

    def test_related_tables_with_rows_of_several_ages(self):
        self.table("volumes")
        self.table("snapshots", volume_id="volumes.id")
        for id_, (volume, snapshot) in enumerate([(60, 60), (60, 20), (20, 60)]):
            self.add("volumes", id_, age=volume)
            self.add("snapshots", id_, age=snapshot, volume_id=id_)

        self.purge(age=30)
        self.assertLeft(volumes=[1, 2], snapshots=[1])
        self.purge(age=10)
        self.assertLeft(volumes=[], snapshots=[])

    def test_each_flag_convention(self):
        live = {
            "boolean": [False, None],
            "integer": [0, None],
            "string": ["False", "FALSE", "false", "0", "", None],
        }
        deleted = {
            "boolean": [True],
            "integer": [1, -1, 123456],
            "string": ["True", "1", "00", "0a1b-2c3d", "falsehood"],
        }
        for flag in live:
            self.table(flag, flag=flag)
            for id_, value in enumerate(live[flag] + deleted[flag]):
                self.add(flag, id_, age=OLD, deleted=value)

        self.purge()

        self.assertLeft(**{flag: [*range(len(live[flag]))] for flag in live})

    def test_undated_rows_stay_and_are_counted(self):
        self.table("volumes")
        self.add("volumes", 1, 2, deleted=1)

        self.assertEqual(2, self.purge(age=0).tables["volumes"].undated)
        self.assertLeft(volumes=[1, 2])


class TestLinks(SketchTestCase):
    def test_a_chain_of_any_depth_goes_in_one_run(self):
        self.table("backups", parent_id="backups.id")
        self.add("backups", *range(1200), age=OLD, parent_id=lambda n: n and n - 1)
        self.add("backups", 5000, parent_id=99)

        report = self.purge(max_transaction_rows=200)

        self.assertLeft(backups=[*range(100), 5000])
        self.assertEqual((1100, 100), (report.total, report.tables["backups"].held))

    def test_a_ring_goes_unless_something_holds_it(self):
        self.table("groups", peer_id="groups.id")
        self.add("groups", 1, 2, 3, 4, 5, age=OLD)
        for id_, peer in {1: 2, 2: 3, 3: 1, 4: 5, 5: 4}.items():
            self.update("groups", id_, peer_id=peer)
        self.add("groups", 6, peer_id=5)

        self.purge(batch_size=1)

        self.assertLeft(groups=[4, 5, 6])

    def test_a_cascade_never_reaches_a_live_row(self):
        self.table("volumes")
        self.table("snapshots", volume_id="volumes.id CASCADE")
        self.table("backups", volume_id="volumes.id SET NULL")
        self.table("labels", flag=None, volume_id="volumes.id CASCADE")
        self.add("volumes", 1, 2, 3, age=OLD)
        self.add("snapshots", 1, volume_id=1)
        self.add("backups", 1, volume_id=2)
        self.add("labels", 1, 2, 3, volume_id=lambda n: n)

        report = self.purge()

        self.assertLeft(volumes=[1, 2], snapshots=[1], labels=[1, 2])
        self.assertEqual([(2,)], self.rows("backups", "volume_id"))
        self.assertIn("derived", report.warnings[0])

    def test_an_unlisted_table_is_never_purged_and_still_holds(self):
        self.table("volumes")
        self.table("billing", volume_id="volumes.id")
        self.add("volumes", 1, 2, age=OLD)
        self.add("billing", 1, age=OLD, volume_id=1)

        report = self.purge(profile=profile("since_dropped", "volumes"))

        self.assertLeft(volumes=[1], billing=[1])
        self.assertIn("never purged: billing", report.warnings[0])

    def test_a_declared_link_holds_without_a_foreign_key(self):
        self.table("types")
        self.table("volumes", "type_id")
        self.add("types", 1, 2, age=OLD)
        self.add("volumes", 1, type_id=1)

        link = holds("volumes.type_id", "types.id")
        self.purge(profile=profile("volumes", "types", links=[link]))

        self.assertLeft(types=[1])

    def test_a_row_with_no_surviving_ancestor_points_at_nothing(self):
        self.table("zones", parent_id="zones.id")
        self.add("zones", 1, 2, age=OLD, parent_id=lambda n: n - 1 or None)
        self.add("zones", *range(3, 30), parent_id=2)

        link = reparent("zones.parent_id", "zones.id")
        self.purge(profile=profile("zones", links=[link]), max_transaction_rows=5)

        self.assertEqual([(None,)] * 27, self.rows("zones", "parent_id"))


class TestFamilies(SketchTestCase):
    def setUp(self):
        super().setUp()
        self.table("volumes", text("project"))
        self.table("notes", volume_id="volumes.id")
        self.table("extra", flag=None, volume_id="volumes.id")
        self.table("snapshots", volume_id="volumes.id")
        self.profile = profile(
            *("notes", "extra", "snapshots", "volumes"),
            links=[part(f"{it}.volume_id", "volumes.id") for it in ("notes", "extra")],
        )

    def purge(self, *arguments, **options):
        return super().purge(*arguments, profile=self.profile, **options)

    def test_one_held_member_keeps_all_but_the_expired_parts(self):
        self.add("volumes", 1, age=OLD)
        self.add("extra", 1, volume_id=1)
        self.add("notes", 1, age=RECENT, volume_id=1)
        self.add("notes", 2, age=OLD, volume_id=1)

        self.assertEqual(0, self.purge().tables["volumes"].repairable)
        self.assertLeft(volumes=[1], extra=[1], notes=[1])

    def test_parts_and_held_rows_do_not_use_up_the_limit(self):
        self.add("volumes", *range(10), age=OLD)
        self.add("snapshots", *range(5), volume_id=lambda n: n)
        self.add("extra", *range(30), volume_id=lambda n: n // 3)

        report = self.purge(4)

        self.assertEqual(4, report.tables["volumes"].purged)
        self.assertEqual(12, report.tables["extra"].purged)
        self.assertFalse(report.complete)

    def test_a_huge_family_goes_in_bounded_steps_its_owner_last(self):
        self.add("volumes", 1, age=OLD)
        self.add("extra", 1, volume_id=1)
        self.add("notes", *range(500), deleted=1, volume_id=1)
        totals, whole = [0], []

        def watch(progress):
            totals.append(progress.rows)
            whole.append(self.ids("volumes") == self.ids("extra"))

        report = self.purge(max_transaction_rows=100, on_progress=watch)

        self.assertEqual(502, report.total)
        self.assertLessEqual(max(map(int.__sub__, totals[1:], totals)), 100)
        self.assertTrue(all(whole))

    def test_a_filter_takes_descendants_along_and_never_a_live_row(self):
        self.add("volumes", 1, age=OLD, project="ours")
        self.add("volumes", 2, age=OLD, project="theirs")
        self.add("volumes", 3, project="ours")
        self.add("snapshots", 1, 2, 3, age=OLD, volume_id=lambda n: n)
        self.add("extra", 1, 2, 3, volume_id=lambda n: n)

        self.purge(where={"project": "ours"})

        self.assertLeft(volumes=[2, 3], snapshots=[2, 3], extra=[2, 3])

    def test_a_filter_value_stays_a_value(self):
        odd = ["' OR '1'='1", "%", "%(x)s", ":x", "\\", "?"]
        self.add("volumes", 100, age=OLD, project="ours")
        for id_, project in enumerate(odd):
            self.add("volumes", id_, age=OLD, project=project)

        for project in odd:
            self.assertEqual(1, self.purge(where={"project": project}).total)
        self.assertLeft(volumes=[100])

    def test_a_dry_run_gives_the_real_counts_and_only_reads(self):
        self.add("volumes", *range(20), age=OLD)
        self.add("snapshots", 1, 2, volume_id=lambda n: n)
        self.add("notes", *range(20), deleted=1, volume_id=lambda n: n)
        verbs = set()

        @sa.event.listens_for(self.engine, "before_cursor_execute")
        def note(connection, cursor, statement, *rest):
            verbs.update({"DELETE", "UPDATE", "INSERT"} & {*statement.split()})

        def counts(report):
            return {n: (t.purged, t.held, t.undated) for n, t in report.tables.items()}

        dry = self.purge(dry_run=True)
        self.assertEqual(set(), verbs)
        self.assertEqual(counts(dry), counts(self.purge()))
        self.assertEqual((36, False), (dry.total, dry.upper_bound))
        self.assertIn("DELETE", verbs)

    def test_workers_remove_what_one_connection_would(self):
        self.add("volumes", *range(300), age=OLD)
        self.add("extra", *range(600), volume_id=lambda n: n // 2)
        self.add("snapshots", *range(0, 300, 50), volume_id=lambda n: n)

        report = self.purge(workers=3, batch_size=30)

        self.assertLeft(volumes=[*range(0, 300, 50)])
        self.assertEqual((294 * 3, 6), (report.total, report.tables["volumes"].held))


class TestKeys(SketchTestCase):
    def test_a_composite_key_is_walked_across_its_first_column(self):
        self.table("usages", key=("host", "port"))
        place = {"host": lambda n: n // 7, "port": lambda n: n % 7}
        self.add("usages", *range(0, 40, 2), age=OLD, **place)
        self.add("usages", *range(1, 40, 2), **place)

        self.assertEqual(20, self.purge(batch_size=3).total)
        self.assertEqual([(0,)] * 20, self.rows("usages", "deleted"))

    def test_equal_rows_without_a_key(self):
        self.table("log", key=())
        self.add("log", *range(25), age=OLD)
        self.add("log", 1, 2, deleted_at=days_ago(OLD))

        self.assertEqual(10, self.purge(10, batch_size=4).total)
        self.assertEqual(15, self.purge(batch_size=4).total)
        self.assertEqual([(0,), (0,)], self.rows("log", "deleted"))

    def test_reserved_and_odd_names(self):
        self.table("order", key=("select",))
        self.table("Per-cent% of `it`", **{"from": "order.select"})
        self.add("order", 1, 2, age=OLD, select=lambda n: n)
        self.add("Per-cent% of `it`", 1, age=OLD, **{"from": 1})
        self.add("Per-cent% of `it`", 2, **{"from": 2})

        self.assertEqual(2, self.purge().total)
        self.assertEqual([(2,)], self.rows("order", "select"))
