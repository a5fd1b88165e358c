"""Errors. Each message is one line that names the cause and the remedy."""

from purge.report import BaseReport


class PurgeError(Exception):
    """Base of every error that this package raises on purpose."""


class InvalidInput(PurgeError, ValueError):
    """A bad argument, profile or configuration. Nothing was touched."""


class RowNotFound(InvalidInput):
    """No row has the key that was given."""


class KeyClash(InvalidInput):
    """A change would break a unique key. Nothing was changed."""


class NotAuthorized(PurgeError):
    """The context is not an administrator's. Nothing was touched."""


class DatabaseError(PurgeError):
    """The database failed. ``report``, if any, says what was committed before."""

    report: BaseReport | None = None
