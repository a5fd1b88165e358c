"""``purge-manage <service> ...``: the services' own commands, on our engine."""

from purge.cmd import options
from purge.cmd.dropins import nova, purges


def register(commands: options.Commands) -> None:
    nova.register(commands)
    purges.register(commands)
