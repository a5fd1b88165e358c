"""Begins a savepoint on a connection that a caller has set up, and not Purge."""

import sqlite3

import sqlalchemy as sa


def begin(connection: sa.Connection) -> sa.NestedTransaction:
    if not connection.in_transaction():
        connection.begin()
    # SQLite's driver begins only at the first write, so a savepoint would commit.
    driver = connection.connection.dbapi_connection
    if isinstance(driver, sqlite3.Connection) and not driver.in_transaction:
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    return connection.begin_nested()
