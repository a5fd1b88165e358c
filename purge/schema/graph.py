"""A schema as one profile sees it: its tables, and the links between them."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence

from purge.profiles.definition import Kind, LinkRule, Profile
from purge.schema import ordering, preflight
from purge.schema.policy import TablePolicy
from purge.schema.tables import Columns, ForeignKey, Hazard, Schema


@dataclasses.dataclass(frozen=True)
class Link:
    """A reference from rows of ``child`` to rows of ``parent``."""

    child: str
    columns: Columns
    parent: str
    parent_columns: Columns
    kind: Kind = Kind.HOLDS
    never_flagged: bool = False
    #: None for a reference that only the profile knows of.
    foreign_key: ForeignKey | None = None

    @property
    def is_part(self) -> bool:
        """Whether the referring row belongs to the row that it refers to."""
        return self.kind is Kind.PART

    @property
    def reparents(self) -> bool:
        """Whether the referring row is pointed elsewhere, and so holds nothing."""
        return self.kind is Kind.REPARENT

    @property
    def is_shared(self) -> bool:
        """Whether the row referred to is deleted with its last referrer."""
        return self.kind is Kind.SHARED

    @property
    def on_delete(self) -> str | None:
        return self.foreign_key.on_delete if self.foreign_key else None

    def __str__(self) -> str:
        return (
            f"{self.child}.{','.join(self.columns)}"
            f" -> {self.parent}.{','.join(self.parent_columns)}"
        )


class Graph:
    """Joins a live schema and a profile.

    Whatever the profile declares and this release lacks is left out. A declared
    kind that the schema cannot honour safely falls back to ``holds``, and
    ``demoted`` says why.
    """

    #: The soft-delete tables of the database's other schemas. Only the checker asks.
    flagged_elsewhere: Sequence[str] = ()

    def __init__(self, tables: Schema, profile: Profile) -> None:
        self.tables = tables
        self.profile = profile
        #: The listed tables that exist, in the profile's order.
        self.listed = [name for name in dict.fromkeys(profile.tables) if name in tables]
        #: The tables that the profile neither lists nor exempts.
        self.unlisted = [
            name
            for name in tables
            if name not in profile.tables and profile.exemption(name) is None
        ]
        # These are the KEEP_WHILE rules for which this release has all the columns.
        rules = [
            rule
            for rule in profile.keep_rules
            if all(
                n in tables and tables[n].has_columns(it) for n, it in rule.columns()
            )
        ]
        self.policies = {
            name: TablePolicy.of(
                table, profile, (*(r for r in rules if r.table == name),)
            )
            for name, table in tables.items()
        }
        self.keep_rules = [r for it in self.policies.values() for r in it.keep_rules]
        self.demoted: dict[Link, str] = {}
        self.links = tuple(self._merged_links())
        # A link that is demoted may leave another without its grounds.
        while self.links != (honoured := tuple(map(self._honoured, self.links))):
            self.links = honoured
        #: The listed tables from which no row may be deleted, each with the reason.
        self.unsafe: dict[str, Hazard] = preflight.unsafe_tables(self)

    def links_to(self, parent: str) -> list[Link]:
        return [link for link in self.links if link.parent == parent]

    def links_from(self, child: str) -> list[Link]:
        return [link for link in self.links if link.child == child]

    def has(self, rule: LinkRule) -> bool:
        """Whether the schema has both ends of a declared link."""
        return all(
            name in self.tables and self.tables[name].has_columns(columns)
            for name, columns in (
                (rule.child, rule.columns),
                (rule.parent, rule.parent_columns),
            )
        )

    def losing_rows(self, names: Collection[str]) -> set[str]:
        """Return those of some tables from which a purge or a trim can delete rows."""
        policies = {name: self.policies[name] for name in names}
        follows = [(it.parent, it.child) for it in self.links if it.is_part]
        follows += [(it.child, it.parent) for it in self.links if it.is_shared]
        return ordering.reachable(
            (
                name
                for name, it in policies.items()
                if it.history or (it.can_expire and it.stands_alone)
            ),
            [(first, then) for first, then in follows if then in names],
        )

    def groups(self) -> list[list[str]]:
        """Return the listed tables children first, those of a cycle together."""
        edges = [(link.child, link.parent) for link in self.links]
        return ordering.children_first(self.listed, edges)

    def _merged_links(self) -> Iterator[Link]:
        links: dict[object, Link] = {}
        for table in self.tables.values():
            for key in table.foreign_keys:
                parent = self.tables.get(key.parent)
                if parent is None or not parent.has_columns(key.parent_columns):
                    continue  # The preflight answers for this key.
                link = Link(table.name, key.columns, key.parent, key.parent_columns)
                # Of two equal foreign keys, the one that acts on delete counts.
                if _ends(link) not in links or key.on_delete:
                    links[_ends(link)] = dataclasses.replace(link, foreign_key=key)
        for rule in filter(self.has, self.profile.links):
            declared = Link(rule.child, rule.columns, rule.parent, rule.parent_columns)
            links[_ends(declared)] = dataclasses.replace(
                links.get(_ends(declared), declared),
                kind=rule.kind,
                never_flagged=rule.never_flagged,
            )
        # Whichever referrer is deleted last must take a shared row along.
        shared = {link.parent for link in links.values() if link.is_shared}
        for link in links.values():
            follows = link.parent in shared and link.kind is Kind.HOLDS
            yield dataclasses.replace(link, kind=Kind.SHARED) if follows else link

    def _honoured(self, link: Link) -> Link:
        objection = self._objection(link)
        if objection is None:
            return link
        self.demoted[link] = objection
        return dataclasses.replace(link, kind=Kind.HOLDS, never_flagged=False)

    def _objection(self, link: Link) -> str | None:
        if link.kind is Kind.HOLDS:
            return None
        if not self.tables[link.parent].is_unique(link.parent_columns):
            return f"no unique key of {link.parent} says which row is meant"
        if link.is_shared:
            return self._objection_to_sharing(link.parent)
        if not link.reparents:
            return None
        child = self.tables[link.child]
        for hazard in *child.hazards, *child.update_hazards:
            return f"{link.child} is not safe to change ({hazard.cause})"
        if not all(child.columns[name].nullable for name in link.columns):
            return "it cannot be set to NULL"
        return None

    def _objection_to_sharing(self, name: str) -> str | None:
        """A shared row's fate must rest on its referrers, and decide no other's."""
        policy = self.policies[name]
        if policy.has_mark or policy.history or not policy.table.key:
            return f"{name} needs a key, and no rule of its own for deletion"
        for link in self.links_to(name):
            if not link.is_shared:
                return f"{link} is not shared"
        for link in self.links_from(name):
            if link.parent in self.listed and not link.is_shared:
                return f"{name} refers to {link.parent}, which is listed but not shared"
        shared = [(link.child, link.parent) for link in self.links if link.is_shared]
        above = (parent for child, parent in shared if child == name)
        if name in ordering.reachable(above, shared):
            return f"{name} is in a cycle of shared tables"
        return None


def _ends(link: Link) -> object:
    pairs = frozenset(zip(link.columns, link.parent_columns, strict=True))
    return link.child, link.parent, pairs
