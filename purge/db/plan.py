"""What a run may touch, and in which order. Pure: no SQL and no I/O."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from purge.db import arguments, filters
from purge.exception import InvalidInput
from purge.profiles.definition import KeepRule, Kind
from purge.schema import ordering, policy
from purge.schema.graph import Graph, Link
from purge.schema.tables import Columns

#: Links that lead from a table down to rows that refer to it, level by level.
Path = tuple[Link, ...]
#: For each column, the values of which a row must have one.
Filter = dict[str, list[object]]


class Plan:
    def __init__(
        self,
        graph: Graph,
        tables: Sequence[str] = (),
        where: Mapping[str, object] | None = None,
    ) -> None:
        self.graph = graph
        self.tables = graph.tables
        for name in tables:
            self._require_listed(name)
        #: The tables that may lose rows, if only as parts.
        self.purgeable = [
            name
            for name in graph.listed
            if name not in graph.unsafe
            and (name in tables or name not in graph.profile.on_request)
        ]
        #: The purgeable tables, children first, those of a cycle together.
        self.groups = ordering.children_first(
            self.purgeable, [(link.child, link.parent) for link in graph.links]
        )
        self._group_of = {name: group for group in self.groups for name in group}
        self._links_to = {name: graph.links_to(name) for name in self.tables}
        #: The part links on the way from each whole owner down to its parts.
        self.whole_links = self._whole_links()
        #: The tables whose rows may go on their own account, each with its filter.
        self.selected = self._selected(tables, where or {})

    def links_to(self, table: str) -> list[Link]:
        return self._links_to[table]

    def is_leaf(self, table: str) -> bool:
        return not self._links_to[table]

    def can_carry(self, link: Link) -> bool:
        """Whether rows can go with their owner along this link."""
        return link.kind is Kind.PART and link.child in self._group_of

    def descends(self, link: Link) -> bool:
        """Whether a link carries parts, and can be followed without going round."""
        return self.can_carry(link) and not self.is_cyclic(link)

    def is_cyclic(self, link: Link) -> bool:
        return link.parent in self._group_of.get(link.child, ())

    def may_be_bound(self, link: Link) -> bool:
        """Whether a part by this link may have to stay for a whole owner by another."""
        is_whole = link in self.whole_links
        return not is_whole and any(k.child == link.child for k in self.whole_links)

    def paths_below(self, table: str, avoiding: Collection[str] = ()) -> Iterator[Path]:
        """Yield the way to each part of a table, and to whatever refers to one."""
        for link in self.links_to(table):
            if link.child in avoiding:
                continue
            yield (link,)
            if self.descends(link):
                below = self.paths_below(link.child, avoiding)
                yield from ((link, *rest) for rest in below)

    def whole_owners(self, table: str) -> set[str]:
        """Return the whole tables of which this one is a part, at any depth."""
        edges = [(link.child, link.parent) for link in self.whole_links]
        above = ordering.reachable([table], edges) - {table}
        return above.intersection(self.graph.profile.whole)

    def sweep_order(self) -> list[str]:
        """Return the selected tables children first, but whole owners before parts.

        A whole owner takes its parts along, which leaves their tables less to do.
        """
        names = [name for group in self.groups for name in group]
        rank = {name: position for position, name in enumerate(names)}

        def turn(name: str) -> tuple[int, int]:
            owners = self.whole_owners(name) & rank.keys()
            return max(map(rank.__getitem__, owners | {name})), len(owners)

        return sorted((name for name in names if name in self.selected), key=turn)

    def identity(self, table: str) -> Columns:
        """Return the columns that tell a table's rows apart.

        Without a key these are all the columns that decide a row's fate, so that
        rows which cannot be told apart share it.
        """
        found = self.tables[table]
        if found.key:
            return found.key
        return _distinct(
            [policy.FLAG_COLUMN] if found.flag.readable else [],
            [policy.DATE_COLUMN] if found.can_expire else [],
            self.keep(table),
            *([*rule.where, rule.joins[0].on[1]] for rule in self.keep_rules(table)),
            self.selected.get(table, ()),
            *(link.parent_columns for link in self.links_to(table)),
            *(link.columns for link in self.graph.links_from(table)),
        )

    def handle(self, table: str) -> Columns:
        """Return a table's identity, then the other columns that rows refer to."""
        referred = (link.parent_columns for link in self.links_to(table))
        return _distinct(self.identity(table), *referred)

    def keep(self, table: str) -> Filter:
        """Return the KEEP_ROWS rules of a table, as far as this release has them."""
        found = self.tables[table]
        return {
            name: [filters.typed(found.sql.c[name], value) for value in values]
            for name, values in self.graph.profile.keep.get(table, {}).items()
            if name in found.columns
        }

    def keep_rules(self, table: str) -> list[KeepRule]:
        return [rule for rule in self.graph.keep_rules if rule.table == table]

    def _whole_links(self) -> list[Link]:
        listed = self.graph.listed
        parts = [
            link
            for link in self.graph.links
            if link.kind is Kind.PART and link.child in listed
        ]
        down = [(link.parent, link.child) for link in parts]
        owners = (name for name in self.graph.profile.whole if name in listed)
        below = ordering.reachable(owners, down)
        links = [link for link in parts if link.parent in below]
        for link in links:
            if link.parent in ordering.reachable([link.child], down):
                raise InvalidInput(
                    f"the parts of a whole table form a cycle through {link};"
                    " make that link hold, or take the owner out of WHOLE_TABLES"
                )
        return links

    def _require_listed(self, name: str) -> None:
        profile = self.graph.profile
        if name not in self.tables:
            remedy = arguments.suggestion(name, self.graph.listed)
            raise InvalidInput(f"the database has no table {name!r}; {remedy}")
        if name not in self.graph.listed:
            reason = profile.exemption(name) or "it is not in PURGE_TABLE_LIST"
            raise InvalidInput(
                f"profile {profile.name!r} never purges table {name!r} ({reason});"
                " name a listed table"
            )
        if hazard := self.graph.unsafe.get(name):
            raise InvalidInput(f"table {name} is not safe to purge: {hazard}")
        if not self.tables[name].flag.readable:
            raise InvalidInput(
                f"rows of table {name!r} have no deleted flag and go only with their"
                " owner; name the owner's table"
            )

    def _selected(
        self, named: Sequence[str], where: Mapping[str, object]
    ) -> dict[str, Filter]:
        flagged = [name for name in self.purgeable if self.tables[name].flag.readable]
        names = named or [n for n in flagged if self.tables[n].has_columns((*where,))]
        for name in named:
            self._require_columns(f"table {name!r} has no", [name], where)
        if where and not names:
            self._require_columns("no table to purge has a", flagged, where)
            raise InvalidInput(
                f"no table to purge has all of the columns {', '.join(where)};"
                " filter on fewer"
            )
        return {
            name: {
                column: [
                    filters.typed(self.tables[name].sql.c[column], value)
                    for value in _as_list(values)
                ]
                for column, values in where.items()
            }
            for name in names
        }

    def _require_columns(
        self, subject: str, tables: Iterable[str], columns: Iterable[str]
    ) -> None:
        known = {column for name in tables for column in self.tables[name].columns}
        for column in columns:
            if column not in known:
                remedy = arguments.suggestion(column, known)
                raise InvalidInput(f"{subject} column {column!r}; {remedy}")


def _distinct(*groups: Iterable[str]) -> Columns:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def _as_list(values: object) -> list[object]:
    return list(values) if isinstance(values, list | tuple | set) else [values]
