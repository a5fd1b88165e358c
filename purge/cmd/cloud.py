"""``cloud status`` and ``cloud purge``."""

from purge.cmd import options


def register(commands: options.Commands) -> None:
    pass
