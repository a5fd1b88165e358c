"""Copying rows on MySQL and MariaDB."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

import sqlalchemy as sa

from purge.db.dialects.base import Condition, Expression, Query
from purge.db.dialects.copying.base import Copier, Record
from purge.db.dialects.mysql import FAITHFUL_MODES, set_variables
from purge.exception import InvalidInput
from purge.schema.tables import Table

_ALTERING_MODES = {
    "TRADITIONAL",
    "NO_ZERO_DATE",
    "NO_ZERO_IN_DATE",
    "EMPTY_STRING_IS_NULL",
}
_CHARSETS = ("character_set_client", "character_set_results")
#: Character sets, each of which has all the characters of those before it.
_WIDTHS = {"ascii": 0, "latin1": 1, "utf8": 2, "utf8mb3": 2, "utf8mb4": 3}

_TEXT_COLUMNS = sa.text(
    "SELECT table_name, column_name, character_set_name, collation_name"
    " FROM information_schema.columns"
    " WHERE table_schema = DATABASE() AND character_set_name IS NOT NULL"
)
_WITHOUT_TRANSACTIONS = sa.text(
    "SELECT t.table_name, t.engine FROM information_schema.tables t"
    " JOIN information_schema.engines e ON e.engine = t.engine"
    " WHERE t.table_schema = DATABASE() AND e.transactions != 'YES'"
)


class MySQLCopier(Copier):
    backend = "mysql"
    locks_numbered_tables = True

    def __init__(self) -> None:
        self._usual: dict[sa.Connection, dict[str, str]] = {}

    def database(self, connection: sa.Connection) -> str:
        return connection.dialect.default_schema_name or ""

    @contextlib.contextmanager
    def faithful(self, connection: sa.Connection) -> Iterator[None]:
        if connection not in self._usual:
            names = ["sql_mode", "collation_connection", *_CHARSETS]
            self._usual[connection] = _get(connection, names)
        before = self._usual[connection]
        usual = set(before["sql_mode"].split(",")) - {""}
        modes = (usual - _ALTERING_MODES).union(FAITHFUL_MODES)
        settings = {} if modes == usual else {"sql_mode": ",".join(sorted(modes))}
        # ?charset=utf8 turns what lies beyond the basic plane into question marks,
        # though to the driver the two are one encoding.
        if before["character_set_client"] in ("utf8", "utf8mb3"):
            settings |= dict.fromkeys(_CHARSETS, "utf8mb4")
            settings["collation_connection"] = "utf8mb4_general_ci"
        with contextlib.ExitStack() as stack:
            if settings:
                stack.enter_context(_setting(connection, settings, before))
            yield

    def require_unicode(self, connection: sa.Connection) -> None:
        for charset in _get(connection, _CHARSETS).values():
            if not str(charset).startswith("utf8"):
                raise InvalidInput(
                    f"the connection's character set, {charset}, cannot carry all"
                    " text; end its URL in ?charset=utf8mb4"
                )

    def obstacles(
        self, connection: sa.Connection, pairs: Iterable[tuple[Table, Table]]
    ) -> list[str]:
        charsets = {row[:2]: row[2] for row in connection.execute(_TEXT_COLUMNS)}
        engines = {row[0]: row[1] for row in connection.execute(_WITHOUT_TRANSACTIONS)}
        found = []
        for source, target in pairs:
            if target.name in engines:
                found.append(
                    f"{target.name} is a {engines[target.name]} table, which has no"
                    " transactions"
                )
            for column in source.columns:
                ours = charsets.get((source.name, column))
                theirs = charsets.get((target.name, column))
                if ours and theirs and not _covers(theirs, ours):
                    found.append(
                        f"{target.name}.{column} is in {theirs}, too narrow for {ours}"
                    )
        return found

    def caseless(self, connection: sa.Connection) -> set[tuple[str, str]]:
        rows = connection.execute(_TEXT_COLUMNS)
        return {(row[0], row[1]) for row in rows if row[3].endswith("_ci")}

    def _is_duplicate(self, error: Exception) -> bool:
        code = getattr(error, "errno", None) or next(iter(error.args), None)
        return code in (1062, 1586)

    def _spelled(self, column: Expression) -> Expression:
        if isinstance(column.type, sa.Float):
            # The server writes a FLOAT with six digits, and a DOUBLE with all.
            return column + sa.literal_column("0e0")
        if isinstance(column.type, sa.Numeric | sa.DateTime | sa.Date | sa.Time):
            return sa.cast(column, sa.CHAR)
        return column

    def identical(self, one: Expression, other: Expression) -> Condition:
        ours, theirs = (sa.cast(self._spelled(it), sa.BINARY) for it in (one, other))
        return ours.is_not_distinct_from(theirs)

    def pinning(self, query: Query) -> Query:
        return query.with_for_update(read=True)

    def insert_together(
        self, connection: sa.Connection, rows: Sequence[tuple[Table, Record]]
    ) -> None:
        # InnoDB checks keys row by row, so no order of statements can make a cycle.
        with _setting(connection, {"foreign_key_checks": 0}, {"foreign_key_checks": 1}):
            for table, record in rows:
                connection.execute(self.insert(table, record), record)


def _covers(target: str, source: str) -> bool:
    needed = _WIDTHS.get(source, _WIDTHS["utf8mb4"])
    return target == source or _WIDTHS.get(target, -1) >= needed


def _get(connection: sa.Connection, names: Sequence[str]) -> dict[str, str]:
    query: Query = sa.select(*(sa.literal_column(f"@@{name}") for name in names))
    return dict(zip(names, connection.execute(query).one(), strict=True))


@contextlib.contextmanager
def _setting(
    connection: sa.Connection,
    settings: Mapping[str, object],
    before: Mapping[str, object],
) -> Iterator[None]:
    set_variables(connection, settings)
    try:
        yield
    finally:
        if not connection.invalidated:
            set_variables(connection, {name: before[name] for name in settings})
