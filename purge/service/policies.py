"""Who may make which call of central."""

from collections.abc import Mapping
from typing import Any

from oslo_config import cfg
from oslo_policy import policy

from purge.exception import InvalidInput, NotAuthorized

_CALLS = {
    "purge_domain": "Purge one deleted zone.",
    "purge_domains": "Purge the deleted zones that match a criterion, which is the"
    " rule's target.",
    "purge_deleted_rows": "Purge the expired rows of the whole database.",
    "archive_deleted_rows": "Archive those rows instead, in shadow tables.",
}


def list_rules() -> list[policy.RuleDefault]:
    admin = policy.RuleDefault(
        "purge_admin",
        "role:admin or is_admin:True",
        "Who counts as an administrator. The periodic tasks have both marks.",
    )
    calls = (policy.RuleDefault(n, "rule:purge_admin", d) for n, d in _CALLS.items())
    return [admin, *calls]


class Policy:
    """The default rules, under those of the configuration's policy file."""

    def __init__(self, conf: cfg.ConfigOpts | None = None) -> None:
        if conf is None:
            rules = {rule.name: rule.check for rule in list_rules()}
            self._enforcer = policy.Enforcer(
                cfg.ConfigOpts(), "unused", rules=rules, use_conf=False
            )
            return
        self._enforcer = policy.Enforcer(conf)
        self._enforcer.register_defaults(list_rules())
        name = conf.oslo_policy.policy_file
        location = conf.get_location("policy_file", "oslo_policy")
        named = location and location.location not in (
            cfg.Locations.opt_default,
            cfg.Locations.set_default,
        )
        # oslo.policy would fall back on the defaults, which may allow more.
        if named and not conf.find_file(name):
            raise InvalidInput(
                f"the policy file {name} does not exist; correct [oslo_policy]"
                " policy_file"
            )
        try:
            self._enforcer.load_rules()
        except (ValueError, OSError, AttributeError, TypeError, cfg.Error) as error:
            cause = " ".join(str(error).split())[:200]
            raise InvalidInput(
                f"the policy file {name} cannot be read ({cause}); it must be UTF-8"
                ' YAML, with lines like "purge_domains": "role:admin"'
            ) from None

    def enforce(self, rule: str, context: Any, target: Mapping[str, object]) -> None:
        credentials = dict(getattr(context, "to_policy_values", dict)())
        credentials["is_admin"] = getattr(context, "is_admin", False) is True
        if not self._enforcer.enforce(rule, dict(target), credentials):
            raise NotAuthorized(
                f"the policy does not allow {rule} to this caller; pass an admin"
                " context, or change the rule in the policy file"
            )
