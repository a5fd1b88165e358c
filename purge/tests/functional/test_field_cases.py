"""States that broke the services' own purges. No test names a profile."""

from purge.tests.support.build import days_ago, text
from purge.tests.support.sketch import OLD, SketchTestCase, unique


class TestCinder(SketchTestCase):
    def setUp(self):
        super().setUp()
        self.table("services", unique("uuid"), flag="boolean")
        self.table("volumes", flag="boolean", service_uuid="services.uuid")
        for name in "snapshots", "volume_attachment":
            self.table(name, flag="boolean", volume_id="volumes.id")
        self.table(
            "volume_glance_metadata",
            flag="boolean",
            volume_id="volumes.id",
            snapshot_id="snapshots.id",
        )
        self.table(
            "quality_of_service_specs",
            flag="boolean",
            specs_id="quality_of_service_specs.id",
        )

    def test_a_live_attachment_holds_only_its_own_volume(self):
        self.add("volumes", 1, 2, age=OLD)
        self.add("volume_attachment", 1, volume_id=1)

        report = self.purge()

        self.assertLeft(volumes=[1], volume_attachment=[1])
        volumes = report.tables["volumes"]
        self.assertEqual(("cinder", True), (report.profile, report.complete))
        self.assertEqual((1, 1, 1), (volumes.purged, volumes.held, volumes.repairable))
        self.assertEqual({"volume_attachment": 1}, volumes.held_by)

    def test_a_live_volume_holds_its_service(self):
        self.add("services", 1, age=OLD, uuid=10)
        self.add("volumes", 1, service_uuid=10)

        services = self.purge().tables["services"]

        self.assertLeft(services=[1], volumes=[1])
        self.assertEqual(({"volumes": 1}, 0), (services.held_by, services.repairable))

    def test_specs_go_with_their_children_wherever_a_batch_ends(self):
        specs = "quality_of_service_specs"
        for size in 1, 2, 3, None:
            self.add(specs, 1, 4, age=OLD)
            self.add(specs, 2, age=OLD, specs_id=1)
            self.add(specs, 3, age=OLD, specs_id=4)

            self.assertEqual(4, self.purge(batch_size=size).total)
            self.assertEqual([], self.ids(specs))

    def test_a_snapshot_deleted_just_after_the_cutoff_holds_its_volume(self):
        self.add("volumes", 1, age=OLD)
        self.add("snapshots", 1, age=29.99, volume_id=1)

        report = self.purge()

        self.assertLeft(volumes=[1], snapshots=[1])
        self.assertTrue(report.complete)

    def test_undated_metadata_goes_with_its_volume(self):
        self.add("volumes", 1, age=OLD)
        self.add("volumes", 2)
        self.add("volume_glance_metadata", 1, 2, deleted=True, volume_id=lambda n: n)

        report = self.purge()

        self.assertLeft(volumes=[2], volume_glance_metadata=[2])
        self.assertEqual(1, report.tables["volume_glance_metadata"].undated)

    def test_live_metadata_goes_with_its_snapshot(self):
        self.table("snapshot_metadata", flag="boolean", snapshot_id="snapshots.id")
        self.add("volumes", 1, age=OLD)
        self.add("snapshots", 1, age=OLD, volume_id=1)
        self.add("snapshots", 2)
        for name in "snapshot_metadata", "volume_glance_metadata":
            self.add(name, 1, 2, snapshot_id=lambda n: n)

        self.purge()

        self.assertLeft(
            volumes=[], snapshots=[2], snapshot_metadata=[2], volume_glance_metadata=[2]
        )

    def test_live_specs_go_with_their_attachment(self):
        self.table(
            "attachment_specs", flag="boolean", attachment_id="volume_attachment.id"
        )
        self.add("volume_attachment", 1, age=OLD)
        self.add("volume_attachment", 2)
        self.add("attachment_specs", 1, 2, attachment_id=lambda n: n)

        self.purge()

        self.assertLeft(volume_attachment=[2], attachment_specs=[2])

    def test_a_projects_live_access_goes_with_its_group_type(self):
        self.table("group_types", flag="boolean")
        self.table(
            "group_type_projects", flag="boolean", group_type_id="group_types.id"
        )
        self.add("group_types", 1, age=OLD)
        self.add("group_types", 2)
        self.add("group_type_projects", 1, 2, group_type_id=lambda n: n)

        self.purge()

        self.assertLeft(group_types=[2], group_type_projects=[2])


class TestLostForeignKeys(SketchTestCase):
    def test_the_profile_stands_in_for_them(self):
        self.table("quality_of_service_specs", flag="boolean")
        self.table("volumes", flag="boolean")
        for name in "snapshots", "volume_glance_metadata":
            self.table(name, "volume_id", flag="boolean")
        self.add("volumes", 1, 2, age=OLD)
        self.add("snapshots", 1, volume_id=1)

        report = self.purge()

        self.assertLeft(volumes=[1], snapshots=[1])
        self.assertEqual({"snapshots": 1}, report.tables["volumes"].held_by)


class TestManila(SketchTestCase):
    association = "share_network_security_service_association"

    def setUp(self):
        super().setUp()
        self.table("shares", "is_soft_deleted", flag="string")
        for name in "share_access_map", "share_networks", "security_services":
            self.table(name, flag="string")
        self.table(
            self.association,
            share_network_id="share_networks.id",
            security_service_id="security_services.id",
        )

    def test_a_restored_row_and_one_in_the_recycle_bin_stay(self):
        self.add("shares", 1, deleted_at=days_ago(OLD))
        self.add("shares", 2, deleted_at=days_ago(OLD), is_soft_deleted=1)
        self.add("shares", 3, age=OLD)

        self.assertEqual("manila", self.purge().profile)
        self.assertLeft(shares=[1, 2])

    def test_a_live_association_goes_with_its_network(self):
        self.add("share_networks", 1, age=OLD)
        self.add("security_services", 1)
        self.add(self.association, 1, share_network_id=1, security_service_id=1)

        self.purge()

        self.assertLeft(share_networks=[], security_services=[1])
        self.assertEqual([], self.ids(self.association))


class TestManilaAccessRules(SketchTestCase):
    def setUp(self):
        super().setUp()
        for name in "shares", "share_networks":
            self.table(name, flag="string")
        for name in "share_instances", "share_access_map":
            self.table(name, flag="string", share_id="shares.id")
        rule = {"access_id": "share_access_map.id"}
        instance = {"share_instance_id": "share_instances.id"}
        self.table("share_access_rules_metadata", flag="string", **rule)
        self.table("share_instance_metadata", flag="string", **instance)
        self.table("share_instance_access_map", flag="string", **rule, **instance)
        self.add("shares", 1)
        self.add("share_instances", 1, share_id=1)
        self.add("share_access_map", 1, share_id=1)
        self.add("share_access_rules_metadata", 1, access_id=1)
        self.add("share_instance_metadata", 1, share_instance_id=1)
        self.add("share_instance_access_map", 1, access_id=1, share_instance_id=1)

    def assertOnlyTheLiveShareIsLeft(self):
        self.assertLeft(
            shares=[1],
            share_instances=[1],
            share_instance_metadata=[1],
            share_access_map=[1],
            share_access_rules_metadata=[1],
            share_instance_access_map=[1],
        )

    def test_a_share_goes_though_its_rule_was_never_denied(self):
        self.add("shares", 2, age=OLD)
        self.add("share_instances", 2, age=OLD, share_id=2)
        self.add("share_access_map", 2, age=OLD, share_id=2)
        self.add("share_access_rules_metadata", 2, access_id=2)
        self.add("share_instance_access_map", 2, access_id=2, share_instance_id=2)

        self.assertEqual("manila", self.purge().profile)
        self.assertOnlyTheLiveShareIsLeft()

    def test_a_live_mapping_goes_with_its_rule(self):
        self.add("share_access_map", 2, age=OLD, share_id=1)
        self.add("share_instance_access_map", 2, access_id=2, share_instance_id=1)

        self.purge()

        self.assertOnlyTheLiveShareIsLeft()

    def test_a_replica_takes_its_live_mapping_and_metadata_but_not_the_rule(self):
        self.add("share_instances", 2, age=OLD, share_id=1)
        self.add("share_instance_metadata", 2, share_instance_id=2)
        self.add("share_instance_access_map", 2, access_id=1, share_instance_id=2)

        self.purge()

        self.assertOnlyTheLiveShareIsLeft()


class TestGlance(SketchTestCase):
    def setUp(self):
        super().setUp()
        self.table("images", text("status"), flag="boolean")
        for name in "image_locations", "image_members", "image_properties":
            self.table(name, text("status"), flag="boolean", image_id="images.id")
        self.table("tasks", flag="boolean")
        self.table("task_info", flag=None, task_id="tasks.id")

    def test_a_task_goes_with_its_info(self):
        self.add("tasks", 1, age=OLD)
        self.add("tasks", 2)
        self.add("task_info", 1, 2, task_id=lambda n: n)

        self.assertEqual("glance", self.purge().profile)
        self.assertLeft(tasks=[2], task_info=[2])

    def test_images_go_only_when_named(self):
        self.add("images", 1, age=OLD)
        self.add("image_properties", 1, age=OLD, image_id=1)

        self.assertIn("OSSN-0075", self.purge().tables["images"].skipped)
        self.assertLeft(images=[1], image_properties=[])
        self.purge(tables=["images"])
        self.assertLeft(images=[])

    def test_what_the_scrubber_needs_stays(self):
        self.add("images", 1, 2, age=OLD)
        self.add("images", 3, age=OLD, status="pending_delete")
        self.add("image_locations", 1, age=OLD, image_id=1, status="pending_delete")
        self.add("image_locations", 2, age=OLD, image_id=2, status="deleted")

        self.purge()
        report = self.purge(tables=["images"])

        self.assertLeft(images=[1, 3], image_locations=[1])
        self.assertEqual({"image_locations": 1}, report.tables["images"].held_by)

    def test_the_report_says_whether_a_limit_left_rows(self):
        self.add("tasks", *range(101), age=OLD)
        report = self.purge(100)
        self.assertEqual((100, False), (report.total, report.complete))
        self.assertTrue(report.tables["tasks"].limited)

        report = self.purge(1)
        self.assertEqual((1, True), (report.total, report.complete))


class TestNova(SketchTestCase):
    def setUp(self):
        super().setUp()
        self.table("compute_nodes")
        self.table("instances", unique("uuid"), text("vm_state"))
        for name in "instance_system_metadata", "instance_actions", "fixed_ips":
            self.table(name, instance_uuid="instances.uuid")
        self.table("instance_actions_events", action_id="instance_actions.id")
        self.table("pci_devices", "instance_uuid")
        self.table("tags", "resource_id", flag=None)
        self.table("shadow_instances")
        self.add("instances", 1, age=OLD, uuid=10)

    def test_unflagged_actions_events_and_tags_go_with_their_instance(self):
        self.add("instance_actions", 1, instance_uuid=10)
        self.add("instance_actions_events", 1, action_id=1)
        self.add("tags", 1, 2, resource_id=lambda n: 10 * n)

        self.assertEqual("nova", self.purge().profile)
        self.assertLeft(
            instances=[], instance_actions=[], instance_actions_events=[], tags=[2]
        )

    def test_a_device_outlives_its_instance_unchanged(self):
        self.add("pci_devices", 1, instance_uuid=10)
        before = self.rows("pci_devices")

        self.purge()

        self.assertLeft(instances=[])
        self.assertEqual(before, self.rows("pci_devices"))

    def test_a_held_instance_keeps_even_its_expired_parts(self):
        self.add("fixed_ips", 1, instance_uuid=10)
        self.add("instance_system_metadata", 1, age=OLD, instance_uuid=10)

        self.assertEqual(0, self.purge().total)
        self.assertEqual(0, self.purge(tables=["instance_system_metadata"]).total)

    def test_a_reclaimable_instance_and_shadow_rows_stay(self):
        self.add("instances", 2, vm_state="soft-delete", deleted_at=days_ago(OLD))
        self.add("shadow_instances", 3, age=OLD)

        self.purge()

        self.assertLeft(instances=[2], shadow_instances=[3])


class TestDesignate(SketchTestCase):
    def test_a_live_zone_moves_up_past_an_old_one(self):
        self.table("zones", flag="string", parent_zone_id="zones.id SET NULL")
        self.table("recordsets", flag=None, zone_id="zones.id CASCADE")
        self.table(
            "records",
            flag=None,
            zone_id="zones.id CASCADE",
            recordset_id="recordsets.id CASCADE",
        )
        self.add("zones", 1, deleted="0")
        self.add("zones", 2, age=OLD, parent_zone_id=1)
        self.add("zones", 3, deleted="0", parent_zone_id=2)
        self.add("recordsets", 2, 3, zone_id=lambda n: n)
        self.add("records", 2, 3, zone_id=lambda n: n, recordset_id=lambda n: n)

        report = self.purge()

        self.assertLeft(recordsets=[3], records=[3])
        self.assertEqual(
            [(1, None), (3, 1)], self.rows("zones", "id", "parent_zone_id")
        )
        self.assertEqual((3, 1), (report.total, report.tables["zones"].reparented))
