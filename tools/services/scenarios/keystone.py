"""Keystone's deletions. It dates a trust, and leaves the trust's roles."""

import contextlib
import datetime
from typing import Any

from keystone import exception
from keystone.common import sql
from keystone.models import revoke_model
from keystone.revoke.backends import sql as revoke_backend
from keystone.trust.backends import sql as trust_backend

from tools.services.scenarios import new_id, scenario, to_be_purged

sql.initialize()

HELD: dict[str, int] = {}

db = trust_backend.Trust()
revocations = revoke_backend.Revoke()

_PAST = datetime.datetime(2020, 1, 1)
_FUTURE = datetime.datetime(2100, 1, 1)


def read() -> dict[str, Any]:
    usable = []
    for trust in db.list_trusts():
        with contextlib.suppress(exception.TrustNotFound):
            usable.append(db.get_trust(trust["id"]))
    events = [event.to_dict() for event in revocations.list_events()]
    return {"trusts": usable, "revocations": events}


def _trust(**values: Any) -> str:
    values = {"project_id": "project", "impersonation": False, **values}
    values |= {"trustor_user_id": new_id(), "trustee_user_id": new_id()}
    return db.create_trust(new_id(), values, [{"id": "member"}, {"id": "reader"}])["id"]


@scenario
def trust_deleted() -> None:
    """The event that revokes its tokens outlives it."""
    _trust()
    with to_be_purged():
        db.delete_trust(_trust(expires_at=_FUTURE))
        db.delete_trust(trust := _trust())
    revocations.revoke(revoke_model.RevokeEvent(trust_id=trust))


@scenario
def trust_expired() -> None:
    _trust(expires_at=_FUTURE)
    with to_be_purged():
        _trust(expires_at=_PAST)


@scenario
def trust_used_up() -> None:
    db.consume_use(_trust(remaining_uses=1))


@scenario
def redelegated_trusts_deleted() -> None:
    first = _trust()
    with to_be_purged():
        second = _trust(redelegated_trust_id=first)
        db.delete_trust(_trust(redelegated_trust_id=second))
        db.delete_trust(second)


@scenario
def project_deleted() -> None:
    with to_be_purged():
        _trust(project_id="closed")
    db.delete_trusts_for_project("closed")
