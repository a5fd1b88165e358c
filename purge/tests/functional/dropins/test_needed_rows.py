"""Flagged rows that Nova still needs."""

from purge.db import api
from purge.tests.functional.dropins import base
from purge.tests.support.base import ADMIN
from purge.tests.support.build import days_ago

JOBS = {
    "purge-manage --config-file /etc/nova/nova.conf db purge 30": 0,
    "purge-manage --config-file /etc/nova/nova.conf db archive 30": 0,
    "nova-manage db purge-deleted-instances --older-than 30": 0,
    "nova-manage db archive_deleted_rows --until-complete": 0,
}
OLD = {"deleted": 1, "deleted_at": days_ago(40)}


class Case(base.NovaTestCase):
    def call(self, function, *arguments, **keywords):
        return function(ADMIN, *arguments, engine=self.engine, **keywords)

    def purge(self, **keywords):
        return self.call(
            api.purge_deleted_rows, 30, api_engine=self.api.engine, **keywords
        )

    def assert_no_job_changes_anything(self):
        before = self.cell.dump(), self.api.dump()
        errors = [self.expect(code, line).err for line, code in JOBS.items()]
        self.assertEqual(before, (self.cell.dump(), self.api.dump()))
        return errors


class TestUndeletedInstance(Case):
    def test_it_keeps_what_nova_reads_whatever_the_flags_say(self):
        self.cell.add("instances", uuid="a", deleted=0, deleted_at=days_ago(40))
        for table in "instance_extra", "instance_system_metadata", "instance_metadata":
            self.cell.add(table, id=1, instance_uuid="a", **OLD)

        for report in self.purge(dry_run=True), self.purge():
            self.assertEqual((1, []), (report.total, report.warnings))
            self.assertEqual(1, report.tables["instance_extra"].kept)

        self.assertEqual([], self.cell.values("instance_metadata"))
        self.assert_no_job_changes_anything()
        explanation = self.call(api.explain, "instance_extra", 1)
        self.assertIn("Nova reads it", explanation.row.reason)


class TestHostThatIsDown(Case):
    def add_service(self, host, seen, binary="nova-compute", deleted=0):
        last = None if seen is None else days_ago(seen)
        self.cell.add(
            "services", host=host, binary=binary, last_seen_up=last, deleted=deleted
        )

    def add_evacuated(self, uuid, source, status):
        self.add_instance(uuid, 40, host="up", cleaned=1)
        self.cell.add(
            "migrations",
            instance_uuid=uuid,
            migration_type="evacuation",
            source_compute=source,
            status=status,
            **OLD,
        )

    def test_an_instance_stays_whole_while_its_host_needs_it(self):
        self.add_service("down", 50)
        self.add_service("source", 50)
        self.add_instance("a", 40, host="down", cleaned=0)
        self.add_evacuated("b", "source", "done")

        for logged in self.assert_no_job_changes_anything():
            self.assertRegex(logged, "(?s)host down has not.*host source has not")

        report = self.purge(dry_run=True)
        self.assertEqual((0, 2), (report.total, report.tables["instances"].kept))
        for table, host in ("instances", "down"), ("migrations", "source"):
            explanation = self.call(api.explain, table, 1)
            self.assertFalse(explanation.goes)
            self.assertIn(f"Start nova-compute on {host}", explanation.remedies[0])

    def test_it_goes_once_no_host_can_need_it(self):
        self.add_service("down", 50)
        self.add_service("silent", None)
        self.add_service("up", 1)
        self.add_service("deleted", 50, deleted=1)
        self.add_service("controller", 50, binary="nova-conductor")
        for host in "down", "silent", "up", "deleted", "controller", "absent":
            self.add_instance(host, 40, host=host, cleaned=0)
        self.add_instance("cleaned", 40, host="down", cleaned=1)
        self.add_evacuated("completed", "down", "completed")
        self.add_evacuated("back", "up", "done")

        self.assertTrue(self.purge(batch_size=3).complete)

        self.assert_instances(["down", "silent"])
        self.assert_api_has(["down", "silent"])


class TestDevices(Case):
    def test_a_repair_frees_a_node_unless_a_device_is_assigned(self):
        self.cell.add_aged("compute_nodes", 40, 40, 40, None)
        for node, uuid, status in [
            (1, None, "available"),
            (2, "a", "available"),
            (3, None, "claimed"),
            (4, None, "available"),
        ]:
            device = {"compute_node_id": node, "instance_uuid": uuid, "status": status}
            self.cell.add("pci_devices", id=node, deleted=0, **device)

        nodes = self.purge().tables["compute_nodes"]
        self.assertEqual((0, 3, 1), (nodes.purged, nodes.held, nodes.repairable))
        self.assertEqual(1, self.call(api.repair).total)
        self.purge()

        for table in "compute_nodes", "pci_devices":
            self.assertEqual([2, 3, 4], self.cell.values(table))
