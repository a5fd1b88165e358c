"""Ways to break the engine in a trial's child process, to show the checks failing."""

from unittest import mock

import sqlalchemy as sa

from purge.db.connection.session import Session
from purge.db.engine.ordered_delete import OrderedDelete
from purge.db.engine.transaction import DeleteTransaction, Rechecks
from purge.schema.policy import TablePolicy


def _replace(owner, name, make):
    # Fails if the engine no longer has the method, sooner than break nothing.
    setattr(owner, name, make(getattr(owner, name)))


def forget_the_recheck():
    """Leave the flag out of the statements that lock and delete."""

    def careless(recheck):
        def without_flags(*given):
            with mock.patch.object(TablePolicy, "is_deleted", lambda *_: sa.true()):
                return recheck(*given)

        return without_flags

    for name in "_owner", "_part", "_locked":
        _replace(Rechecks, name, careless)


def split_the_transaction():
    """Commit after each DELETE."""

    @sa.event.listens_for(sa.Engine, "after_cursor_execute")
    def commit(connection, cursor, statement, *_):
        if "DELETE FROM" in statement:
            connection.connection.dbapi_connection.commit()


def keep_no_copy():
    _replace(
        DeleteTransaction, "__init__", lambda init: lambda *given: init(*given[:3], ())
    )


def assume_rollback():
    """Take each COMMIT that got no answer for one that failed."""
    _replace(Session, "_committed", lambda _: lambda *given: False)


def skip_the_ordered_delete():
    _replace(OrderedDelete, "run", lambda _: lambda *given: None)


WAYS = {
    way.__name__: way
    for way in (
        forget_the_recheck,
        split_the_transaction,
        keep_no_copy,
        assume_rollback,
        skip_the_ordered_delete,
    )
}
