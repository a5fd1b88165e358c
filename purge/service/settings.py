"""Gives the oslo libraries their options from the files as purge-manage reads them.

oslo.config's own reader fails on a byte-order mark, and on a ``$`` in a password.
"""

import os
from typing import Any

from oslo_config import cfg

from purge.cmd.config import Configuration, Option
from purge.exception import InvalidInput

PROJECT = "purge"

# The command line alone says where options come from.
_NOT_READ = ("config_file", "config_dir", "config_source")


class Settings(cfg.ConfigOpts):
    """Looks each option up when it is registered, which some libraries do late."""

    def __init__(self, configuration: Configuration) -> None:
        self._configuration = configuration
        super().__init__()

    def load(self) -> None:
        """Call this once the options that are also command-line flags are known."""
        self(
            [], PROJECT, default_config_files=[], default_config_dirs=[], use_env=False
        )

    def register_opt(
        self, opt: cfg.Opt, group: Any = None, cli: bool = False, **keywords: Any
    ) -> bool:
        is_new: bool = super().register_opt(opt, group, cli, **keywords)
        section = getattr(group, "name", group) or "DEFAULT"
        if is_new and opt.dest not in _NOT_READ:
            deprecated = [
                (old.group or section, old.name or opt.dest)
                for old in opt.deprecated_opts
            ]
            if values := given(self._configuration, section, opt.dest, *deprecated):
                self.set_text(opt, group, values, f"[{section}] {opt.dest}")
        return is_new

    def set_text(self, opt: cfg.Opt, group: Any, values: list[str], where: str) -> None:
        # Variables have been filled in already, so a $ that is left is a $.
        escaped = [value.replace("$", "$$") for value in values]
        try:
            self.set_override(opt.dest, escaped if opt.multi else escaped[-1], group)
        except ValueError as error:
            cause = "" if opt.secret else f" ({error})"
            raise InvalidInput(f"{where} is not valid{cause}; correct it") from None

    def find_file(self, name: str) -> str | None:
        for path in reversed(self._configuration.files):
            beside = os.path.join(os.path.dirname(os.path.abspath(path)), name)
            if os.path.exists(beside):
                return beside
        found: str | None = super().find_file(name)
        return found


def given(
    configuration: Configuration, section: str, name: str, *deprecated: Option
) -> list[str]:
    """Return an option's values from the environment, else from the files."""
    # The libraries register much that is never used, such as a lock_path under the
    # service's $state_path, and any of their options may be a secret.
    values = configuration.get_all(section, name, *deprecated, strict=False)
    return values if values and values[-1] else []


def require_known(configuration: Configuration, section: str, known: list[str]) -> None:
    """Refuse a misspelt option, whose default might purge more than was meant."""
    for name in configuration.names(section.lower()):
        if name not in known:
            raise InvalidInput(
                f"[{section}] has no option {name!r}; its options are"
                f" {', '.join(known)}"
            )
