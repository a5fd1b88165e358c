"""From the arguments and the configuration to the databases to work on."""

import argparse
import concurrent.futures
import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from purge.cmd import text
from purge.cmd.config import Configuration
from purge.exception import DatabaseError, InvalidInput, PurgeError

if TYPE_CHECKING:
    import sqlalchemy as sa

    from purge.db.nova.cells import Cell, CellRows, Cloud

LOG = logging.getLogger(__name__)

T = TypeVar("T")

_API_SECTION = "api_database"
_CELLS_AT_ONCE = 8


class NoApiDatabase(InvalidInput):
    """The API database is needed, and is not configured or refuses the account."""


class ApiDatabaseDown(DatabaseError):
    """The API database cannot be reached. Nothing was touched."""


@dataclasses.dataclass(frozen=True)
class Target:
    """One database to work on."""

    engine: "sa.Engine"
    cloud: "Cloud | None" = None
    #: Set only under ``--all-cells``.
    cell: "Cell | None" = None


@dataclasses.dataclass(frozen=True)
class Outcome(Generic[T]):
    """What the work on one database returned, or else raised."""

    cell: "Cell | None"
    value: T | None = None
    error: PurgeError | None = None


def add_all_cells(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--all-cells",
        action="store_true",
        help=f"work on every cell that [{_API_SECTION}] lists, side by side",
    )


@contextlib.contextmanager
def opened(
    given: str | None,
    configuration: Configuration,
    connections: int = 1,
    *,
    with_api: bool = True,
) -> Iterator[Target]:
    """Yield the database of ``--connection``, else of the configuration."""
    from purge.cmd import connection
    from purge.db.nova import cells

    url = connection.find_url(given, configuration)
    with contextlib.ExitStack() as stack:
        cloud = None
        if with_api and (api := _open_api(configuration, stack)):
            api_engine, listed = api
            # Filled from --connection itself, a template could match any database.
            cell = cells.by_template(listed, url, _default_url(None, configuration))
            cloud = cells.Cloud(api_engine, cell.id if cell else None)
        engine = stack.enter_context(connection.opened(url, connections))
        yield Target(engine, cloud)


def work_on(
    args: argparse.Namespace,
    configuration: Configuration,
    work: Callable[[Target], T],
    connections: int = 1,
    *,
    with_api: bool = True,
) -> list[Outcome[T]]:
    """Do the work on the one database, or with ``--all-cells`` on each cell.

    A cell that fails does not stop the others. Show the outcomes, and then pass
    them to ``raise_failures``.
    """
    if getattr(args, "all_cells", False):
        return _work_on_all_cells(args, configuration, work, connections)
    with opened(
        args.connection, configuration, connections, with_api=with_api
    ) as target:
        outcome = _attempt(None, lambda: work(target))
        # With the API database at hand, the work itself says which cell it covers.
        if hasattr(args, "all_cells") and not with_api and outcome.value is not None:
            for warning in filter(None, [_not_covered(target.engine, configuration)]):
                LOG.warning("%s", warning)
                outcome.value.warnings.append(warning)  # type: ignore[attr-defined]
    return [outcome]


def _not_covered(engine: "sa.Engine", configuration: Configuration) -> str | None:
    from purge.db.nova import cells

    try:
        with contextlib.ExitStack() as stack:
            if (found := _open_api(configuration, stack)) is None:
                return None
            api, rows = cells.ApiDatabase(found[0], stack), _cell_rows(engine, stack)
            default = _default_url(None, configuration)
            claimed = cells.by_template(api.cells, engine.url, default)
            cell = api.identify(engine.url, rows, claimed.id if claimed else None)
            return cells.not_covered(api.cells, cell) if rows.is_a_cell else None
    except PurgeError as error:
        return f"there may be other cells, which the run does not cover ({error})"


def _cell_rows(engine: "sa.Engine", stack: contextlib.ExitStack) -> "CellRows":
    from purge.db.nova import cells

    shared = cells.SharedConnection(engine, stack)
    return cells.CellRows(shared, shared.dialect)


def _work_on_all_cells(
    args: argparse.Namespace,
    configuration: Configuration,
    work: Callable[[Target], T],
    connections: int,
) -> list[Outcome[T]]:
    from purge.cmd import connection
    from purge.db.nova import cells

    engines: dict[Cell, sa.Engine] = {}
    rows: dict[Cell, CellRows] = {}

    def open_cell(cell: "Cell") -> object:
        default = _default_url(args.connection, configuration)
        if default is None and cell.is_template:
            # This raises the cause, if the connection is set but cannot be read.
            if configuration.get("database", "connection"):
                connection.find_url(None, configuration)
            raise InvalidInput(
                "its URL is a template; set [database] connection to fill it from"
            )
        url = connection.cell_url(cell.url_text(default), configuration)
        engines[cell] = stack.enter_context(connection.opened(url, connections + 1))
        found = _cell_rows(engines[cell], stack)
        fingerprint = found.fingerprint()
        rows[cell] = found
        return fingerprint

    def in_cell(opening: Outcome[object]) -> Outcome[T]:
        cell = opening.cell
        if cell is None or opening.error:
            return Outcome(cell, error=opening.error)
        others = {other: rows.get(other) for other in listed if other != cell}
        target = Target(engines[cell], cells.Cloud(api_engine, cell.id, others), cell)
        return _attempt(cell, lambda: work(target))

    with (
        contextlib.ExitStack() as stack,
        concurrent.futures.ThreadPoolExecutor(_CELLS_AT_ONCE) as pool,
    ):
        api_engine, listed = _open_api_for_cells(configuration, stack)
        openings = list(pool.map(lambda c: _attempt(c, lambda: open_cell(c)), listed))
        _require_distinct(openings)
        return list(pool.map(in_cell, openings))


def _require_distinct(openings: Sequence[Outcome[object]]) -> None:
    first: dict[object, Cell | None] = {}
    for it in openings:
        if it.value is not None and first.setdefault(it.value, it.cell) != it.cell:
            raise InvalidInput(
                f"cells {first[it.value]} and {it.cell} lead to the same database; run"
                " this where each URL in cell_mappings is right, which for a template"
                " is the API's host, or delete the mapping that is one too many"
            )


def raise_failures(outcomes: Sequence[Outcome[Any]]) -> None:
    """Raise one error that names each cell that failed, if any did."""
    failed = [(o.cell, o.error) for o in outcomes if o.error is not None]
    if not failed:
        return
    cell, error = failed[0]
    if cell is None:
        raise error
    cells_by_cause: dict[str, list[str]] = {}
    for cell, error in failed:
        cells_by_cause.setdefault(str(error), []).append(f"cell {cell}")
    causes = (f"{', '.join(names)}: {why}" for why, names in cells_by_cause.items())
    # InvalidInput promises that nothing was touched, in any cell.
    untouched = all(isinstance(o.error, InvalidInput) for o in outcomes)
    kind = InvalidInput if untouched else DatabaseError
    raise kind(f"{len(failed)} of {len(outcomes)} cells failed. {'. '.join(causes)}")


def as_json(
    outcomes: Sequence[Outcome[T]], as_dict: Callable[[T], dict[str, Any]]
) -> list[dict[str, Any]]:
    """Return the value of the JSON key ``cells``."""
    return [
        {
            "name": o.cell.name,
            "uuid": o.cell.uuid,
            "error": text.without_passwords(str(o.error)) if o.error else None,
            **({} if o.value is None else as_dict(o.value)),
        }
        for o in outcomes
        if o.cell is not None
    ]


def _attempt(cell: "Cell | None", work: Callable[[], T]) -> Outcome[T]:
    try:
        return Outcome(cell, work())
    except PurgeError as error:
        return Outcome(cell, error=error)


def _default_url(given: str | None, configuration: Configuration) -> "sa.URL | None":
    """Return the URL that fills templates: the service's own, if it has one."""
    from purge.cmd import connection

    for source in dict.fromkeys((None, given)):
        with contextlib.suppress(InvalidInput):
            return connection.find_url(source, configuration)
    return None


def _open_api(
    configuration: Configuration, stack: contextlib.ExitStack
) -> "tuple[sa.Engine, list[Cell]] | None":
    from purge.cmd import connection
    from purge.db.nova import cells

    try:
        with cells.blaming_the_api_database():
            url = connection.find_api_url(configuration)
            if url is None:
                return None
            engine = stack.enter_context(connection.opened(url, _CELLS_AT_ONCE))
        with contextlib.ExitStack() as reading:
            return engine, cells.ApiDatabase(engine, reading).cells
    except InvalidInput as error:
        raise NoApiDatabase(str(error)) from error
    except DatabaseError as error:
        raise ApiDatabaseDown(str(error)) from error


def _open_api_for_cells(
    configuration: Configuration, stack: contextlib.ExitStack
) -> "tuple[sa.Engine, list[Cell]]":
    api = _open_api(configuration, stack)
    if api is None:
        raise NoApiDatabase(
            f"--all-cells reads the cells from [{_API_SECTION}] connection, which is"
            " not set; name the configuration file that has it"
        )
    if not api[1]:
        raise NoApiDatabase(
            f"[{_API_SECTION}] lists no cell; check its connection, or leave out"
            " --all-cells"
        )
    return api
