"""Record which volume a clone came from"""

import sqlalchemy as sa
from alembic import op

revision = "d47b3c85a9d2"
down_revision = "c39a0d6e47f1"


def upgrade() -> None:
    with op.batch_alter_table("volumes") as volumes:
        volumes.add_column(sa.Column("source_volume_id", sa.Integer))
        volumes.create_index("ix_volumes_source_volume_id", ["source_volume_id"])
        volumes.create_foreign_key(
            "fk_volumes_source_volume_id", "volumes", ["source_volume_id"], ["id"]
        )
