"""Reads a driver's error, through whatever SQLAlchemy and oslo.db wrapped it in."""

import urllib.parse

import sqlalchemy as sa
from oslo_db import exception as oslo

from purge.db.dialects.base import Dialect, Fault
from purge.exception import DatabaseError, InvalidInput, PurgeError

#: What a failing database raises, on an engine of oslo.db's or a plain one.
ERRORS = (sa.exc.DBAPIError, sa.exc.TimeoutError, oslo.DBError)

_REMEDIES = {
    Fault.CONTENTION: "another connection keeps it locked; run again once that is done",
    Fault.DISCONNECTED: "check the host and port, and that the server is up",
    Fault.REFUSED_LOGIN: "check the user, password and database in the connection URL",
    Fault.DENIED: "use a writable server, and grant the account what was refused",
}


def classify(error: BaseException, dialect: Dialect) -> Fault:
    layers = _layers(error)
    fault = dialect.classify(layers[-1])
    if fault is not Fault.OTHER:
        return fault
    if any(getattr(layer, "connection_invalidated", False) for layer in layers):
        return Fault.DISCONNECTED
    return Fault.CONTENTION if isinstance(error, oslo.DBDeadlock) else fault


def explain(error: BaseException, dialect: Dialect, url: sa.URL) -> DatabaseError:
    remedy = _REMEDIES.get(classify(error, dialect), "mend that, and run again")
    return DatabaseError(f"the database failed ({cause(error, url)}); {remedy}")


def explain_connecting(
    error: BaseException, dialect: Dialect, url: sa.URL
) -> PurgeError:
    fault = classify(error, dialect)
    remedy = _REMEDIES.get(fault, "check the connection URL")
    kind = InvalidInput if fault is Fault.REFUSED_LOGIN else DatabaseError
    return kind(f"cannot open the database ({cause(error, url)}); {remedy}")


def cause(error: BaseException, url: sa.URL) -> str:
    """Return the driver's own words, on one line and without the password."""
    inner = _layers(error)[-1]
    has_code = len(inner.args) == 2 and isinstance(inner.args[0], int)
    text = f"{inner.args[0]}: {inner.args[1]}" if has_code else str(inner)
    first_line = text.strip().partition("\n")[0] or type(inner).__name__
    return without_password(first_line, url)


def without_password(text: str, url: sa.URL) -> str:
    given = [url.password, *(url.query.get(name) for name in ("password", "passwd"))]
    for password in given:
        if password and isinstance(password, str):
            text = text.replace(password, "***")
            text = text.replace(urllib.parse.quote(password, safe=""), "***")
    return text


def _layers(error: BaseException) -> list[BaseException]:
    layers = [error]
    while isinstance(layers[-1], sa.exc.SQLAlchemyError | oslo.DBError):
        inner = (
            getattr(layers[-1], "orig", None)
            or getattr(layers[-1], "inner_exception", None)
            or layers[-1].__cause__
        )
        if not isinstance(inner, BaseException) or inner in layers:
            break
        layers.append(inner)
    return layers
