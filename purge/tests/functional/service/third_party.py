"""A task such as another package would register."""

import logging
import time

from oslo_config import cfg

from purge.service.tasks import Task

LOG = logging.getLogger(__name__)


def package(target=f"{__name__}:Dawdler"):
    """Return the files that register a task, for a folder on the Python path."""
    return {
        "other-1.dist-info/METADATA": "Name: other\nVersion: 1\n",
        "other-1.dist-info/entry_points.txt": f"[purge.tasks]\ndawdler = {target}\n",
    }


class Dawdler(Task):
    """Takes longer than its interval, and fails in its second cycle."""

    section = "task:dawdler"
    options = [cfg.IntOpt("removes", default=1)]
    cycles = 0

    def run(self, cycle):
        self.cycles += 1
        LOG.info("<in>")
        time.sleep(self.conf.run_interval * 5)
        LOG.info("<out>")
        if self.cycles == 2:
            raise RuntimeError("no luck at amqp://user:sesame@host \x1b[2J")
        return self.conf.removes
