"""A column as the database describes it."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine.interfaces import ReflectedColumn


class Column:
    def __init__(self, reflected: ReflectedColumn) -> None:
        self.name = reflected["name"]
        self.type = reflected["type"]
        self.nullable = reflected["nullable"]
        #: How its values are compared, in words. The dialect fills this in.
        self.comparison = "a value of another kind"
        self._reflected = reflected

    @property
    def is_computed(self) -> bool:
        return "computed" in self._reflected

    @property
    def numbers_rows(self) -> bool:
        return self._reflected.get("autoincrement") is True

    @property
    def has_default(self) -> bool:
        generated = self.is_computed or "identity" in self._reflected
        return generated or self._reflected.get("default") is not None

    def for_statements(self) -> sa.Column[Any]:
        return sa.Column(
            self.name,
            self.type,
            nullable=self.nullable,
            server_default=sa.FetchedValue() if self.has_default else None,
            info={"reflected": self._reflected},
        )
