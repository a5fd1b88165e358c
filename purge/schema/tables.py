"""What the database says of itself, before any profile is applied."""

import dataclasses
import functools

import sqlalchemy as sa

from purge.schema import flags

Columns = tuple[str, ...]

SHADOW_PREFIX = "shadow_"


@dataclasses.dataclass(frozen=True)
class ForeignKey:
    name: str | None
    columns: Columns
    parent: str
    parent_columns: Columns
    #: "CASCADE", "SET NULL" or "SET DEFAULT"; None where the delete is refused.
    on_delete: str | None = None


@dataclasses.dataclass(frozen=True)
class Index:
    """An index over plain columns and all rows. Other kinds are of no use to us."""

    #: None for the primary key.
    name: str | None
    columns: Columns
    unique: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    #: "schema.table" for a table of another schema that refers into ours.
    name: str
    #: The columns, with their types, nullability and server defaults.
    sql: sa.Table
    foreign_keys: tuple[ForeignKey, ...] = ()
    #: The primary key first, if there is one.
    indexes: tuple[Index, ...] = ()

    @functools.cached_property
    def flag(self) -> flags.Flag:
        return flags.flag_of(self.sql)

    @functools.cached_property
    def dated(self) -> bool:
        return flags.is_dated(self.sql)

    @property
    def can_expire(self) -> bool:
        return self.flag.readable and self.dated

    @functools.cached_property
    def key(self) -> Columns:
        """Columns that identify a row and can be walked in order; () if none do."""
        for index in self.indexes:
            if index.unique and all(
                _is_walkable(self.sql.c[name], primary=index.name is None)
                for name in index.columns
            ):
                return index.columns
        return ()

    def has_columns(self, columns: Columns) -> bool:
        return all(name in self.sql.c for name in columns)

    def is_unique(self, columns: Columns) -> bool:
        return any(i.unique and set(i.columns) <= set(columns) for i in self.indexes)

    def index_on(self, columns: Columns) -> Index | None:
        """Return an index that finds rows by these columns, if there is one."""
        for index in self.indexes:
            leading = set(index.columns[: len(columns)])
            if leading == set(columns) or (index.unique and leading < set(columns)):
                return index
        return None


Schema = dict[str, Table]


def _is_walkable(column: sa.Column[object], *, primary: bool) -> bool:
    # Floats do not survive the trip to the client and back, and MySQL sorts an
    # ENUM by position but compares it as text.
    inexact = isinstance(column.type, sa.Float | sa.Enum)
    return not inexact and (primary or not column.nullable)
