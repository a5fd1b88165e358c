"""Who may call, and on which database."""

from typing import Any

import sqlalchemy as sa

from purge.exception import InvalidInput, NotAuthorized


def require_admin(context: Any) -> None:
    if not getattr(context, "is_admin", False):
        raise NotAuthorized("this is for administrators; pass an admin context")


def require_no_transaction(context: Any) -> None:
    # This is where oslo.db's enginefacade keeps a context's open transaction.
    opened = getattr(getattr(context, "_enginefacade_context", None), "current", None)
    if opened is not None:
        raise InvalidInput(
            "this call commits batch by batch, and cannot run inside the context's open"
            " transaction; call it outside any reader or writer block"
        )


def global_engine() -> sa.Engine:
    from oslo_db import exception
    from oslo_db.sqlalchemy import enginefacade

    try:
        engine: sa.Engine = enginefacade.writer.get_engine()
    except exception.CantStartEngineError:
        raise InvalidInput(
            "oslo.db's global enginefacade has no connection; configure it, or pass"
            " engine="
        ) from None
    return engine
