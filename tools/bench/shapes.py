"""The rows that make up one resource of each service, parents first.

Raise ``datasets.FORMAT`` after a change here, or the cached data will be used.
"""

import dataclasses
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


@dataclasses.dataclass(frozen=True)
class Shape:
    service: str
    rows: tuple[Rows, ...]
    #: The table that the live writer updates: the largest one that is flagged.
    written: str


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
    Rows("instance_id_mappings", 1, _of("uuid", "instance", lambda r: {})),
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
    Rows("snapshots", 1, _snapshot),
    Rows("snapshot_metadata", 1, _of("snapshot_id", "snapshot", _pair)),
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

SHAPES = {
    "nova": Shape("nova", _NOVA, "instance_system_metadata"),
    "cinder": Shape("cinder", _CINDER, "volume_glance_metadata"),
    "manila": Shape("manila", _MANILA, "share_metadata"),
    "glance": Shape("glance", _GLANCE, "image_properties"),
    "designate": Shape("designate", _DESIGNATE, "zones"),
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
