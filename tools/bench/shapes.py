"""The rows that make up one resource of each service, parents first.

Raise ``datasets.FORMAT`` after a change here, or the cached data will be used.
"""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from tools.bench.numbering import Expression, Numbered

concat = sa.func.concat

#: Narrows the deleted resources, by their number.
Rule = Callable[[Expression], Expression]


def _all(resource: Expression) -> Expression:
    return sa.true()


def _none(resource: Expression) -> Expression:
    return sa.false()


def _few(resource: Expression) -> Expression:
    return resource % 10 == 1


@dataclasses.dataclass(frozen=True)
class Rows:
    table: str
    each: int
    #: Values besides the dates, the flag and an integer ``id``.
    values: Callable[[Numbered], dict[str, Any]]
    #: Of which deleted resources these rows are flagged, and of which they must go.
    flagged: Rule = _all
    goes: Rule = _all
    #: For rows that are never flagged: their column, and the one that it refers to.
    owner: tuple[str, str] | None = None
    #: Whether they come back when a row of the shape's first table is restored.
    in_family: bool = True
    #: In a table with no ``created_at``, the column that has the resource's number.
    numbered_by: str | None = None


def _touch(second: int) -> dict[str, Any]:
    return {"updated_at": datetime.datetime.fromtimestamp(second)}


@dataclasses.dataclass(frozen=True)
class Shape:
    service: str
    rows: tuple[Rows, ...]
    #: The table that the live writer updates: the largest one that is flagged.
    written: str
    #: What the writer sets, given a number that is new each time.
    change: Callable[[int], dict[str, Any]] = _touch
    #: The bare DELETE, where ``deleted_at`` and owners do not say what goes.
    bare_deletes: tuple[str, ...] = ()


def _owned(r: Numbered) -> dict[str, Any]:
    return {
        "user_id": r.hex("user", r.resource % 500),
        "project_id": r.hex("project", r.resource % 101),
        "display_name": concat("resource-", r.resource),
    }


def _pair(r: Numbered, key: str = "key") -> dict[str, Any]:
    return {key: concat("property_", r.place), "value": concat("value-", r.row)}


def _of(column: str, kind: str, more: Callable[[Numbered], Any]) -> Any:
    """Return the values of rows that refer to their resource's one ``kind``."""
    return lambda r: {column: r.uuid(kind, r.resource), **more(r)}


def _host(r: Numbered) -> Expression:
    return concat("host-", r.resource % 51)


def _of_instance(more: Callable[[Numbered], Any]) -> Any:
    return _of("instance_uuid", "instance", more)


_NOVA = (
    Rows(
        "instances",
        1,
        _of("uuid", "instance", lambda r: {**_owned(r), "host": _host(r)}),
    ),
    Rows("instance_extra", 1, _of_instance(lambda r: {"flavor": "f" * 1500})),
    Rows("instance_info_caches", 1, _of_instance(lambda r: {"network_info": "[]"})),
    Rows(
        "block_device_mapping",
        1,
        _of_instance(lambda r: {"uuid": r.uuid("device", r.row), "device_name": "vda"}),
    ),
    Rows(
        "virtual_interfaces",
        1,
        _of_instance(
            lambda r: {"uuid": r.uuid("port", r.row), "address": r.hex("mac", r.row)}
        ),
    ),
    Rows(
        "instance_id_mappings",
        1,
        _of("uuid", "instance", lambda r: {}),
        in_family=False,
    ),
    Rows("instance_system_metadata", 10, _of_instance(_pair)),
    Rows("instance_metadata", 2, _of_instance(_pair)),
    Rows(
        "instance_actions",
        3,
        _of_instance(lambda r: {"action": "stop", "request_id": r.uuid("req", r.row)}),
        flagged=_none,
        owner=("instance_uuid", "instances.uuid"),
    ),
    Rows(
        "instance_actions_events",
        6,
        lambda r: {"action_id": r.share(2) + 1, "event": "stop", "result": "Success"},
        flagged=_none,
        owner=("action_id", "instance_actions.id"),
    ),
)


def _volume(r: Numbered) -> dict[str, Any]:
    return {
        **_owned(r),
        "id": r.uuid("volume", r.row),
        "host": _host(r),
        "volume_type_id": r.uuid("type", -1),
    }


def _snapshot(r: Numbered) -> dict[str, Any]:
    return {
        **_owned(r),
        "id": r.uuid("snapshot", r.row),
        "volume_id": r.uuid("volume", r.row),
        "volume_type_id": r.uuid("type", -1),
    }


def _backup(r: Numbered) -> dict[str, Any]:
    return {
        **_owned(r),
        "id": r.uuid("backup", r.row),
        "volume_id": r.uuid("volume", 0),
        "parent_id": sa.case((r.row > 0, r.uuid("backup", r.row - 1))),
    }


_CINDER = (
    Rows("volumes", 1, _volume),
    Rows(
        "volume_attachment",
        1,
        _of("volume_id", "volume", lambda r: {"id": r.uuid("attachment", r.row)}),
    ),
    Rows("volume_admin_metadata", 1, _of("volume_id", "volume", _pair)),
    Rows("volume_metadata", 2, _of("volume_id", "volume", _pair)),
    Rows("volume_glance_metadata", 6, _of("volume_id", "volume", _pair)),
    Rows("snapshots", 1, _snapshot, in_family=False),
    Rows(
        "snapshot_metadata", 1, _of("snapshot_id", "snapshot", _pair), in_family=False
    ),
)

_MANILA = (
    Rows("shares", 1, _of("id", "share", _owned)),
    Rows(
        "share_instances",
        1,
        _of(
            "share_id",
            "share",
            lambda r: {"id": r.uuid("replica", r.row), "cast_rules_to_readonly": False},
        ),
    ),
    Rows("share_metadata", 2, _of("share_id", "share", _pair)),
    Rows(
        "share_instance_export_locations",
        2,
        _of(
            "share_instance_id",
            "replica",
            lambda r: {"uuid": r.uuid("export", r.row), "path": concat("/s/", r.row)},
        ),
    ),
    Rows(
        "share_instance_export_locations_metadata",
        2,
        lambda r: {"export_location_id": r.row + 1, **_pair(r)},
    ),
    Rows(
        "share_access_map",
        2,
        _of("share_id", "share", lambda r: {"id": r.uuid("rule", r.row)}),
    ),
    Rows(
        "share_instance_access_map",
        2,
        _of(
            "share_instance_id",
            "replica",
            lambda r: {"id": r.uuid("map", r.row), "access_id": r.uuid("rule", r.row)},
        ),
    ),
)

_IMAGE = {"status": "active", "min_disk": 0, "min_ram": 0}

_GLANCE = (
    Rows("images", 1, _of("id", "image", lambda r: _IMAGE), goes=_none),
    Rows(
        "image_locations",
        1,
        _of("image_id", "image", lambda r: {"value": concat("file:///", r.row)}),
    ),
    Rows("image_tags", 1, _of("image_id", "image", lambda r: {"value": "tag"})),
    Rows("image_properties", 10, _of("image_id", "image", lambda r: _pair(r, "name"))),
)


def _in_zone(r: Numbered, kind: str) -> dict[str, Any]:
    return {
        "id": r.hex(kind, r.row),
        "version": 1,
        "tenant_id": r.hex("project", r.resource % 101),
    }


def _zone(r: Numbered) -> dict[str, Any]:
    name = concat("zone-", r.row, ".example.")
    return {
        **_in_zone(r, "zone"),
        **dict.fromkeys(["ttl", "refresh", "retry", "expire", "minimum"], 3600),
        "name": name,
        "reverse_name": sa.func.reverse(name),
        "email": "hostmaster@example.org",
        "type": "PRIMARY",
        "pool_id": r.hex("pool", 0),
        "shard": r.row % 4096,
    }


def _record_set(r: Numbered) -> dict[str, Any]:
    name = concat("host-", r.place, ".zone-", r.resource, ".example.")
    return {
        **_in_zone(r, "set"),
        "zone_id": r.hex("zone", r.resource),
        "name": name,
        "reverse_name": sa.func.reverse(name),
        "type": "A",
    }


def _record(r: Numbered) -> dict[str, Any]:
    return {
        **_in_zone(r, "record"),
        "zone_id": r.hex("zone", r.resource),
        "recordset_id": r.hex("set", r.row),
        "hash": r.hex("hash", r.row),
        "data": "192.0.2.1",
    }


_DESIGNATE = (
    Rows("zones", 1, _zone),
    Rows("recordsets", 10, _record_set, _none, owner=("zone_id", "zones.id")),
    Rows("records", 10, _record, _none, owner=("zone_id", "zones.id")),
)


def _stack(r: Numbered) -> dict[str, Any]:
    return {
        "id": r.uuid("stack", r.row),
        "name": concat("stack-", r.row),
        "tenant": r.hex("project", r.resource % 101),
        "raw_template_id": r.row + 1,
        "user_creds_id": r.row + 1,
        "disable_rollback": True,
    }


def _event(r: Numbered) -> dict[str, Any]:
    # Four events tell of the beginning and end of a resource's creation and deletion.
    return {
        "uuid": r.uuid("event", r.row),
        "stack_id": r.uuid("stack", r.resource),
        "resource_name": concat("server-", r.share(4)),
        "resource_type": "OS::Nova::Server",
        "resource_status_reason": "state changed",
        "rsrc_prop_data_id": r.share(4) + 1,
    }


def _json(size: int) -> str:
    return f'{{"text": "{"t" * size}"}}'


def _unreferred(table: str, referrer: str, column: str) -> str:
    return (
        f"DELETE FROM {table} WHERE NOT EXISTS"
        f" (SELECT 1 FROM {referrer} WHERE {referrer}.{column} = {table}.id)"
    )


_HEAT = Shape(
    "heat",
    (
        Rows("raw_template_files", 1, lambda r: {"files": _json(500)}),
        Rows(
            "raw_template",
            1,
            lambda r: {"template": _json(2000), "files_id": r.row + 1},
        ),
        Rows("user_creds", 1, lambda r: {"trust_id": r.hex("trust", r.row)}),
        Rows("stack", 1, _stack),
        Rows("resource_properties_data", 10, lambda r: {"data": _json(200)}),
        Rows("event", 40, _event),
    ),
    "stack",
    bare_deletes=(
        "DELETE event FROM event JOIN stack ON stack.id = event.stack_id"
        " WHERE stack.deleted_at <= %(cutoff)s",
        "DELETE FROM stack WHERE deleted_at <= %(cutoff)s",
        _unreferred("resource_properties_data", "event", "rsrc_prop_data_id"),
        _unreferred("user_creds", "stack", "user_creds_id"),
        _unreferred("raw_template", "stack", "raw_template_id"),
        _unreferred("raw_template_files", "raw_template", "files_id"),
    ),
)


def _lapses(resource: Expression) -> Expression:
    """Of the three trusts in four that go, one has expired, and is not deleted."""
    return resource % 4 == 2


def _trust(r: Numbered) -> dict[str, Any]:
    expiry = sa.case((_lapses(r.resource), r.date(days=1)))
    microseconds = sa.func.timestampdiff(sa.text("MICROSECOND"), "1970-01-01", expiry)
    return {
        "id": r.hex("trust", r.row),
        "trustor_user_id": r.hex("user", r.resource % 500),
        "trustee_user_id": r.hex("service", r.resource % 3),
        "project_id": r.hex("project", r.resource % 101),
        "impersonation": True,
        "expires_at": expiry,
        "expires_at_int": microseconds,
        "extra": "{}",
        "redelegation_count": r.resource,
    }


def _trust_role(r: Numbered) -> dict[str, Any]:
    return {
        "trust_id": r.hex("trust", r.resource),
        "role_id": sa.func.lpad(r.resource, 32, "0"),
    }


_ENDED = "deleted_at <= %(cutoff)s OR expires_at <= %(cutoff)s"

_KEYSTONE = Shape(
    "keystone",
    (
        Rows(
            "trust", 1, _trust, lambda n: ~_lapses(n), numbered_by="redelegation_count"
        ),
        Rows("trust_role", 1, _trust_role, numbered_by="role_id"),
    ),
    "trust",
    change=lambda number: {"remaining_uses": number % 1_000_000 + 1},
    bare_deletes=(
        "DELETE trust_role FROM trust_role JOIN trust ON trust.id = trust_role.trust_id"
        f" WHERE {_ENDED}",
        f"DELETE FROM trust WHERE {_ENDED}",
    ),
)

SHAPES = {
    "nova": Shape("nova", _NOVA, "instance_system_metadata"),
    "cinder": Shape("cinder", _CINDER, "volume_glance_metadata"),
    "manila": Shape("manila", _MANILA, "share_metadata"),
    "glance": Shape("glance", _GLANCE, "image_properties"),
    "designate": Shape("designate", _DESIGNATE, "zones"),
    "heat": _HEAT,
    "keystone": _KEYSTONE,
    # Most deleted volumes have a live snapshot.
    "held": Shape(
        "cinder",
        (
            Rows("volumes", 1, _volume, goes=_few),
            Rows("snapshots", 1, _snapshot, flagged=_few, goes=_few),
        ),
        "volumes",
    ),
    # Each volume has a type of its own, and volumes.volume_type_id has no index.
    "no-index": Shape(
        "cinder",
        (
            Rows("volume_types", 1, lambda r: {"id": r.uuid("type", r.row)}),
            Rows(
                "volumes",
                1,
                lambda r: {**_volume(r), "volume_type_id": r.uuid("type", r.row)},
            ),
        ),
        "volumes",
    ),
    # Each backup is an increment of the one before.
    "chain": Shape("cinder", (Rows("backups", 1, _backup),), "backups"),
}
