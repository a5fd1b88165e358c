"""``db compact``."""

from purge.cmd import options


def register(commands: options.Commands) -> None:
    pass
