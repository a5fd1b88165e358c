"""What a profile can say."""

import dataclasses
import enum
from collections.abc import Mapping

from purge.exception import InvalidInput

#: Tables in which migration tools keep their place. No profile needs to name them.
VERSION_TABLES = frozenset({"alembic_version", "migrate_version"})


class Kind(enum.Enum):
    HOLDS = "holds"
    PART = "part"
    REPARENT = "reparent"


@dataclasses.dataclass(frozen=True)
class LinkRule:
    """Gives a foreign key its kind, or declares a reference that has no key."""

    child: str
    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]
    kind: Kind
    never_flagged: bool = False

    def __str__(self) -> str:
        return (
            f"{self.child}.{','.join(self.columns)}"
            f" -> {self.parent}.{','.join(self.parent_columns)}"
        )


@dataclasses.dataclass(frozen=True)
class Profile:
    """A profile module's contents, validated."""

    name: str
    tables: tuple[str, ...]
    exempt: Mapping[str, str] = dataclasses.field(default_factory=dict)
    links: tuple[LinkRule, ...] = ()
    whole: tuple[str, ...] = ()
    on_request: Mapping[str, str] = dataclasses.field(default_factory=dict)
    keep: Mapping[str, Mapping[str, tuple[object, ...]]] = dataclasses.field(
        default_factory=dict
    )
    #: Alternatives: a schema is this service's if it has all tables of any one.
    signatures: tuple[tuple[str, ...], ...] = ()
    spans_releases: bool = False
    #: For each rule of the checker, the tables or columns that it may pass, and why.
    accepted: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)

    def exemption(self, table: str) -> str | None:
        """Return why a table is exempt, or None if it is not."""
        for pattern, reason in self.exempt.items():
            if matches(pattern, table):
                return reason
        return "records the schema's version" if table in VERSION_TABLES else None


def matches(pattern: str, table: str) -> bool:
    """Whether a name in EXEMPT_TABLES, which may end in ``*``, covers a table."""
    if pattern.endswith("*"):
        return table.startswith(pattern[:-1])
    return table == pattern


def holds(child: str, parent: str) -> LinkRule:
    """While a ``child`` row stays, so does the ``parent`` row that it refers to.

    Both ends are written ``"table.column"``, or ``"table.first,second"``.
    """
    return _rule(child, parent, Kind.HOLDS)


def part(child: str, owner: str, *, never_flagged: bool = False) -> LinkRule:
    """A ``child`` row belongs to its ``owner`` and goes with it.

    A live or recent part holds its owner instead, unless ``never_flagged`` says
    that the service does not keep these rows' flags in step with the owner's.
    """
    rule = _rule(child, owner, Kind.PART)
    return dataclasses.replace(rule, never_flagged=never_flagged)


def reparent(child: str, parent: str) -> LinkRule:
    """A ``child`` row stays, and is pointed at its nearest surviving ancestor."""
    return _rule(child, parent, Kind.REPARENT)


def _rule(child: str, parent: str, kind: Kind) -> LinkRule:
    rule = LinkRule(*_end(child), *_end(parent), kind)
    if len(rule.columns) != len(rule.parent_columns):
        raise InvalidInput(f"link {rule} needs as many columns on each side")
    return rule


def _end(text: str) -> tuple[str, tuple[str, ...]]:
    table, _, names = text.rpartition(".")
    columns = tuple(name.strip() for name in names.split(","))
    if not table or not all(columns):
        raise InvalidInput(f"link end {text!r} must be written 'table.column'")
    return table, columns
