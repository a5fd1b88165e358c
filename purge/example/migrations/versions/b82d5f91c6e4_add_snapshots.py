"""Add snapshots"""

import sqlalchemy as sa
from alembic import op

from purge.example.migrations import columns

revision = "b82d5f91c6e4"
down_revision = "a1c4e7f20b35"


def upgrade() -> None:
    op.create_table(
        "snapshots",
        columns.key(),
        *columns.soft_deletion(),
        columns.reference("volume_id", "volumes.id"),
        sa.Column("name", sa.String(255), nullable=False),
    )
