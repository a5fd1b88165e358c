"""Columns that several migrations use. They must not follow later model changes."""

from typing import Any

import sqlalchemy as sa


def key() -> sa.Column[int]:
    return sa.Column("id", sa.Integer, primary_key=True)


def reference(name: str, target: str) -> sa.Column[int]:
    return sa.Column(
        name, sa.Integer, sa.ForeignKey(target), nullable=False, index=True
    )


def soft_deletion() -> list[sa.Column[Any]]:
    return [
        sa.Column("created_at", sa.DateTime),
        sa.Column("updated_at", sa.DateTime),
        sa.Column("deleted_at", sa.DateTime),
        sa.Column("deleted", sa.Integer),
    ]
