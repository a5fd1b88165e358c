"""What differs between databases when a row's flag and date are written or read."""

import datetime
import sqlite3
from typing import Any

import sqlalchemy as sa
from oslo_db import exception as oslo

_MICROSECOND_DIGITS = 6
_DUPLICATE_CODES = (1062, 1586, "23505")
_SQLITE_DUPLICATES = (
    sqlite3.SQLITE_CONSTRAINT_UNIQUE,
    sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY,
)
_INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "MEDIUMINT": 24, "BIGINT": 64}


def tick(column: sa.Column[Any]) -> datetime.timedelta:
    """Return the least difference that a date column keeps."""
    digits = getattr(column.type, "precision", None)
    if hasattr(column.type, "fsp"):
        digits = column.type.fsp or 0
    lost = 0 if digits is None else _MICROSECOND_DIGITS - digits
    return datetime.timedelta(microseconds=10**lost)


def rounded_down(
    moment: datetime.datetime, step: datetime.timedelta
) -> datetime.datetime:
    """MySQL and PostgreSQL would round to the nearest, and MariaDB down."""
    return moment - datetime.timedelta(microseconds=moment.microsecond) % step


def as_moment(stored: object) -> datetime.datetime | None:
    """Read a stored date as UTC. SQLite's is text; MySQL's zero date is none."""
    if isinstance(stored, str):
        try:
            stored = datetime.datetime.fromisoformat(stored)
        except ValueError:
            return None
    if not isinstance(stored, datetime.datetime):
        return None
    if stored.tzinfo is None:
        return stored.replace(tzinfo=datetime.UTC)
    return stored.astimezone(datetime.UTC)


def as_stored(column: sa.Column[Any], moment: datetime.datetime) -> datetime.datetime:
    zoned = getattr(column.type, "timezone", False)
    return moment if zoned else moment.replace(tzinfo=None)


def largest_integer(column: sa.Column[Any]) -> int:
    bits = _INTEGER_BITS.get(type(column.type).__name__, 32)
    return (1 << (bits - 1)) - 1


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
