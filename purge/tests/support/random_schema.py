"""Makes up a schema, a profile and the arguments of a purge, from a seed."""

import contextlib
import dataclasses
import datetime
import random
from unittest import mock

import sqlalchemy as sa

from purge.db.engine import dry_run, fast_path
from purge.db.engine.precheck import BatchStatistics
from purge.db.sql import scan
from purge.profiles import expires, history, holds, part, shared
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
    #: The table with history, if one can be trimmed.
    trimmed: str | None = None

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
                for name in vars(self.profile).keys() - {"name", "links"}
            ]
        return "\n".join(
            [*lines, f"arguments: {self.arguments}", f"endangered: {self.endangered}"]
        )


@contextlib.contextmanager
def temper(seed):
    """For some seeds, force the engine's choices. That may cost time, never a row."""
    with contextlib.ExitStack() as stack:
        if seed % 5 < 2:
            # A dry run then collects some of the tables that it would have counted.
            stack.enter_context(mock.patch.object(dry_run, "_WORTH_COUNTING", 0.3))
        if seed % 7 < 3:
            stack.enter_context(mock.patch.object(scan, "WIDEST", 5))
        if seed % 11 < 8:
            # A dry run under a limit then stops short of the end of these small tables.
            stack.enter_context(
                mock.patch.object(dry_run, "_FIRST_WIDTH_UNDER_A_LIMIT", 3)
            )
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
    for add in _add_expiry_rules, _add_history, _add_shared_tables:
        if case.profile and rng.random() < 0.3:
            add(rng, case, tables)
    for add in _add_polymorphic_links, _add_keep_rules, _count_dates_in_numbers:
        if case.profile and rng.random() < 0.35:
            add(rng, case, tables)
    return case


def _declare(case, **more):
    fields = {
        name: (*getattr(case.profile, name), *added) for name, added in more.items()
    }
    case.profile = dataclasses.replace(case.profile, **fields)


def _add_expiry_rules(rng, case, tables):
    named = [tables[0].name, *case.arguments.get("tables", ())]
    for table in rng.sample(tables, rng.randint(1, len(tables))):
        for name in "ended", "changed", "left":
            table.append_column(sa.Column(name, sa.DateTime))
        table.append_column(sa.Column("is_gone", rng.choice([sa.Boolean, sa.Integer])))
        table.append_column(sa.Column("phase", sa.String(10)))
        name, year_one = table.name, datetime.datetime.min
        rules = [
            expires(f"{name}.ended", live_date=rng.choice([None, year_one])),
            expires(f"{name}.left", flag="is_gone"),
            expires(f"{name}.changed", where={"phase": ["done", "failed"]}),
            expires(
                f"{name}.left,changed", where={"phase": ["over"], "status": [None]}
            ),
        ]
        chosen = rng.sample(rules, rng.choice([1, 1, 2]))
        if name not in named and "where" not in case.arguments and rng.random() < 0.3:
            chosen = [expires(f"{name}.ended", only_with_owner=True)]
        _declare(case, expiry_rules=chosen)


def _add_history(rng, case, tables):
    table = rng.choice([table for table in tables if table.name in case.profile.tables])
    table.append_column(sa.Column("logged", sa.DateTime))
    table.append_column(sa.Column("outcome", sa.String(10)))
    # A part may be deleted with its owner meanwhile, and leave another newest.
    is_part = any(
        rule.kind is Kind.PART and rule.child == table.name
        for rule in case.profile.links
    )
    rule = history(
        f"{table.name}.logged",
        where=rng.choice([None, {"outcome": ["done"]}]),
        keep_newest_of=None if is_part else rng.choice([None, "colour", "colour"]),
    )
    _declare(case, history_rules=[rule])
    if table.name not in case.endangered:
        case.trimmed = table.name


def _add_shared_tables(rng, case, tables):
    """Add one or two, of which the second is shared by the first too."""
    referrers = list(tables)
    for name in ["templates", "files"][: rng.randint(1, 2)]:
        key = sa.Column("id", sa.Integer, primary_key=True, autoincrement=False)
        table = sa.Table(name, case.metadata, key)
        children = [referrers[-1], *rng.choices(referrers, k=rng.randint(0, 2))]
        for number, child in enumerate(children):
            keys = [sa.ForeignKey(key)] if rng.random() < 0.8 else []
            column = sa.Column(f"{name}_{number}", sa.Integer, *keys, index=True)
            child.append_column(column)
            kind = holds if number and rng.random() < 0.2 else shared
            _declare(case, links=[kind(f"{child.name}.{column.name}", f"{name}.id")])
        _declare(case, tables=[name])
        referrers.append(table)


def _add_polymorphic_links(rng, case, tables):
    """Let one column refer to one table or another, as its row's colour says."""
    numbered = [
        table
        for table in tables
        if table.primary_key.columns.keys() == ["id"]
        and isinstance(table.c.id.type, sa.Integer)
    ]
    # Under a tiny limit, each row of one more table would take a run of its own.
    if not numbered or case.arguments.get("max_rows") in (1, 2):
        return
    child = sa.Table(
        "comments",
        case.metadata,
        *([_number("id")] if rng.random() < 0.8 else []),
        *(_mark() if rng.random() < 0.6 else []),
        sa.Column("colour", tables[0].c.colour.type.copy(), nullable=False),
        sa.Column("subject_id", sa.Integer, index=True),
    )
    _declare(case, tables=[child.name])
    for colour in rng.sample(COLOURS, 2):
        ends = "comments.subject_id", f"{rng.choice(numbered).name}.id"
        # Without it, links to two tables only hold.
        where = {"colour": [colour]} if rng.random() < 0.9 else None
        links = [
            holds(*ends, where=where),
            part(*ends, where=where),
            part(*ends, where=where, never_flagged=True),
        ]
        _declare(case, links=rng.choices(links, [1, 2, 2]))


def _number(name):
    return sa.Column(name, sa.Integer, primary_key=True, autoincrement=False)


def _mark():
    return sa.Column("deleted", sa.Integer), sa.Column("deleted_at", sa.DateTime)


def _add_keep_rules(rng, case, tables):
    """Keep some owners, whose parts must then stay."""
    owners = [rule.parent for rule in case.profile.links if rule.kind is Kind.PART]
    # A row limit takes many runs, and KEEP_ROWS is tried under it.
    if not owners or "max_rows" in case.arguments:
        return
    name = rng.choice(owners)
    rule = KeepRule(name, (), "by chance", "wait", where={"colour": COLOURS[:1]})
    parts = {rule.child for rule in case.profile.links if rule.kind is Kind.PART}
    if rng.random() < 0.4 and tables[0].name not in parts:
        join = Join(tables[0].name, ("colour", "colour"), live=True)
        rule = dataclasses.replace(rule, joins=(join,))
    elif rng.random() < 0.3 and "deleted_at" in case.metadata.tables[name].c:
        rule = dataclasses.replace(rule, while_recent=("deleted_at",))
    _declare(case, keep_rules=[rule])


def _count_dates_in_numbers(rng, case, tables):
    """Turn the dates of some rules into numbers since 1970."""
    unit = rng.choice(["s", "ms", "us"])

    def numeric(rule):
        if rule.dates not in [("ended",), ("logged",)] or rule.live_date:
            return rule
        case.metadata.tables[rule.table].c[rule.dates[0]].type = sa.BigInteger()
        return dataclasses.replace(rule, unit=unit)

    case.profile = dataclasses.replace(
        case.profile,
        expiry_rules=tuple(map(numeric, case.profile.expiry_rules)),
        history_rules=tuple(map(numeric, case.profile.history_rules)),
    )


def _add_oddities(rng, case, tables):
    """Add the features that have made a purge lose rows."""
    if case.profile is None:
        for table in tables:
            if "deleted" not in table.c and rng.random() < 0.3:
                table.append_column(sa.Column("is_deleted", sa.Boolean))
    elif rng.random() < 0.3:
        # No part is at either end, since its owner may be deleted meanwhile.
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

    kind = rng.choices(list(Kind), [4, 5, 2 if child is parent else 1, 0])[0]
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
    downward = [(rule.parent, rule.child) for rule in rules if rule.kind is Kind.PART]
    on_cycles = {
        owner
        for owner, child in downward
        if owner in ordering.reachable([child], downward)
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
