"""What differs between databases when a row's flag and date are written or read."""

import sqlite3

import sqlalchemy as sa
from oslo_db import exception as oslo

_DUPLICATE_CODES = (1062, 1586, "23505")
_SQLITE_DUPLICATES = (
    sqlite3.SQLITE_CONSTRAINT_UNIQUE,
    sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY,
)


def is_duplicate(error: BaseException) -> bool:
    """Whether a unique key refused a statement."""
    if isinstance(error, oslo.DBDuplicateEntry):
        return True
    inner = getattr(error, "inner_exception", None) or error
    inner = getattr(inner, "orig", None) or inner
    if isinstance(inner, sqlite3.Error):
        return getattr(inner, "sqlite_errorcode", None) in _SQLITE_DUPLICATES
    codes = (getattr(inner, name, None) for name in ("sqlstate", "pgcode", "errno"))
    return any(code in _DUPLICATE_CODES for code in (*codes, *inner.args[:1]))


def make_transaction_real(connection: sa.Connection) -> None:
    """SQLite's driver begins only at the first write, so a savepoint would commit."""
    driver = connection.connection.dbapi_connection
    if not connection.in_transaction():
        connection.begin()
    if isinstance(driver, sqlite3.Connection) and not driver.in_transaction:
        connection.exec_driver_sql("BEGIN IMMEDIATE")
