"""Watcher's deletions, through its objects, which flag a plan's parts."""

from typing import Any

from oslo_config import cfg
from watcher import objects
from watcher.common import context
from watcher.db import api

from tools.services.scenarios import new_id, scenario, to_be_purged

objects.register_all()
# There is no message bus to announce each change on.
cfg.CONF.set_override("notification_level", "")

ADMIN = context.make_context(is_admin=True)
HELD = {"audits": 1, "goals": 1, "strategies": 1}

db = api.get_instance()

_KINDS = (
    "action action_description action_plan audit audit_template efficacy_indicator"
    " goal scoring_engine service strategy"
)


def read() -> dict[str, Any]:
    return {
        kind: getattr(db, f"get_{kind}_list")(ADMIN, eager=True)
        for kind in _KINDS.split()
    }


def _names() -> dict[str, str]:
    return {"uuid": new_id(), "name": new_id()}


def _strategy() -> Any:
    shown = {"display_name": "Save energy"}
    goal = db.create_goal({**_names(), **shown, "efficacy_specification": []})
    return db.create_strategy({**_names(), **shown, "goal_id": goal.id})


def _aim(strategy: Any) -> dict[str, Any]:
    return {**_names(), "goal_id": strategy.goal_id, "strategy_id": strategy.id}


def _audit(strategy: Any) -> Any:
    values = {"audit_type": "ONESHOT", "state": "SUCCEEDED", "force": False}
    return db.create_audit(_aim(strategy) | values)


def _plan(audit: Any) -> Any:
    values = {"audit_id": audit.id, "strategy_id": audit.strategy_id}
    plan = db.create_action_plan({**values, "state": "SUCCEEDED"})
    own = {"action_plan_id": plan.id}
    db.create_action({**own, "action_type": "nop", "state": "SUCCEEDED"})
    db.create_efficacy_indicator({**own, "name": "saved", "unit": "%", "value": 1})
    return plan


def _delete(kind: Any, row: Any) -> None:
    kind.get_by_uuid(ADMIN, row.uuid, eager=True).soft_delete()


def _remove_plugin(strategy: Any) -> None:
    db.soft_delete_strategy(strategy.id)
    db.soft_delete_goal(strategy.goal_id)


@scenario
def plan_of_a_live_audit_deleted() -> None:
    _plan(audit := _audit(_strategy()))
    with to_be_purged():
        _delete(objects.ActionPlan, _plan(audit))


@scenario
def audit_deleted_with_its_plan_and_template() -> None:
    db.create_audit_template(_aim(strategy := _strategy()))
    with to_be_purged():
        _delete(objects.AuditTemplate, db.create_audit_template(_aim(strategy)))
        _delete(objects.ActionPlan, _plan(audit := _audit(strategy)))
        _delete(objects.Audit, audit)


@scenario
def audit_held_by_its_live_plan() -> None:
    _plan(audit := _audit(_strategy()))
    _delete(objects.Audit, audit)


@scenario
def plugins_removed() -> None:
    """An audit holds the goal and the strategy that it ran."""
    _plan(_audit(used := _strategy()))
    _remove_plugin(used)
    with to_be_purged():
        _remove_plugin(_strategy())


@scenario
def scoring_engine_description_and_service_deleted() -> None:
    makers = {
        "scoring_engine": _names,
        "action_description": lambda: {"action_type": new_id(), "description": ""},
        "service": lambda: {"name": "watcher-applier", "host": new_id()},
    }
    for kind, values in makers.items():
        create = getattr(db, f"create_{kind}")
        create(values())
        with to_be_purged():
            getattr(db, f"soft_delete_{kind}")(create(values()).id)
