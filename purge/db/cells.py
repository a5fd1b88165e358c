"""The cells that an API database lists, and which of them a database is."""

import contextlib
import dataclasses
import os
import re
import urllib.parse
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from purge.db import dialects
from purge.db.session import Session
from purge.exception import DatabaseError, InvalidInput
from purge.schema import reflection
from purge.schema.tables import Schema

CELLS = "cell_mappings"
HOSTS = "host_mappings"
MAPPINGS = "instance_mappings"
#: The tables that have rows for an instance, each by its ``instance_uuid``.
INSTANCE_TABLES = (MAPPINGS, "request_specs", "instance_group_member")

_FIELD = re.compile(r"\{(scheme|username|password|hostname|port|path|query|fragment)\}")


@dataclasses.dataclass(frozen=True)
class Cell:
    id: int
    uuid: str
    name: str | None
    #: A URL, or a template of one. It may hold a password.
    connection: str = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return self.name or self.uuid

    @property
    def is_template(self) -> bool:
        return _FIELD.search(self.connection) is not None

    def url_text(self, default: sa.URL | None) -> str:
        """Return the cell's URL, with a template's fields taken from ``default``."""
        if default is None or not self.is_template:
            return self.connection
        try:
            parts = urllib.parse.urlsplit(default.render_as_string(hide_password=False))
            template = self.connection
            if parts.port is None:
                template = template.replace(":{port}", "")
            return template.format(
                scheme=parts.scheme,
                username=parts.username or "",
                password=parts.password or "",
                hostname=parts.hostname or "",
                port=parts.port,
                path=parts.path.lstrip("/"),
                query=parts.query,
                fragment=parts.fragment,
            )
        except (LookupError, ValueError, AttributeError):
            # As the service does. Connecting then says what is wrong with it.
            return self.connection


@contextlib.contextmanager
def blaming_the_api_database() -> Iterator[None]:
    """Make an error say which of the two databases it came from."""
    try:
        yield
    except (InvalidInput, DatabaseError) as error:
        raise type(error)(f"[api_database]: {error}") from error


def read_schema(session: Session) -> Schema:
    """Describe the API database's tables that concern cells and instances."""

    def read(connection: sa.Connection) -> Schema:
        present = sa.inspect(connection).get_table_names()
        wanted = (CELLS, HOSTS, *INSTANCE_TABLES)
        return reflection.reflect(connection, [n for n in wanted if n in present])

    schema = session.read(read)
    for name in (CELLS, MAPPINGS):
        if name not in schema:
            raise InvalidInput(
                f"the database has no table {name}; check that the connection is to"
                " the API database"
            )
    return schema


def read_cells(session: Session, schema: Schema) -> list[Cell]:
    c = schema[CELLS].sql.c
    query = sa.select(c.id, c.uuid, c.name, c.database_connection).order_by(c.id)
    return [
        Cell(id_, uuid, name, connection or "")
        for id_, uuid, name, connection in session.rows(query)
    ]


def list_cells(api_engine: sa.Engine) -> list[Cell]:
    with Session(api_engine, dialects.for_url(api_engine.url)) as session:
        return read_cells(session, read_schema(session))


def at_address(
    cells: Sequence[Cell], url: sa.URL, default: sa.URL | None
) -> Cell | None:
    """Return the one cell whose URL leads where this one does, if there is one."""
    found = []
    for cell in cells:
        with contextlib.suppress(sa.exc.ArgumentError, ValueError):
            if _address(sa.make_url(cell.url_text(default))) == _address(url):
                found.append(cell)
    return found[0] if len(found) == 1 else None


def _address(url: sa.URL) -> object:
    """Return what says where a database is: not the account, nor the driver."""
    routing = ("host", "port", "unix_socket", "options")
    route = [url.query.get(name) for name in routing]
    if url.host:
        return url.host.lower(), url.port, url.database, route
    return os.path.realpath(url.database or ""), route
