"""Masakari's deletions, and the notifications that it has finished with."""

import datetime
from typing import Any

from masakari import context, db
from masakari.engine.drivers.taskflow import base
from oslo_config import cfg
from taskflow import task
from taskflow.patterns import linear_flow
from taskflow.persistence import backends

from tools.services.scenarios import new_id, scenario, to_be_purged

ADMIN = context.get_admin_context()
HELD: dict[str, int] = {}

_UNDER_WAY = ["new", "running", "error"]


def read() -> dict[str, Any]:
    notifications = db.notifications_get_all_by_filters(ADMIN, {"status": _UNDER_WAY})
    uuids = [notification.notification_uuid for notification in notifications]
    books = backends.fetch(cfg.CONF.taskflow.connection).get_connection()
    return {
        "segments": db.failover_segment_get_all_by_filters(ADMIN),
        "hosts": db.host_get_all_by_filters(ADMIN),
        "notifications": notifications,
        "moves": [
            db.vmoves_get_all_by_filters(ADMIN, {"notification_uuid": uuid})
            for uuid in uuids
        ],
        "progress": [
            [atom.uuid, atom.state]
            for uuid in uuids
            for flow in books.get_flows_for_book(uuid)
            for atom in books.get_atoms_for_flow(flow.uuid)
        ],
    }


def _segment() -> str:
    values = {"uuid": new_id(), "name": new_id(), "service_type": "compute"}
    return db.failover_segment_create(ADMIN, {**values, "recovery_method": "auto"}).uuid


def _host(segment: str) -> str:
    values = {"uuid": new_id(), "name": new_id(), "failover_segment_id": segment}
    values |= {"type": "compute", "control_attributes": "ssh"}
    return db.host_create(ADMIN, values).uuid


def _notification(host: str, status: str) -> None:
    """Receive one, and recover from the failure as far as a status."""
    own = {"notification_uuid": (uuid := new_id())}
    values = {"source_host_uuid": host, "type": "COMPUTE_HOST", "status": "new"}
    values |= {"generated_time": datetime.datetime(2020, 1, 1)}
    db.notification_create(ADMIN, own | values)
    move = {"uuid": new_id(), "instance_uuid": new_id(), "instance_name": "web"}
    db.vmove_create(ADMIN, own | move)
    flow = linear_flow.Flow("recovery").add(task.FunctorTask(lambda: None, "evacuate"))
    base.load_taskflow_into_engine("recovery", flow, own).run()
    db.notification_update(ADMIN, uuid, {"status": status})


@scenario
def segment_deleted_with_its_hosts() -> None:
    _host(_segment())
    with to_be_purged():
        db.host_delete(ADMIN, _host(segment := _segment()))
        _host(segment)
    db.failover_segment_delete(ADMIN, segment)


@scenario
def host_deleted() -> None:
    """Its notification outlives it."""
    segment = _segment()
    with to_be_purged():
        host = _host(segment)
    _notification(host, "error")
    db.host_delete(ADMIN, host)


@scenario
def notifications_ended_and_under_way() -> None:
    host = _host(_segment())
    for status in _UNDER_WAY:
        _notification(host, status)
    with to_be_purged():
        for status in "finished", "failed", "ignored":
            _notification(host, status)
