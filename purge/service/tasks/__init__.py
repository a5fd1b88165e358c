"""What a periodic task is. ``docs/developers/tasks.md`` tells how to write one."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from oslo_config import cfg
from oslo_context.context import RequestContext

from purge.service.coordination import Share
from purge.service.storage import Storage

if TYPE_CHECKING:
    from purge.service.central import Central
    from purge.service.rpc import CentralClient

__all__ = ["Cycle", "Task"]


@dataclasses.dataclass(frozen=True)
class Cycle:
    """What a task is given for one run."""

    #: An administrator's, with a request ID of its own.
    context: RequestContext
    central: "Central | CentralClient"
    share: Share
    should_stop: Callable[[], bool]


class Task(abc.ABC):
    #: The task runs if this section is in the configuration.
    section: ClassVar[str]
    #: The options of that section, besides ``run_interval``.
    options: ClassVar[Sequence[cfg.Opt]] = ()
    #: Sections that do as well, each with its names for the options. None ignores one.
    other_spellings: ClassVar[Mapping[str, Mapping[str, str | None]]] = {}
    #: Whether each node runs it, on its own share. If not, one node runs it.
    divisible: ClassVar[bool] = False

    def __init__(self, conf: Any) -> None:
        """Take the section's options, and raise InvalidInput for a bad one."""
        self.conf = conf

    def check(self, context: RequestContext, storage: Storage) -> None:  # noqa: B027
        """At start-up, try the task's calls on a storage that only vets them."""

    def seconds_until_allowed(self) -> float:
        """Return how long a cycle that is due must still wait."""
        return 0

    @abc.abstractmethod
    def run(self, cycle: Cycle) -> int:
        """Do one cycle's work, and return how many things were removed."""
