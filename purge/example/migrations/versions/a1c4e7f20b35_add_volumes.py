"""Add volumes, their labels and quotas"""

import sqlalchemy as sa
from alembic import op

from purge.example.migrations import columns

revision = "a1c4e7f20b35"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "volumes",
        columns.key(),
        *columns.soft_deletion(),
        sa.Column("name", sa.String(255), nullable=False),
        sa.Column("size", sa.Integer, nullable=False),
    )
    op.create_table(
        "volume_labels",
        columns.key(),
        *columns.soft_deletion(),
        columns.reference("volume_id", "volumes.id"),
        sa.Column("label", sa.String(255), nullable=False),
    )
    op.create_table(
        "quotas",
        columns.key(),
        sa.Column("resource", sa.String(32), nullable=False),
        sa.Column("hard_limit", sa.Integer, nullable=False),
    )
