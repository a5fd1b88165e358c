"""As in OpenStack's services: use the caller's connection, else the configured URL."""

import sqlalchemy as sa
from alembic import context

from purge.example import models


def migrate(connection: sa.Connection) -> None:
    context.configure(
        connection=connection,
        target_metadata=models.Base.metadata,
        render_as_batch=True,
    )
    with context.begin_transaction():
        context.run_migrations()


if "connection" in context.config.attributes:
    migrate(context.config.attributes["connection"])
else:
    settings = context.config.get_section(context.config.config_ini_section, {})
    with sa.engine_from_config(settings, poolclass=sa.NullPool).begin() as own:
        migrate(own)
