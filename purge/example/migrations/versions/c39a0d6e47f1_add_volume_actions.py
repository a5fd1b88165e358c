"""Add the log of actions on a volume"""

import sqlalchemy as sa
from alembic import op

from purge.example.migrations import columns

revision = "c39a0d6e47f1"
down_revision = "b82d5f91c6e4"


def upgrade() -> None:
    op.create_table(
        "volume_actions",
        columns.key(),
        *columns.soft_deletion(),
        columns.reference("volume_id", "volumes.id"),
        sa.Column("action", sa.String(32), nullable=False),
    )
    op.create_table(
        "volume_action_events",
        columns.key(),
        columns.reference("action_id", "volume_actions.id"),
        sa.Column("event", sa.String(32), nullable=False),
    )
