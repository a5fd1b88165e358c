"""The releases of the services that the profiles are checked against."""

import dataclasses
from collections.abc import Mapping


@dataclasses.dataclass(frozen=True)
class Service:
    name: str
    version: str
    #: The package that holds its alembic.ini.
    alembic_package: str
    #: The backends on which the service's own migrations work.
    backends: tuple[str, ...] = ("sqlite", "mysql", "postgresql")
    #: What follows ``<name>-manage`` to migrate a database.
    sync: tuple[str, ...] = ("db", "sync")
    #: The section of its configuration file that has ``connection``.
    section: str = "database"
    #: Values that its triggers demand, for the row factory.
    row_overrides: Mapping[str, Mapping[str, object]] = dataclasses.field(
        default_factory=dict, hash=False
    )


SERVICES = {
    service.name: service
    for service in (
        Service(
            "nova",
            "34.0.0",
            sync=("db", "sync", "--local_cell"),
            alembic_package="nova.db.main",
        ),
        Service("cinder", "29.0.0", alembic_package="cinder.db"),
        Service(
            "manila",
            "23.0.1",
            backends=("mysql", "postgresql"),
            alembic_package="manila.db.migrations",
        ),
        Service(
            "glance",
            "33.0.0",
            alembic_package="glance.db.sqlalchemy.alembic_migrations",
            # While Ocata's upgrade is under way, a trigger demands a visibility.
            row_overrides={"images": {"visibility": "public"}},
        ),
        Service(
            "designate",
            "23.0.0",
            backends=("sqlite", "mysql"),
            sync=("database", "sync"),
            section="storage:sqlalchemy",
            alembic_package="designate.storage.sqlalchemy",
        ),
    )
}
