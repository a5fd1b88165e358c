"""Purging the shadow tables."""

import dataclasses
import datetime

import sqlalchemy as sa

from purge import exception
from purge.db import api
from purge.db.archive import purging
from purge.profiles.definition import holds, part
from purge.tests.support import build, keeping, rules, sketch
from purge.tests.support.keeping import OLD, RECENT, figures

SHADOW = "shadow_"


class TestShadowPurge(keeping.KeepingTestCase):
    def purge(self, *arguments, **options):
        return self.call(api.purge_shadow_rows, 30, *arguments, **options)

    def assert_purge(self, purged, **options):
        before = self.contents()
        dry = self.purge(dry_run=True, **options)
        self.assertEqual(before, self.contents())
        report = self.purge(**options)
        self.assertEqual(purged, report.total)
        for name in "purged", "held", "held_by", "undated", "limited":
            self.assertEqual(figures(report, name), figures(dry, name))
        return report

    def test_a_row_goes_by_the_first_date_that_it_has(self):
        self.create()
        self.add("hosts", 1, OLD)
        dates = [
            (OLD, RECENT, RECENT),
            (None, OLD, RECENT),
            (None, None, OLD),
            (RECENT, OLD, OLD),
            (None, RECENT, OLD),
            (None, None, None),
        ]
        for id_, (deleted, updated, created) in enumerate(dates, 1):
            self.add(
                "shadow_hosts", id_, deleted, updated_at=updated, created_at=created
            )

        report = self.assert_purge(3)

        self.assertEqual([4, 5, 6], self.values("shadow_hosts"))
        self.assertEqual({"shadow_hosts": 1}, figures(report, "undated"))
        self.assertEqual([1], self.values("hosts"))
        self.assertTrue(report.complete)

    def test_parts_stay_with_their_archived_owner_at_any_depth(self):
        self.create()
        self.add_server(1, OLD, prefix=SHADOW)
        self.add_server(2, RECENT, prefix=SHADOW)
        self.add_server(3, None)
        self.add("shadow_extra", 9, OLD, server_uuid="uuid-3")
        self.add("shadow_events", 8, action_id=1)

        report = self.assert_purge(6)

        self.assert_families([2], SHADOW)
        self.assert_families([3])
        self.assertEqual(
            {
                "shadow_actions": {"shadow_servers": 1},
                "shadow_events": {"shadow_actions": 1},
            },
            figures(report, "held_by"),
        )

    def test_an_owner_beyond_the_limit_keeps_its_parts(self):
        self.create()
        for id_ in 1, 2, 3:
            self.add_server(id_, prefix=SHADOW)

        report = self.assert_purge(8, max_rows=2, batch_size=1)

        self.assertFalse(report.complete)
        self.assert_families([3], SHADOW)

    def test_an_exact_cutoff_or_none(self):
        self.create()
        self.add("shadow_hosts", 1, OLD)
        self.add("shadow_hosts", 2, OLD + datetime.timedelta(seconds=1))
        self.add("shadow_hosts", 3)
        self.add_server(1, RECENT, prefix=SHADOW)
        east = datetime.timezone(datetime.timedelta(hours=5))
        moment = OLD.replace(tzinfo=datetime.timezone.utc).astimezone(east)

        self.call(api.purge_shadow_rows, None, before=moment)
        self.assertEqual([2, 3], self.values("shadow_hosts"))
        report = self.call(api.purge_shadow_rows, None, before=datetime.datetime.max)
        self.assertEqual(6, report.total)
        self.assertFalse(any(self.contents().values()))

    def test_parts_without_keys_or_dates(self):
        tags = sa.Table(
            "shadow_tags",
            self.metadata,
            sa.Column("server_uuid", sa.String(36)),
            sa.Column("tag", sa.String(20)),
        )
        self.create()
        self.add("shadow_servers", 1, OLD, uuid="old")
        self.add("shadow_servers", 2, RECENT, uuid="recent")
        owners = ["old", "old", "recent", "recent", "long gone"]
        self.execute(tags.insert().values([(it, "web") for it in owners]))

        self.assert_purge(4, batch_size=1)

        self.assertEqual(["recent"] * 2, self.values("shadow_tags", "server_uuid"))

    def test_rows_that_own_each_other(self):
        for name in "hosts", "shadow_hosts":
            self.metadata.tables[name].append_column(sa.Column("within", sa.Integer))
        links = (*self.profile.links, part("hosts.within", "hosts.id"))
        self.profile = dataclasses.replace(self.profile, links=links)
        self.create()
        for id_, within in {1: 2, 2: 3, 3: 4, 5: 6, 6: 5}.items():
            self.add("shadow_hosts", id_, OLD, within=within)
        self.add("shadow_hosts", 4, RECENT)

        self.assert_purge(2)

        self.assertEqual([1, 2, 3, 4], self.values("shadow_hosts"))

    def test_a_family_archived_meanwhile_stays_whole(self):
        self.create()
        self.add_server(1, prefix=SHADOW)
        pending = [lambda: self.add_server(2, RECENT, prefix=SHADOW)]

        def on_progress(now):
            if now.detail == "shadow_servers" and pending:
                pending.pop()()

        self.purge(on_progress=on_progress)

        self.assert_families([2], SHADOW)

    def test_a_family_archived_under_a_deleted_id_stays_whole(self):
        self.create()
        self.add_server(1, prefix=SHADOW)
        self.add("shadow_events", 2, OLD, action_id=1)

        def archive_again():
            self.add("shadow_servers", 2, RECENT, uuid="new")
            self.add("shadow_actions", 1, OLD, server_uuid="new")
            self.add("shadow_events", 3, OLD, action_id=1)

        pending = [archive_again]

        def on_progress(now):
            if (now.activity, now.detail) == ("purging", "shadow_actions") and pending:
                pending.pop()()

        report = self.purge(on_progress=on_progress)

        self.assertIn(3, self.values("shadow_events"))
        self.assertFalse(report.complete)

    def test_it_deletes_before_it_reads_on(self):
        self.patch(purging, "_PAGE", 2)
        self.create()
        for id_ in range(1, 6):
            self.add_server(id_, prefix=SHADOW)
        seen = []

        self.purge(on_progress=seen.append, should_stop=lambda: bool(seen))

        self.assertEqual([3, 4, 5], self.values("shadow_servers"))

    def test_parts_that_an_earlier_run_left_go_before_all_are_read(self):
        self.patch(purging, "_PAGE", 2)
        self.patch(purging, "_WORTH_SETTLING", 2)
        self.create()
        for id_ in range(1, 6):
            self.add("shadow_actions", id_, OLD, server_uuid=f"gone-{id_}")
            self.add("shadow_events", id_, action_id=id_)
        self.add_server(6, RECENT, prefix=SHADOW)
        deleted = []

        def on_progress(now):
            if (now.activity, now.detail) == ("examining", "shadow_actions"):
                deleted.append(now.rows)

        self.assertEqual(10, self.purge(dry_run=True).total)
        self.assertEqual(10, self.purge(on_progress=on_progress).total)

        self.assertEqual([2, 4], deleted[:2])
        self.assert_families([6], SHADOW)

    def test_no_statement_seeks_owners_without_an_index(self):
        self.create()
        self.add_server(1, prefix=SHADOW)
        self.add_server(2, RECENT, prefix=SHADOW)
        seen = []
        sa.event.listen(
            self.engine, "before_cursor_execute", lambda *a: seen.append(a[2])
        )

        self.purge()

        of_parts = [it for it in seen if "server_uuid" in it]
        self.assertNotEqual([], of_parts)
        self.assertEqual([], [it for it in of_parts if "shadow_servers" in it])

    def test_leaves_a_table_that_is_only_named_like_a_shadow(self):
        keeping.soft_deleted(self.metadata, "shadow_puppets")
        self.create()
        self.add("shadow_puppets", 1, OLD)
        self.assert_purge(0)

    def test_refuses_a_schema_without_shadows(self):
        self.metadata.tables["hosts"].create(self.engine)
        self.assertRaisesRegex(exception.InvalidInput, "no shadow_", self.purge)

    def test_command(self):
        self.create()
        self.add_server(1, prefix=SHADOW)
        self.assertEqual(4, self.command_json("purge-shadow", 30, "--dry-run")["total"])
        report = self.command_json("purge-shadow", 30, "--max-rows", 5)
        self.assertEqual(1, report["tables"]["shadow_events"]["purged"])
        self.assert_families([], SHADOW)


class TestRowsWithoutDates(rules.RulesTestCase):
    """A comment is of a post or of a video, and has no date to show its age."""

    def setUp(self):
        super().setUp()
        self.table("posts")
        self.table("videos")
        self.table("comments", build.text("type"), "owner_id", flag=None)
        self.add_shadows("posts", "videos", "comments")
        self.add("shadow_posts", 1, age=sketch.OLD)
        self.add("shadow_videos", 1, age=sketch.RECENT)
        self.add("shadow_comments", 1, type="Post", owner_id=1)
        self.add("shadow_comments", 2, 3, type="Video", owner_id=lambda n: n - 1)
        self.add("shadow_comments", 4, type="Post", owner_id=None)

    def purge(self, *links):
        self.profile = sketch.profile("comments", "posts", "videos", links=links)
        return self.run_after_dry_run(api.purge_shadow_rows, 30)

    def test_a_part_link_that_only_holds_takes_none_of_them(self):
        report = self.purge(
            part("comments.owner_id", "posts.id"),
            holds("comments.owner_id", "videos.id"),
        )

        self.assertLeft(shadow_posts=[], shadow_comments=[1, 2, 3, 4])
        self.assertEqual({"shadow_comments": 4}, figures(report, "undated"))

    def test_one_that_names_no_owner_stays(self):
        self.purge(part("comments.owner_id", "posts.id", where={"type": ["Post"]}))

        self.assertLeft(shadow_posts=[], shadow_comments=[2, 3, 4])
