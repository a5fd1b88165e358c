"""Creates the example service's schema, and fills it with a few years of use."""

import collections
import datetime
import pathlib
from typing import Any

import sqlalchemy as sa
from alembic import command, config
from oslo_utils import timeutils

from purge.example import models

ALEMBIC_INI = pathlib.Path(__file__).with_name("alembic.ini")

_VOLUMES = 600
#: Days since deletion, given to the volumes in turn. None is a live volume.
_AGES = (None, 2, 45, 90, None, 12, 200, 400, 60, 700)


def db_sync(engine: sa.Engine, revision: str = "head") -> None:
    """Run the migrations."""
    settings = config.Config(ALEMBIC_INI)
    with engine.begin() as connection:
        settings.attributes["connection"] = connection
        command.upgrade(settings, revision)


def add_sample_rows(engine: sa.Engine) -> None:
    """Fill the empty tables with the same volumes each time, dated from now."""
    now = timeutils.utcnow()
    rows: dict[str, list[dict[str, Any]]] = collections.defaultdict(list)

    def add(table: str, **values: Any) -> int:
        row = {"id": len(rows[table]) + 1, **values}
        if "age" in row:
            age = row.pop("age")
            row["deleted"] = 0 if age is None else row["id"]
            row["deleted_at"] = None if age is None else now - datetime.timedelta(age)
        rows[table].append(row)
        return len(rows[table])

    add("quotas", resource="volumes", hard_limit=1000)
    for number in range(1, _VOLUMES + 1):
        age = _AGES[number % len(_AGES)]
        volume = add(
            "volumes",
            age=age,
            name=f"volume-{number}",
            size=1 + number % 100,
            source_volume_id=number - 1 if number % 13 == 0 else None,
        )
        for label in "bootable", "encrypted":
            add("volume_labels", age=age, volume_id=volume, label=label)
        for name in ["create"] if age is None else ["create", "delete"]:
            action = add("volume_actions", age=None, volume_id=volume, action=name)
            for event in "scheduled", "finished":
                add("volume_action_events", action_id=action, event=event)
        if number % 3 == 0:
            # Some snapshots outlive their volume, and so hold it.
            snapshot_age = None if number % 7 == 0 else age
            add("snapshots", age=snapshot_age, volume_id=volume, name=f"of-{number}")
        if number % 59 == 0:
            # As if someone had flagged it by hand, without a date.
            rows["volumes"][-1]["deleted_at"] = None

    with engine.begin() as connection:
        for table in models.Base.metadata.sorted_tables:
            connection.execute(table.insert(), rows[table.name])
