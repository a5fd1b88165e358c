"""Designate's deletions. It flags a zone, and deletes any other row at once."""

from typing import Any

from designate import context, objects, policy, storage

from tools.services.scenarios import new_id, scenario, to_be_purged

policy.init()

ADMIN = context.DesignateContext.get_admin_context(project_id="p", all_tenants=True)
HELD: dict[str, int] = {}

db = storage.get_storage()

_POOL = new_id()


def read() -> dict[str, Any]:
    zones = db.find_zones(ADMIN)
    found = {"zones": [db.get_zone(ADMIN, zone.id).to_dict() for zone in zones]}
    kinds = "recordsets records shared_zones zone_exports zone_transfer_requests"
    for kind in kinds.split():
        found[kind] = [
            row.to_dict()
            for zone in zones
            for row in getattr(db, f"find_{kind}")(ADMIN, {"zone_id": zone.id})
        ]
    return found


def _zone(parent: Any = None) -> Any:
    name = f"{new_id()}.{parent.name if parent else 'example.'}"
    values = {"name": name, "email": "a@example.org", "tenant_id": "p", "serial": 1}
    values |= {"pool_id": _POOL, "type": "PRIMARY"}
    values |= {"parent_zone_id": parent.id if parent else None}
    values |= {"attributes": [{"key": "colour", "value": "blue"}]}
    values |= {"masters": [{"host": "192.0.2.1", "port": 53}]}
    zone = db.create_zone(ADMIN, objects.Zone.from_dict(values))

    records = {"name": name, "type": "A", "records": [{"data": "192.0.2.2"}]}
    db.create_recordset(ADMIN, zone.id, objects.RecordSet.from_dict(records))
    own = {"zone_id": zone.id, "tenant_id": "p"}
    share = objects.SharedZone(zone_id=zone.id, project_id="p", target_project_id="q")
    db.share_zone(ADMIN, share)
    export = objects.ZoneExport(**own, status="COMPLETE", task_type="EXPORT")
    db.create_zone_export(ADMIN, export)
    request = objects.ZoneTransferRequest(**own, key="key", status="COMPLETE")
    request = db.create_zone_transfer_request(ADMIN, request)
    accept = objects.ZoneTransferAccept(**own, zone_transfer_request_id=request.id)
    db.create_zone_transfer_accept(ADMIN, accept)
    return zone


@scenario
def zone_abandoned() -> None:
    _zone()
    with to_be_purged():
        db.delete_zone(ADMIN, _zone().id)


@scenario
def zone_deleted_once_its_name_servers_have_dropped_it() -> None:
    pending = _zone()
    with to_be_purged():
        dropped = _zone()
    for zone in pending, dropped:
        zone.update({"action": "DELETE", "status": "PENDING"})
        db.update_zone(ADMIN, zone)
    db.delete_zone_shares(dropped.id)
    db.delete_zone(ADMIN, dropped.id)


@scenario
def subzones_deleted() -> None:
    top = _zone()
    with to_be_purged():
        middle = _zone(top)
        db.delete_zone(ADMIN, _zone(middle).id)
    db.delete_zone(ADMIN, middle.id)
