"""Makes up a schema, a profile and the arguments of a purge, from a seed."""

import contextlib
import dataclasses
import random
from unittest import mock

import sqlalchemy as sa

from purge.db.engine import fast_path
from purge.db.engine.precheck import BatchStatistics
from purge.profiles.definition import Join, KeepRule, Kind, LinkRule, Profile
from purge.schema import ordering

COLOURS = ["red", "green", "blue"]

_TABLE_NAMES = [
    *("volumes", "snapshots", "metadata", "hosts", "zones"),
    *("order", "select", "user", "group", "Mixed Case", "per-cent%", "naïve", "a:b"),
]
_COLUMN_NAMES = [
    *("parent_id", "owner_id", "host_id", "source", "target", "peer", "origin"),
    *("from", "references", "to", "Owner Id", "share%", "param_1", "count", "values"),
]
_KEYS = {
    "integer": [("id", sa.Integer)],
    "string": [("id", sa.String(36))],
    "not id": [("key", sa.String(12))],
    "composite": [("index", sa.Integer), ("name", sa.String(8))],
    "absent": [],
}
_FLAGS = {
    "boolean": lambda: sa.Column("deleted", sa.Boolean),
    "integer": lambda: sa.Column("deleted", sa.Integer),
    "string": lambda: sa.Column("deleted", sa.String(36)),
    "char": lambda: sa.Column(
        "deleted", sa.CHAR(32), nullable=False, server_default="0"
    ),
    "unreadable": lambda: sa.Column("deleted", sa.Float),
    "absent": None,
}


@dataclasses.dataclass
class Case:
    metadata: sa.MetaData
    #: None leaves the purge to derive one.
    profile: Profile | None
    rows_per_table: int
    #: The keywords of ``verify_purge``.
    arguments: dict
    #: Tables to which ``endanger`` gives a hazard. The first table has none.
    endangered: list = dataclasses.field(default_factory=list)

    def endanger(self, engine):
        """Make a delete from these tables empty the first, as no key would show."""
        quote = engine.dialect.identifier_preparer.quote
        damage = f"DELETE FROM {quote(next(iter(self.metadata.tables)))}"
        with engine.begin() as connection:
            for number, name in enumerate(map(quote, self.endangered)):
                connection.exec_driver_sql(
                    f"CREATE RULE tidy AS ON DELETE TO {name} DO ALSO {damage}"
                    if engine.name == "postgresql"
                    else f"CREATE TRIGGER tidy_{number} AFTER DELETE ON {name}"
                    f" FOR EACH ROW BEGIN {damage}; END",
                    execution_options={"no_parameters": False},
                    parameters={} if engine.name == "postgresql" else (),
                )

    def __str__(self):
        lines = [
            f"{table.name}: "
            + ", ".join(
                f"{c.name} {c.type}{' KEY' * c.primary_key}{'?' * c.nullable}"
                for c in table.c
            )
            for table in self.metadata.tables.values()
        ]
        lines += [
            f"foreign key {table.name}.{','.join(key.column_keys)}"
            f" -> {key.referred_table.name} {key.ondelete or ''}"
            for table in self.metadata.tables.values()
            for key in table.foreign_key_constraints
        ]
        if self.profile:
            lines += [
                f"{rule.kind.value} {rule}{' never flagged' * rule.never_flagged}"
                for rule in self.profile.links
            ]
            lines += [
                f"{name}: {getattr(self.profile, name)}"
                for name in ("tables", "whole", "on_request", "keep", "keep_rules")
            ]
        return "\n".join(
            [*lines, f"arguments: {self.arguments}", f"endangered: {self.endangered}"]
        )


@contextlib.contextmanager
def temper(seed):
    """For some seeds, make each batch optimistic. That may cost time, never a row."""
    with contextlib.ExitStack() as stack:
        if seed % 3 == 1:
            # By its range or by its keys, in turn.
            stack.enter_context(mock.patch.object(fast_path, "_CROWDED", seed % 2 * 2))
            stack.enter_context(
                mock.patch.object(BatchStatistics, "is_optimistic", True)
            )
        yield


def random_case(seed):
    rng = random.Random(seed)
    metadata = sa.MetaData()
    names = rng.sample(_TABLE_NAMES, rng.randint(1, 6))
    # Something must be able to expire, or the purge rightly refuses to run.
    tables = [_table(rng, metadata, name, name == names[0]) for name in names]
    rules = []
    for number in range(rng.randint(len(tables) - 1, 2 * len(tables))):
        rules += _link(rng, tables, number, rules)
    profile = _profile(rng, tables, rules) if rng.random() < 0.88 else None
    arguments = _arguments(rng, tables, profile)
    case = Case(metadata, profile, rng.choice([6, 12, 24]), arguments)
    _add_oddities(rng, case, tables)
    return case


def _add_oddities(rng, case, tables):
    """Add the features that have made a purge lose rows."""
    if case.profile is None:
        for table in tables:
            if "deleted" not in table.c and rng.random() < 0.3:
                table.append_column(sa.Column("is_deleted", sa.Boolean))
    elif rng.random() < 0.3:
        # No part is at either end, since a part may go with its owner meanwhile.
        parts = {rule.child for rule in case.profile.links if rule.kind is Kind.PART}
        free = [table.name for table in tables if table.name not in parts]
        if free:
            join = Join(rng.choice(free), ("colour", "colour"), live=True)
            rule = KeepRule(rng.choice(free), (join,), "by chance", "wait")
            case.profile = dataclasses.replace(case.profile, keep_rules=(rule,))
    is_narrowed = {"tables", "where"} & case.arguments.keys()
    if not is_narrowed and rng.random() < 0.25:
        case.endangered = [table.name for table in tables[1:] if rng.random() < 0.4]


def _table(rng, metadata, name, must_expire):
    key = _KEYS[rng.choices(list(_KEYS), [4, 3, 1, 2, 2])[0]]
    columns = [
        sa.Column(column, type_, primary_key=True, autoincrement=False)
        for column, type_ in key
    ]
    if rng.random() < 0.3:
        nullable = rng.random() < 0.5
        columns.append(sa.Column("uuid", sa.String(36), unique=True, nullable=nullable))
    weights = [3, 3, 3, 1, 0, 0] if must_expire else [6, 6, 6, 2, 1, 7]
    flag = _FLAGS[rng.choices(list(_FLAGS), weights)[0]]
    if flag:
        columns.append(flag())
        if must_expire or rng.random() < 0.93:
            date = sa.DateTime(timezone=rng.random() < 0.15)
            columns.append(sa.Column("deleted_at", date))
    colour = sa.Enum(*COLOURS, native_enum=False, create_constraint=True)
    columns.append(sa.Column("colour", colour, nullable=False))
    columns.append(sa.Column("status", sa.String(10)))
    return sa.Table(name, metadata, *columns)


def _link(rng, tables, number, rules):
    """Add a reference between two tables; return its rule, if it needs one."""
    parent, child = sorted(rng.choices(range(len(tables)), k=2))
    if parent == child and len(tables) > 1 and rng.random() < 0.5:
        parent, child = sorted(rng.sample(range(len(tables)), 2))
    if rng.random() < 0.15:
        parent, child = child, parent
    closes_a_cycle = child <= parent
    parent, child = tables[parent], tables[child]
    targets = [list(parent.primary_key)] * 2 + [[c] for c in parent.c if c.unique]
    targets = [target for target in targets if target]
    if not targets:
        return []
    target = rng.choice(targets)

    kind = rng.choices(list(Kind), [4, 5, 2 if child is parent else 1])[0]
    # With two such links on a table, "nearest ancestor" would not name one row.
    if kind is Kind.REPARENT and any(
        rule.kind is kind and rule.child == rule.parent == child.name == parent.name
        for rule in rules
    ):
        kind = Kind.HOLDS
    nullable = kind is Kind.REPARENT or rng.random() < (0.85 if closes_a_cycle else 0.5)
    stem = rng.choice([name for name in _COLUMN_NAMES if name not in child.c])
    names = (stem, f"{stem}_2")[: len(target)]
    for name, column in zip(names, target, strict=True):
        child.append_column(sa.Column(name, column.type, nullable=nullable))

    columns = [child.c[name] for name in names]
    if kind is not Kind.REPARENT and rng.random() < 0.1:
        if nullable or child.primary_key or closes_a_cycle:
            child.append_constraint(sa.UniqueConstraint(*columns))
        else:
            child.append_constraint(sa.PrimaryKeyConstraint(*columns))
            columns[0].autoincrement = False
    elif rng.random() < 0.6:
        sa.Index(f"index_{number}", *columns)

    declared_only = rng.random() < 0.2
    if not declared_only:
        action = rng.choice([None, None, "CASCADE", "SET NULL" if nullable else None])
        child.append_constraint(
            sa.ForeignKeyConstraint(names, target, f"key_{number}", ondelete=action)
        )
    if kind is Kind.HOLDS and not declared_only:
        return []
    never_flagged = kind is Kind.PART and rng.random() < 0.3
    theirs = tuple(column.name for column in target)
    return [LinkRule(child.name, names, parent.name, theirs, kind, never_flagged)]


def _profile(rng, tables, rules):
    listed = [tables[0].name, *(t.name for t in tables[1:] if rng.random() < 0.9)]
    rng.shuffle(listed)
    if rng.random() < 0.05:
        # A reference that several rows answer to.
        child, parent = rng.choices(tables, k=2)
        ends = child.name, ("status",), parent.name, ("status",)
        rules = [*rules, LinkRule(*ends, Kind.HOLDS)]
    downward = [(it.parent, it.child) for it in rules if it.kind is Kind.PART]
    on_cycles = {
        owner
        for owner, part in downward
        if owner in ordering.reachable([part], downward)
    }
    return Profile(
        name="random",
        tables=(*listed, "since_dropped"),
        links=tuple(rules),
        whole=tuple(
            name
            for name in listed
            if on_cycles.isdisjoint(ordering.reachable([name], downward))
            and rng.random() < 0.3
        ),
        on_request={name: "by chance" for name in listed if rng.random() < 0.08},
        keep={name: {"status": ("pending",)} for name in listed if rng.random() < 0.15},
    )


def _arguments(rng, tables, profile):
    arguments = {}
    expiring = [
        table.name
        for table in tables
        if "deleted_at" in table.c
        and not isinstance(table.c.deleted.type, sa.Float)
        and (profile is None or table.name in profile.tables)
    ]
    if rng.random() < 0.2:
        arguments["tables"] = rng.sample(expiring, rng.randint(1, len(expiring)))
    usual = [name for name in expiring if not profile or name not in profile.on_request]
    if rng.random() < 0.15 and (usual or arguments):
        colours = rng.choice([COLOURS[0], COLOURS[1:]])
        arguments["where"] = {"colour": colours}
    if rng.random() < 0.25:
        arguments["max_rows"] = rng.choice([1, 2, 5, 5, 10, 10])
    if rng.random() < 0.5:
        arguments["batch_size"] = rng.choice([1, 2, 3, 7])
    if rng.random() < 0.3:
        least = arguments.get("batch_size", 1)
        arguments["max_transaction_rows"] = least + rng.choice([0, 1, 4, 20])
    if rng.random() < 0.25:
        arguments["workers"] = rng.choice([1, 2, 3])
    return arguments
