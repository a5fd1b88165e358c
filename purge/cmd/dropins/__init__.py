"""``purge-manage <service> ...``: the services' own commands, on our engine."""

from purge.cmd import options
from purge.cmd.dropins import cinder, glance, manila, nova


def register(commands: options.Commands) -> None:
    for service in (nova, cinder, manila, glance):
        service.register(commands)
