"""Fills a service's database as a service that never erred would have left it.

The services' own commands fail, or lose rows, on anything less. Here each row has
the state of all the rows that it refers to.
"""

import datetime
import uuid
from collections.abc import Collection

import sqlalchemy as sa

from purge.testing import rows
from purge.testing.values import Overrides

#: For each set of rows, the days since it was deleted. None is a live one.
AGES = (200, 200, 60, 60, 10, None, None)
_DAYS_LIVE = 100


def fill(
    engine: sa.Engine, overrides: Overrides, in_use: Collection[str] | None
) -> None:
    """Only the tables ``in_use``, if given, get deleted rows."""
    graph = rows.read_graph(engine, None)
    factory = rows.RowFactory(engine, overrides=overrides)
    now = datetime.datetime.now(datetime.timezone.utc).replace(
        tzinfo=None, microsecond=0
    )
    for age in AGES:
        family: dict[str, dict[str, object]] = {}
        date = now - datetime.timedelta(days=age or _DAYS_LIVE)
        for name in (name for group in graph.groups()[::-1] for name in group[::-1]):
            if age and in_use is not None and name not in in_use:
                continue
            table = graph.tables[name]
            deleted = bool(age) and graph.policies[name].can_expire
            dates = ["created_at", "updated_at", *(["deleted_at"] if deleted else [])]
            values: dict[str, object] = {c: date for c in dates if c in table.sql.c}
            if deleted and name == "volume_type_projects":
                # Cinder writes the id here, but on SQLite purges only a 1.
                values["deleted"] = 1
            for link in graph.links_from(name):
                if parent := family.get(link.parent):
                    keys = (parent[column] for column in link.parent_columns)
                    values.update(zip(link.columns, keys, strict=True))
            if name == "instances":
                # The factory would make up the same ones in every cell.
                values["uuid"] = str(uuid.uuid4())
            family[name] = factory.add(name, "expired" if deleted else "live", values)
