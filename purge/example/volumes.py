"""The example service's DB API: deleting a volume, undoing that, and its history."""

from typing import Any

from oslo_db.sqlalchemy import enginefacade

from purge.db import api
from purge.example import models, profile

#: To be configured with the service's [database] options.
context_manager = enginefacade.transaction_context()


def volume_destroy(context: Any, volume_id: int) -> None:
    """Record the deletion, and flag the volume with its labels and actions."""
    with context_manager.writer.using(context) as session:
        session.add(models.VolumeAction(volume_id=volume_id, action="delete"))
        api.soft_delete(context, models.Volume, volume_id, profile=profile)


def volume_undelete(context: Any, volume_id: int) -> None:
    with context_manager.writer.using(context) as session:
        api.undelete(context, models.Volume, volume_id, profile=profile)
        session.add(models.VolumeAction(volume_id=volume_id, action="undelete"))


def volume_actions_get(context: Any, volume_id: int) -> list[models.VolumeAction]:
    """Return a volume's history, whether or not its deletion flagged it."""
    with context_manager.reader.using(context):
        return api.read_parts(
            context, models.Volume, volume_id, part=models.VolumeAction, profile=profile
        )
