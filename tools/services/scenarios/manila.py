"""Manila's deletions."""

import datetime
from typing import Any

from manila import context, quota
from manila.cmd import manage
from manila.db import api as db

from tools.services.scenarios import new_id, scenario, to_be_purged

ADMIN = context.RequestContext("user", "project", is_admin=True)
HELD = {"shares": 1, "share_instances": 1, "share_servers": 1}

_OWNER = {"user_id": "user", "project_id": "project"}
_READY = {**_OWNER, "status": "available"}
_PAIRS = {"colour": "blue"}
_LONG_AGO = datetime.datetime(2020, 1, 1)


def read() -> dict[str, Any]:
    kinds = (
        "share share_instance share_replicas share_snapshot share_backups transfer"
        " share_group share_group_snapshot share_group_type share_type qos_type"
        " share_network share_network_subnet share_server security_service service"
        " resource_lock"
    )
    found = {kind: getattr(db, f"{kind}_get_all")(ADMIN) for kind in kinds.split()}
    found["rules"] = [
        [rule.id, rule.access_to, rule.state, rule.share_access_rules_metadata]
        for share in found["share"]
        for rule in db.share_access_get_all_for_share(ADMIN, share.id)
    ]
    found["instance rules"] = [
        db.share_access_get_all_for_instance(ADMIN, instance.id, None, False)
        for instance in found["share_instance"]
    ]
    found["snapshot rules"] = [
        db.share_snapshot_access_get_all_for_share_snapshot(ADMIN, snapshot.id, {})
        for snapshot in found["share_snapshot"]
    ]
    found["messages"] = db.message_get_all(ADMIN, sort_key="id", sort_dir="asc")
    found["quotas"] = db.quota_get_all_by_project(ADMIN, "project")
    found["usages"] = db.quota_usage_get_all_by_project(ADMIN, "project")
    found["driver data"] = db.driver_private_data_get(ADMIN, "entity")
    return found


def _share(**values: Any) -> Any:
    values = {**_READY, "size": 1, "metadata": _PAIRS, "host": "host", **values}
    share = db.share_create(ADMIN, {**values, "is_soft_deleted": False})
    _export(share.instance)
    _rule(share)
    return share


def _export(instance: Any) -> None:
    location = {"path": f"host:/{new_id()}", "metadata": _PAIRS}
    db.export_locations_update(ADMIN, instance.id, [location], False)


def _rule(share: Any) -> Any:
    values = {"access_type": "user", "access_to": new_id(), "metadata": _PAIRS}
    return db.share_access_create(ADMIN, {**values, "share_id": share.id})


def _replica(share: Any) -> Any:
    values = {"status": "available", "replica_state": "in_sync", "metadata": _PAIRS}
    replica = db.share_instance_create(ADMIN, share.id, values)
    db.share_instance_access_copy(ADMIN, share.id, replica.id)
    _export(replica)
    return replica


def _deny_all(instance: Any) -> None:
    for mapping in db.share_access_get_all_for_instance(ADMIN, instance.id):
        db.share_instance_access_delete(ADMIN, mapping.id)


def _delete(share: Any) -> None:
    _deny_all(share.instance)
    db.share_instance_delete(ADMIN, share.instance.id)


def _snapshot(share: Any) -> Any:
    values = {**_READY, "share_id": share.id, "metadata": _PAIRS}
    snapshot = db.share_snapshot_create(ADMIN, values)
    rule = {"share_snapshot_id": snapshot.id, "access_type": "user", "access_to": "a"}
    db.share_snapshot_access_create(ADMIN, rule)
    db.share_snapshot_instance_export_locations_update(
        ADMIN, snapshot.instance.id, ["host:/snapshot"], False
    )
    return snapshot


def _backup(share: Any) -> Any:
    values = {**_READY, "availability_zone": "zone"}
    return db.share_backup_create(ADMIN, share.id, values)


def _share_type() -> Any:
    values = {"name": new_id(), "extra_specs": _PAIRS, "is_public": False}
    share_type = db.share_type_create(ADMIN, values, ["project"])
    db.quota_create(ADMIN, "project", "shares", 5, share_type_id=share_type.id)
    return share_type


def _network() -> tuple[Any, Any, Any]:
    network = db.share_network_create(ADMIN, dict(_OWNER))
    values = {"share_network_id": network.id, "metadata": _PAIRS}
    subnet = db.share_network_subnet_create(ADMIN, values)
    security = db.security_service_create(ADMIN, {"project_id": "p", "type": "ldap"})
    db.share_network_add_security_service(ADMIN, network.id, security.id)
    return network, subnet, security


def _server(subnet: Any, **values: Any) -> Any:
    values |= {"host": "host", "status": "active", "encryption_key_ref": new_id()}
    subnets = [db.share_network_subnet_get(ADMIN, subnet.id)]
    server = db.share_server_create(ADMIN, {**values, "share_network_subnets": subnets})
    db.share_server_backend_details_set(ADMIN, server.id, _PAIRS)
    port = {"share_server_id": server.id, "share_network_subnet_id": subnet.id}
    db.network_allocation_create(ADMIN, port)
    return server


def _delete_server(server: Any) -> None:
    for port in db.network_allocations_get_for_share_server(ADMIN, server.id):
        db.network_allocation_delete(ADMIN, port.id)
    db.share_server_delete(ADMIN, server.id)


@scenario
def share_deleted() -> None:
    _share()
    with to_be_purged():
        _delete(_share())


@scenario
def share_unmanaged() -> None:
    """Its rules are not denied first. Nor are they if it never had a host."""
    _share()
    with to_be_purged():
        db.share_instance_delete(ADMIN, _share().instance.id)


@scenario
def share_deleted_by_manila_manage() -> None:
    _replica(_share(replica_state="active"))
    with to_be_purged():
        share = _share(replica_state="active")
        _replica(share)
    manage.ShareCommands().delete(share.id)


@scenario
def share_held_by_the_snapshot_that_manila_manage_leaves() -> None:
    share = db.share_create(ADMIN, {**_READY, "size": 1})
    _snapshot(share)
    manage.ShareCommands().delete(share.id)


@scenario
def share_failed_at_creation() -> None:
    with to_be_purged():
        share = db.share_create(ADMIN, {**_OWNER, "metadata": _PAIRS}, False)
    db.share_delete(ADMIN, share.id)


@scenario
def recycle_bin() -> None:
    waiting, restored = _share(), _share()
    with to_be_purged():
        expired = _share()
    for share in waiting, restored, expired:
        db.share_soft_delete(ADMIN, share.id)
    db.share_restore(ADMIN, restored.id)
    _delete(expired)


@scenario
def replica_deleted() -> None:
    """A migration deletes its source instance in the same way."""
    share = _share(replica_state="active")
    _replica(share)
    snapshot = _snapshot(share)
    with to_be_purged():
        replica = _replica(share)
        values = {"share_instance_id": replica.id, "status": "available"}
        copy = db.share_snapshot_instance_create(ADMIN, snapshot.id, values)
    _deny_all(replica)
    db.share_snapshot_instance_delete(ADMIN, copy.id)
    db.share_replica_delete(ADMIN, replica.id, need_to_update_usages=False)


@scenario
def replica_deleted_by_force() -> None:
    """The driver failed to deny its rules, which stay in force on the share."""
    share = _share(replica_state="active")
    with to_be_purged():
        replica = _replica(share)
    db.share_replica_delete(ADMIN, replica.id, need_to_update_usages=False)


@scenario
def parts_of_a_live_share_deleted() -> None:
    share = _share()
    instance = share.instance
    paths = db.export_location_get_all_by_share_instance_id(ADMIN, instance.id)
    with to_be_purged():
        rule = _rule(share)
        db.share_metadata_update(ADMIN, share.id, {"old": "x"}, False)
        db.share_replica_metadata_update(ADMIN, instance.id, {"old": "x"}, False)
        locations = [paths[0].path, {"path": "host:/old", "metadata": _PAIRS}]
        db.export_locations_update(ADMIN, instance.id, locations, False)
    mapping = db.share_instance_access_get(ADMIN, rule.id, instance.id)
    db.share_instance_access_delete(ADMIN, mapping.id)
    db.share_metadata_delete(ADMIN, share.id, "old")
    db.share_replica_metadata_delete(ADMIN, instance.id, "old")
    db.export_locations_update(ADMIN, instance.id, [paths[0].path], True)


@scenario
def rule_left_on_no_live_instance_deleted() -> None:
    share = _share(replica_state="active")
    with to_be_purged():
        replica, rule = _replica(share), _rule(share)
    db.share_replica_delete(ADMIN, replica.id, need_to_update_usages=False)
    mapping = db.share_instance_access_get(ADMIN, rule.id, share.instance.id)
    db.share_instance_access_delete(ADMIN, mapping.id)
    db.share_access_delete(ADMIN, rule.id)


@scenario
def snapshot_and_backup_deleted() -> None:
    share = _share()
    _snapshot(share)
    _backup(share)
    with to_be_purged():
        snapshot = _snapshot(share)
        backup = _backup(share)
    _share(snapshot_id=snapshot.id)
    db.share_snapshot_instance_delete(ADMIN, snapshot.instance.id)
    db.share_backup_delete(ADMIN, backup.id)


@scenario
def transfers_accepted_cancelled_and_rolled_back() -> None:
    def transfer(share: Any) -> Any:
        values = {"resource_id": share.id, "resource_type": "share", "salt": "s"}
        return db.transfer_create(ADMIN, {**values, "crypt_hash": "h"})

    rolled_back, share = transfer(_share()), _share()
    db.transfer_accept(ADMIN, rolled_back.id, "user", "other")
    db.transfer_accept_rollback(ADMIN, rolled_back.id, "user", "project")
    with to_be_purged():
        db.transfer_destroy(ADMIN, transfer(share).id)
        db.transfer_accept(ADMIN, transfer(share).id, "user", "other")


@scenario
def group_deleted_with_its_snapshot_and_types() -> None:
    def make() -> tuple[Any, ...]:
        share_type = _share_type()
        types = {"share_types": [share_type.id]}
        values = {**types, "name": new_id(), "group_specs": _PAIRS}
        group_type = db.share_group_type_create(ADMIN, values, ["project"])
        values = {**_READY, **types, "share_group_type_id": group_type.id}
        group = db.share_group_create(ADMIN, values)
        share = _share(share_group_id=group.id, share_type_id=share_type.id)
        values = {**_READY, "share_group_id": group.id}
        snapshot = db.share_group_snapshot_create(ADMIN, values)
        member = {
            "share_group_snapshot_id": snapshot.id,
            "share_instance_id": share.instance.id,
        }
        db.share_group_snapshot_member_create(ADMIN, {**_READY, **member})
        return snapshot, share, group, group_type, share_type

    make()
    with to_be_purged():
        snapshot, share, group, group_type, share_type = make()
    db.share_group_snapshot_destroy(ADMIN, snapshot.id)
    _delete(share)
    db.share_group_destroy(ADMIN, group.id)
    db.share_group_type_destroy(ADMIN, group_type.id)
    db.share_type_destroy(ADMIN, share_type.id)


@scenario
def parts_of_a_live_type_deleted() -> None:
    share_type = _share_type()
    with to_be_purged():
        db.share_type_access_add(ADMIN, share_type.id, "other")
        db.share_type_extra_specs_update_or_create(ADMIN, share_type.id, {"old": "x"})
    db.share_type_access_remove(ADMIN, share_type.id, "other")
    db.share_type_extra_specs_delete(ADMIN, share_type.id, "old")


@scenario
def qos_type_deleted() -> None:
    db.qos_type_create(ADMIN, {"name": "live", "specs": _PAIRS})
    with to_be_purged():
        qos_type = db.qos_type_create(ADMIN, {"name": "old", "specs": _PAIRS})
        _delete(_share(qos_type_id=qos_type["id"]))
    db.qos_type_delete(ADMIN, qos_type["id"])


@scenario
def network_deleted_with_its_server() -> None:
    _server(_network()[1])
    for dissociated in True, False:
        with to_be_purged():
            network, subnet, security = _network()
            server = _server(subnet)
            _delete(_share(share_network_id=network.id, share_server_id=server.id))
        _delete_server(server)
        if dissociated:
            db.share_network_remove_security_service(ADMIN, network.id, security.id)
        db.share_network_delete(ADMIN, network.id)
        db.security_service_delete(ADMIN, security.id)


@scenario
def subnet_of_a_live_network_deleted() -> None:
    values = {"share_network_id": _network()[0].id, "metadata": _PAIRS}
    with to_be_purged():
        subnet = db.share_network_subnet_create(ADMIN, values)
        _delete_server(_server(subnet))
    db.share_network_subnet_delete(ADMIN, subnet.id)


@scenario
def server_held_by_the_one_that_it_migrated_to() -> None:
    source = db.share_server_create(ADMIN, {"host": "host", "status": "inactive"})
    _server(_network()[1], source_share_server_id=source.id)
    db.share_server_delete(ADMIN, source.id)


@scenario
def quotas_deleted() -> None:
    def use(project: str) -> list[str]:
        db.quota_create(ADMIN, project, "shares", 99)
        db.quota_create(ADMIN, project, "shares", 50, user_id="user")
        return quota.QUOTAS.reserve(ADMIN, project_id=project, shares=1)

    use("project")
    with to_be_purged():
        quota.QUOTAS.commit(ADMIN, quota.QUOTAS.reserve(ADMIN, shares=1))
        quota.QUOTAS.rollback(ADMIN, quota.QUOTAS.reserve(ADMIN, shares=1))
        quota.QUOTAS.reserve(ADMIN, expire=_LONG_AGO, shares=1)
        use("closed")
    db.reservation_expire(ADMIN)
    db.quota_destroy_all_by_project_and_user(ADMIN, "closed", "user")
    db.quota_destroy_all_by_project(ADMIN, "closed")


@scenario
def service_cleaned_up_by_manila_manage() -> None:
    values = {"binary": "manila-share", "topic": "share", "availability_zone": "zone"}
    db.service_create(ADMIN, {**values, "host": "up"})
    with to_be_purged():
        db.service_create(ADMIN, {**values, "host": "down", "created_at": _LONG_AGO})
    manage.ServiceCommands().cleanup()


@scenario
def messages_locks_and_driver_data_deleted() -> None:
    def make(key: str) -> tuple[Any, Any]:
        db.driver_private_data_update(ADMIN, "entity", {key: "x"})
        db.async_operation_data_update(ADMIN, "entity", {key: "x"})
        db.backend_info_update(ADMIN, key, "hash")
        message = {"project_id": "project", "message_level": "ERROR", "action_id": "1"}
        lock = {"resource_id": new_id(), "resource_type": "share", **_OWNER}
        lock |= {"resource_action": "delete", "lock_context": "user"}
        return db.message_create(ADMIN, message), db.resource_lock_create(ADMIN, lock)

    make("live")
    with to_be_purged():
        message, lock = make("old")
    db.driver_private_data_delete(ADMIN, "entity", "old")
    db.async_operation_data_delete(ADMIN, "entity", "old")
    db.backend_info_update(ADMIN, "old", delete_existing=True)
    db.message_destroy(ADMIN, message)
    db.resource_lock_delete(ADMIN, lock.id)
