"""The example service's alembic migrations."""
