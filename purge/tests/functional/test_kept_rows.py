"""A kept row keeps all its parts, in every command."""

import dataclasses
import datetime

import sqlalchemy as sa

from purge.db import api
from purge.exception import InvalidInput
from purge.profiles import history, holds, part
from purge.profiles.definition import Join, KeepRule
from purge.tests.support import build
from purge.tests.support.build import days_ago
from purge.tests.support.rules import RulesTestCase, date, figures
from purge.tests.support.sketch import OLD, RECENT, profile


class FamilyTestCase(RulesTestCase):
    def setUp(self):
        super().setUp()
        self.table("servers", build.text("project"))
        self.table("actions", date("at"), build.text("kind"), server_id="servers.id")
        self.table("events", date("at"), action_id="actions.id")
        self.profile = profile(
            *("events", "actions", "servers"),
            links=[
                part("actions.server_id", "servers.id"),
                part("events.action_id", "actions.id"),
            ],
            keep={"servers": {"project": ["a"]}},
        )

    def declare(self, **settings):
        self.profile = dataclasses.replace(self.profile, **settings)

    def add_family(self, id_, project, ages=(OLD, OLD, OLD), prefixes=("", "", "")):
        old = days_ago(OLD)
        self.add(f"{prefixes[0]}servers", id_, age=ages[0], project=project)
        self.add(f"{prefixes[1]}actions", id_, age=ages[1], server_id=id_, at=old)
        self.add(f"{prefixes[2]}events", id_, age=ages[2], action_id=id_, at=old)

    def assertFamilies(self, *ids, prefix=""):
        names = "servers", "actions", "events"
        self.assertLeft(**{prefix + name: list(ids) for name in names})


class TestKeptOwners(FamilyTestCase):
    def test_a_purge_leaves_their_expired_parts(self):
        self.add_family(1, "a")
        self.add_family(2, "a", ages=(None, None, OLD))
        self.add_family(3, "b")

        self.assertEqual(2, self.call(api.status).tables["events"].kept)
        report = self.run_after_dry_run(api.purge_deleted_rows, 30, None)

        self.assertFamilies(1, 2)
        kept = {"servers": 1, "actions": 1, "events": 2}
        self.assertEqual((kept, True), (figures(report, "kept"), report.complete))

    def test_a_rule_that_reads_other_rows_keeps_parts_too(self):
        self.table("disputes", build.text("project"))
        self.add("disputes", 1, project="a")
        joins = (Join("disputes", on=("project", "project"), live=True),)
        self.declare(keep={}, keep_rules=(KeepRule("servers", joins, "why", "wait"),))
        self.add_family(1, "a")
        self.add_family(2, "b")

        self.run_after_dry_run(api.purge_deleted_rows, 30, None)

        self.assertFamilies(1)

    def test_a_part_that_they_share_holds_its_other_owner(self):
        self.table("hosts")
        self.table("leases", flag=None, server_id="servers.id", host_id="hosts.id")
        more = (
            part("leases.server_id", "servers.id"),
            part("leases.host_id", "hosts.id"),
        )
        self.declare(
            tables=("leases", "hosts", *self.profile.tables),
            links=(*self.profile.links, *more),
        )
        self.add("servers", 1, project="a")
        self.add("servers", 2, project="b")
        self.add("hosts", 1, 2, age=OLD)
        self.add("leases", 1, 2, server_id=int, host_id=int)

        report = self.run_after_dry_run(api.purge_deleted_rows, 30, None)

        self.assertLeft(hosts=[1], leases=[1])
        self.assertEqual({"hosts": 1}, figures(report, "held"))

    def test_a_trim_leaves_their_history_and_that_of_a_newest_row(self):
        actions = history("actions.at", keep_newest_of="server_id")
        self.declare(history_rules=(actions, history("events.at")))
        for id_, project in (1, "a"), (2, "b"):
            self.add_family(id_, project, ages=(None, None, None))
            self.add("actions", id_ + 10, server_id=id_, at=days_ago(OLD - 1))
            self.add("events", id_ + 10, action_id=id_ + 10, at=days_ago(OLD))

        self.assertEqual(1, self.call(api.status).tables["events"].history)
        self.run_after_dry_run(api.trim_history, 30, tables=["events"])
        self.assertLeft(events=[1, 11, 12])
        self.run_after_dry_run(api.trim_history, 30)
        self.assertLeft(actions=[1, 11, 12], events=[1, 11, 12])

    def test_a_repair_flags_none_of_their_parts(self):
        self.add_family(1, "a", ages=(None, OLD, None))
        self.add_family(2, "b", ages=(None, OLD, None))

        self.assertEqual(1, self.call(api.repair).total)

        self.assertEqual([(1, 0), (2, 2)], self.rows("events", "id", "deleted"))

    def test_no_delete_reads_another_table(self):
        self.add_family(1, "b", ages=(None, None, OLD))
        self.add_family(2, "b")
        statements = []
        sa.event.listen(
            self.engine, "before_cursor_execute", lambda *on: statements.append(on[2])
        )

        self.call(api.purge_deleted_rows, 30, None)

        self.assertLeft(events=[], servers=[1])
        deletes = [sql for sql in statements if sql.startswith("DELETE")]
        self.assertEqual([], [sql for sql in deletes if "EXISTS" in sql])
        self.assertNotEqual([], deletes)


class TestShadowTables(FamilyTestCase):
    ARCHIVED = ("shadow_",) * 3

    def setUp(self):
        super().setUp()
        self.add_shadows("servers", "actions", "events")

    def test_an_archive_leaves_a_kept_family(self):
        self.add_family(1, "a")
        self.add_family(2, "b")

        self.run_after_dry_run(api.archive_deleted_rows, 30, None)

        self.assertFamilies(1)
        self.assertFamilies(2, prefix="shadow_")

    def test_an_archived_family_stays_at_any_age(self):
        self.add_family(1, "a", prefixes=self.ARCHIVED)
        for age in 30, None:
            self.add_family(2, "b", prefixes=self.ARCHIVED)
            options = {} if age else {"before": datetime.datetime.max}

            report = self.run_after_dry_run(api.purge_shadow_rows, age, **options)

            self.assertFamilies(1, prefix="shadow_")
            self.assertEqual(3, sum(figures(report, "kept").values()))
            self.assertTrue(report.complete)

    def test_the_archived_parts_of_a_row_in_a_live_table_stay(self):
        self.add_family(1, "a", prefixes=("", "shadow_", "shadow_"))
        self.add_family(2, "a", prefixes=("", "", "shadow_"))
        self.add_family(3, "b", prefixes=("", "shadow_", "shadow_"))

        self.run_after_dry_run(api.purge_shadow_rows, 30)

        self.assertLeft(shadow_actions=[1], shadow_events=[1, 2])

    def test_a_kept_part_holds_its_archived_family(self):
        self.declare(keep={"events": {"action_id": [1]}})
        self.add_family(1, "b", prefixes=self.ARCHIVED)
        self.add_family(2, "b", prefixes=self.ARCHIVED)

        report = self.run_after_dry_run(api.purge_shadow_rows, 30)

        self.assertFamilies(1, prefix="shadow_")
        self.assertEqual(2, sum(figures(report, "held").values()))


class TestCyclesOfParts(RulesTestCase):
    def test_a_kept_row_keeps_a_chain_of_any_depth(self):
        self.table("flows", build.text("state"), "task_id")
        self.table("tasks", flow_id="flows.id")
        self.profile = profile(
            *("tasks", "flows"),
            links=[
                part("tasks.flow_id", "flows.id"),
                part("flows.task_id", "tasks.id"),
            ],
            keep={"flows": {"state": ["ERROR"]}},
        )
        for root, state in (100, "ERROR"), (200, "SUCCESS"):
            below = range(root + 1, root + 12)
            self.add("flows", root, state=state)
            self.add("flows", *below, age=OLD, task_id=lambda id_: id_ - 1)
            self.add("tasks", root, *below, age=OLD, flow_id=int)

        report = self.run_after_dry_run(api.purge_deleted_rows, 30, None)

        self.assertLeft(flows=[*range(100, 112), 200], tasks=[*range(100, 112)])
        self.assertEqual({"flows": 11, "tasks": 12}, figures(report, "kept"))

    def test_a_chain_stays_if_its_root_becomes_kept_during_the_run(self):
        self.table("notes", build.text("state"), "parent_id")
        self.table("first")
        self.profile = profile(
            *("first", "notes"),
            links=[part("notes.parent_id", "notes.id")],
            keep={"notes": {"state": ["pinned"]}},
        )
        self.add("first", 1, age=OLD)
        self.add("notes", 1)
        self.add("notes", 2, 3, parent_id=lambda id_: id_ - 1)
        self.add("notes", 4, age=OLD, parent_id=3)

        report = self.purge(
            profile=self.profile,
            on_progress=lambda _: self.update("notes", 1, state="pinned"),
        )

        self.assertLeft(first=[], notes=[1, 2, 3, 4])
        self.assertFalse(report.complete)


class TestCyclesUnderARuleThatYields(RulesTestCase):
    """A note is needed while a live reader has its topic, unless its owner goes."""

    def setUp(self):
        super().setUp()
        self.table("first")
        self.table("readers", "topic")
        self.table("books")
        self.table("notes", "topic", "parent_id", "book_id")
        joins = (Join("readers", ("topic", "topic"), live=True),)
        self.profile = profile(
            *("first", "notes", "books"),
            links=[
                part("notes.parent_id", "notes.id"),
                part("notes.book_id", "books.id"),
            ],
            keep_rules=(KeepRule("notes", joins, "it is read", "wait"),),
        )
        self.add("first", 1, age=OLD)
        self.add("books", 1, age=OLD)

    def test_a_part_stays_if_its_other_owner_becomes_kept_during_the_run(self):
        self.add("readers", 1)
        self.add("notes", 1, age=RECENT, topic=7)
        self.add("notes", 2, 3, parent_id=lambda id_: id_ - 1)
        self.add("notes", 4, age=OLD, parent_id=3, book_id=1)

        self.purge(
            profile=self.profile,
            on_progress=lambda _: self.update("readers", 1, topic=7),
        )

        self.assertLeft(first=[], books=[1], notes=[1, 2, 3, 4])

    def test_needed_parts_go_with_their_owner_even_in_steps(self):
        self.add("readers", 1, topic=7)
        self.add("notes", 1, age=OLD, topic=7, book_id=1)
        self.add("notes", *range(2, 9), age=OLD, parent_id=lambda id_: id_ - 1)

        report = self.purge(profile=self.profile, batch_size=2, max_transaction_rows=2)

        self.assertEqual((10, True), (report.total, report.complete))


class TestSlips(RulesTestCase):
    backends = ("sqlite",)

    def setUp(self):
        super().setUp()
        self.table("images", build.text("status"))
        self.table("members", "image_id")
        self.add("images", 1, age=OLD)
        self.add("images", 2, age=RECENT)

    def test_a_slip_is_refused_or_under_several_releases_named(self):
        for slip, settings in [
            ("names image,", {"on_request": {"image": "why"}}),
            ("names pictures,", {"whole": ("pictures",)}),
            ("names images.state,", {"keep": {"images": {"state": ["x"]}}}),
            (
                "names members.imageid,",
                {"links": [holds("members.imageid", "images.id")]},
            ),
        ]:
            self.profile = profile("members", "images", **settings)
            error = self.assertRaises(InvalidInput, self.purge, profile=self.profile)
            self.assertIn(slip, str(error))
            self.assertRaises(InvalidInput, self.call, api.repair)
            spanning = dataclasses.replace(self.profile, spans_releases=True)
            report = self.purge(profile=spanning, dry_run=True)
            self.assertIn(slip, " ".join(report.warnings))
        self.assertLeft(images=[1, 2])

    def test_a_listed_table_that_this_release_lacks_is_no_slip(self):
        later = profile("members", "images", "tasks", on_request={"tasks": "why"})

        report = self.purge(profile=later)

        self.assertEqual((1, []), (report.total, report.warnings))
