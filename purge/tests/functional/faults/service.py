"""The service on trial: its tables, its profile and its first rows.

It has each kind of link and flag that the real services have. A key is its table's
name and a number, so that the rows which a statement names can be told from it.
"""

import datetime
import itertools
from typing import NamedTuple

import sqlalchemy as sa

from purge.profiles import holds, part, reparent

AGE_IN_DAYS = 30
LONG_AGO = datetime.datetime(2001, 2, 3, 4, 5, 6)
#: Rows in a family that no transaction of a trial may hold.
GIANT = 3000


class Reference(NamedTuple):
    child: str
    column: str
    parent: str
    #: "bound" is a part that never goes without its owner.
    kind: str
    #: The foreign key's ON DELETE, or None if there is no foreign key.
    on_delete: str | None = "NO ACTION"


REFERENCES = [
    Reference("extras", "server_id", "servers", "bound"),
    Reference("actions", "server_id", "servers", "bound"),
    Reference("events", "action_id", "actions", "bound"),
    Reference("tags", "server_id", "servers", "bound", None),
    Reference("volumes", "server_id", "servers", "holds"),
    Reference("volumes", "source_id", "volumes", "holds"),
    Reference("labels", "volume_id", "volumes", "part", "CASCADE"),
    Reference("snapshots", "volume_id", "volumes", "holds", "CASCADE"),
    Reference("backups", "volume_id", "volumes", "holds", None),
    Reference("zones", "parent_id", "zones", "reparent"),
]

_BOOLEAN, _INTEGER = (sa.Boolean(), False, True), (sa.Integer(), 0, 7)
_STRING = (sa.String(36), "False", "True")
#: Each table, children first, with its flag's type, live value and set value.
FLAGS = {
    "zones": _STRING,
    "backups": _BOOLEAN,
    "snapshots": _STRING,
    "labels": _BOOLEAN,
    "volumes": _BOOLEAN,
    "tags": None,
    "events": None,
    "actions": _INTEGER,
    "extras": _INTEGER,
    "servers": _INTEGER,
}
#: As in Nova, an archive has nowhere to put these.
WITHOUT_SHADOW = {"tags"}

PURGE_TABLE_LIST = list(FLAGS)
EXEMPT_TABLES = {"shadow_*": "holds archived rows"}
WHOLE_TABLES = ["servers"]
LINKS = [
    {"holds": holds, "part": part, "reparent": reparent}[kind](*ends)
    if kind != "bound"
    else part(*ends, never_flagged=True)
    for child, column, parent, kind, _ in REFERENCES
    for ends in [(f"{child}.{column}", f"{parent}.id")]
]

METADATA = sa.MetaData()


def _define(name, *, shadow):
    columns = [
        sa.Column("id", sa.String(36), primary_key=True),
        sa.Column("note", sa.String(64)),
    ]
    if FLAGS[name]:
        columns += [sa.Column("deleted", FLAGS[name][0])]
        columns += [sa.Column("deleted_at", sa.DateTime)]
    for link in REFERENCES:
        if link.child == name:
            key = sa.ForeignKey(f"{link.parent}.id", ondelete=link.on_delete)
            keys = [key] if link.on_delete and not shadow else []
            columns += [sa.Column(link.column, sa.String(36), *keys, index=not shadow)]
    return sa.Table("shadow_" * shadow + name, METADATA, *columns)


TABLES = {name: _define(name, shadow=False) for name in reversed(FLAGS)}
SHADOWS = {n: _define(n, shadow=True) for n in FLAGS if n not in WITHOUT_SHADOW}


def table_of(key):
    return key.partition("-")[0]


def flags(table, state):
    """Return the columns that put a row of this table into a state."""
    if not FLAGS[table]:
        return {}
    _, live, flagged = FLAGS[table]
    if state == "revived":  # Services leave the old date.
        return {"deleted": live}
    now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None, microsecond=0)
    return {
        "deleted": live if state == "live" else flagged,
        "deleted_at": {"expired": LONG_AGO, "recent": now}.get(state),
    }


class Maker:
    """Makes rows, parents first, with keys that fall all over their tables."""

    def __init__(self, random):
        self._random = random
        self._numbers = itertools.count()

    def row(self, table, state, **references):
        key = f"{table}-{self._random.randrange(10**6):06d}{next(self._numbers):06d}"
        row = dict.fromkeys(TABLES[table].c.keys())
        return row | {"id": key, "note": f"é {key}"} | flags(table, state) | references

    def server(self, state, actions=1):
        server = self.row("servers", state)
        rows = [server]
        rows += [self.row(t, state, server_id=server["id"]) for t in ("extras", "tags")]
        for _ in range(actions):
            action = self.row("actions", "live", server_id=server["id"])
            rows += [action, self.row("events", "live", action_id=action["id"])]
        return rows

    def volume(self, state, **references):
        volume = self.row("volumes", state, **references)
        states = [state, "undated" if state == "expired" else state]
        return [
            volume,
            *(self.row("labels", s, volume_id=volume["id"]) for s in states),
        ]

    def backlog(self, size, *, zones, giants):
        """Yield free families, chains that need the survey, and rows that stay."""
        for _ in range(giants):
            yield from self.server("expired", GIANT // 2)
        for _ in range(size):
            yield from self.server(self._state(), self._random.randrange(3))
            yield from self.volume(self._state())
            yield from self._chain()
            parent = None
            for _ in range(2 if zones else 0):
                yield (zone := self.row("zones", self._state(), parent_id=parent))
                parent = zone["id"]

    def _chain(self):
        server = self.server("expired")
        volume = self.volume("expired", server_id=server[0]["id"])
        clone = self.volume(self._state(), source_id=volume[0]["id"])
        yield from (*server, *volume, *clone)
        table = self._random.choice(["snapshots", "backups"])
        yield self.row(table, self._state(), volume_id=clone[0]["id"])

    def _state(self):
        return self._random.choices(["expired", "live", "recent"], [10, 1, 1])[0]
