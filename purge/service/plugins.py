"""Finds the installed tasks, and sets up those that the configuration asks for."""

import logging
from typing import Any

import stevedore
from oslo_config import cfg

from purge.cmd.config import Configuration
from purge.db import arguments
from purge.exception import InvalidInput
from purge.service import settings
from purge.service.tasks import Task

ENTRY_POINT_GROUP = "purge.tasks"

_A_YEAR = 366 * 86_400
_INTERVAL = cfg.FloatOpt(
    "run_interval",
    default=3600,
    help="The seconds from the start of one cycle to the start of the next.",
)


def installed() -> dict[str, type[Task]]:
    # It would log a failure that we report in one line.
    logging.getLogger("stevedore.extension").setLevel(logging.CRITICAL)
    manager: Any = stevedore.ExtensionManager(
        ENTRY_POINT_GROUP, on_load_failure_callback=_refuse
    )
    if not manager.names():
        raise InvalidInput(
            f"no entry point is registered in {ENTRY_POINT_GROUP}, so the installation"
            " is stale; install db-purge[service] again"
        )
    for found in manager:
        is_task = isinstance(found.plugin, type) and issubclass(found.plugin, Task)
        if not is_task or not isinstance(getattr(found.plugin, "section", 0), str):
            _refuse(manager, found, TypeError("it is no Task with a section"))
    return {name: manager[name].plugin for name in sorted(manager.names())}


def options_of(task: type[Task]) -> list[cfg.Opt]:
    """Return a task's options. It may have a ``run_interval`` of its own."""
    return list({opt.dest: opt for opt in (_INTERVAL, *task.options)}.values())


def configured(
    configuration: Configuration, conf: settings.Settings
) -> dict[str, Task]:
    kinds, present = installed(), configuration.sections()
    tasks = {
        name: _set_up(kind, configuration, conf)
        for name, kind in kinds.items()
        if any(s.lower() in present for s in (kind.section, *kind.other_spellings))
    }
    if not tasks:
        sections = " or ".join(f"[{kind.section}]" for kind in kinds.values())
        raise InvalidInput(
            f"no task is configured, so there is nothing to do; add {sections} to a"
            " file that --config-file names"
        )
    return tasks


def _set_up(
    kind: type[Task], configuration: Configuration, conf: settings.Settings
) -> Task:
    options = {opt.dest: opt for opt in options_of(kind)}
    _vet_section(configuration, kind.section, list(options))
    conf.register_opts(list(options.values()), kind.section)
    for section, names in kind.other_spellings.items():
        _vet_section(configuration, section, list(names))
        for theirs, ours in names.items():
            values = settings.given(configuration, section, theirs)
            if ours is None or not values:
                continue
            before = conf[kind.section][ours]
            conf.set_text(options[ours], kind.section, values, f"[{section}] {theirs}")
            is_set = settings.given(configuration, kind.section, ours)
            if is_set and before != conf[kind.section][ours]:
                raise InvalidInput(
                    f"[{kind.section}] {ours} and [{section}] {theirs} disagree;"
                    " remove one of them"
                )
    try:
        arguments.number(
            "run_interval", conf[kind.section].run_interval, 0.001, _A_YEAR
        )
        return kind(conf[kind.section])
    except InvalidInput as error:
        raise InvalidInput(f"in [{kind.section}], {error}") from error


def _vet_section(configuration: Configuration, section: str, known: list[str]) -> None:
    settings.require_known(configuration, section, known)
    for name in configuration.names(section.lower()):
        # As a template leaves it. The default might purge more than was meant.
        if not settings.given(configuration, section, name):
            raise InvalidInput(
                f"[{section}] {name} is empty; give it a value, or remove the line"
            )


def _refuse(manager: object, entry_point: Any, error: BaseException) -> None:
    cause = " ".join(f"{type(error).__name__}: {error}".split())
    raise InvalidInput(
        f"the task {entry_point.name!r} cannot be loaded ({cause}); mend or uninstall"
        " its package"
    ) from error
