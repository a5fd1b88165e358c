"""The example service's tables, as its latest migration leaves them."""

import sqlalchemy as sa
from oslo_db.sqlalchemy import models
from sqlalchemy import orm


class Base(orm.DeclarativeBase, models.ModelBase):  # type: ignore[misc]
    id = sa.Column(sa.Integer, primary_key=True)


class SoftDeleted(Base, models.TimestampMixin, models.SoftDeleteMixin):  # type: ignore[misc]
    __abstract__ = True


def _reference(target: str, *, nullable: bool = False) -> sa.Column[int]:
    return sa.Column(sa.Integer, sa.ForeignKey(target), nullable=nullable, index=True)


class Volume(SoftDeleted):
    __tablename__ = "volumes"

    name = sa.Column(sa.String(255), nullable=False)
    size = sa.Column(sa.Integer, nullable=False)
    #: The volume that this one was cloned from.
    source_volume_id = _reference("volumes.id", nullable=True)


class VolumeLabel(SoftDeleted):
    """Flagged together with its volume."""

    __tablename__ = "volume_labels"

    volume_id = _reference("volumes.id")
    label = sa.Column(sa.String(255), nullable=False)


class Snapshot(SoftDeleted):
    """Has a life of its own, and needs its volume's row for all of it."""

    __tablename__ = "snapshots"

    volume_id = _reference("volumes.id")
    name = sa.Column(sa.String(255), nullable=False)


class VolumeAction(SoftDeleted):
    """Has a flag that the service's older releases never set."""

    __tablename__ = "volume_actions"

    volume_id = _reference("volumes.id")
    action = sa.Column(sa.String(32), nullable=False)


class VolumeActionEvent(Base):
    """Has no flag."""

    __tablename__ = "volume_action_events"

    action_id = _reference("volume_actions.id")
    event = sa.Column(sa.String(32), nullable=False)


class Quota(Base):
    """Is deleted at once, never soft-deleted."""

    __tablename__ = "quotas"

    resource = sa.Column(sa.String(32), nullable=False)
    hard_limit = sa.Column(sa.Integer, nullable=False)
