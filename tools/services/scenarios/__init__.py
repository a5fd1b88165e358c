"""Makes and deletes resources through a service's own code, as its callers do.

This runs in the service's virtualenv, which lacks our package. Each service has a
module with its scenarios, a ``read`` that reads the live resources back, and
``HELD``: for each table, how many deleted rows a live row rightly holds.
"""

import contextlib
import functools
import uuid
from collections.abc import Callable, Iterator

import sqlalchemy as sa
from oslo_config import cfg

from tools.services.catalog import SERVICES

SCENARIOS: list[Callable[[], None]] = []
#: The rows that were made inside ``to_be_purged``.
marked: set[str] = set()


def scenario(function: Callable[[], None]) -> Callable[[], None]:
    SCENARIOS.append(function)
    return function


@contextlib.contextmanager
def to_be_purged() -> Iterator[None]:
    """A purge must remove each row that is made in this block, and no other."""
    before = rows()
    yield
    marked.update(rows() - before)


def rows() -> set[str]:
    """Name each row of the database by its table and its key."""
    engine, tables = _database()
    with engine.connect() as connection:
        return {
            " ".join(map(str, [table.name, *key]))
            for table in tables
            for key in connection.execute(sa.select(*_key(table)))
        }


def new_id() -> str:
    return str(uuid.uuid4())


def _key(table: sa.Table) -> list[sa.Column]:
    """Without a primary key, take the columns that a deletion leaves alone."""
    changed = "deleted", "deleted_at", "updated_at"
    return [*table.primary_key] or [c for c in table.c if c.name not in changed]


@functools.cache
def _database() -> tuple[sa.Engine, list[sa.Table]]:
    options = cfg.CONF[SERVICES[cfg.CONF.project].section]
    engine, schema = sa.create_engine(options.connection), sa.MetaData()
    schema.reflect(engine, only=lambda name, _: not name.startswith("shadow_"))
    return engine, list(schema.tables.values())
