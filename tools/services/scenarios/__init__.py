"""Makes and deletes resources through a service's own code, as its callers do.

This runs in the service's virtualenv, which lacks our package. Each service has a
module with its scenarios, a ``read`` that reads the live resources back, and
``HELD``: for each table, how many deleted rows a live row rightly holds. The purge
and the trim have an age of 0, and ``read`` must give the same after each.
"""

import contextlib
import functools
import os
import uuid
from collections.abc import Callable, Iterator

import sqlalchemy as sa

SCENARIOS: list[Callable[[], None]] = []
#: Each row that was made inside ``to_be_purged`` or ``to_be_trimmed``, and which.
marked: dict[str, str] = {}


def scenario(function: Callable[[], None]) -> Callable[[], None]:
    SCENARIOS.append(function)
    return function


def to_be_purged() -> contextlib.AbstractContextManager[None]:
    """A purge must remove each row that is made in this block, and no other."""
    return _marking("purge")


def to_be_trimmed() -> contextlib.AbstractContextManager[None]:
    """A purge must leave each row that is made in this block, and a trim remove it."""
    return _marking("trim")


@contextlib.contextmanager
def _marking(command: str) -> Iterator[None]:
    before = rows()
    yield
    for row in rows() - before:
        marked.setdefault(row, command)


def rows() -> set[str]:
    """Name each row of the database by its table and its key."""
    engine, tables = _database()
    with engine.connect() as connection:
        return {
            " ".join(map(str, [table.name, *key]))
            for table in tables
            for key in connection.execute(sa.select(*_key(table)))
        }


def url() -> str:
    """Return the database's URL, for a service that does not use ``cfg.CONF``."""
    return os.environ["OS_DATABASE__CONNECTION"].replace("$$", "$")


def new_id() -> str:
    return str(uuid.uuid4())


def _key(table: sa.Table) -> list[sa.Column]:
    """Without a primary key, take the columns that a deletion leaves alone."""
    changed = "deleted", "deleted_at", "updated_at"
    return [*table.primary_key] or [c for c in table.c if c.name not in changed]


@functools.cache
def _database() -> tuple[sa.Engine, list[sa.Table]]:
    engine, schema = sa.create_engine(url()), sa.MetaData()
    schema.reflect(engine, only=lambda name, _: not name.startswith("shadow_"))
    return engine, list(schema.tables.values())
