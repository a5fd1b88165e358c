"""Runs the real ``purge-service``, and waits on what it does."""

import importlib.metadata
import os
import pathlib
import re
import signal
import subprocess
import sys
import tempfile
import time

from purge.tests.support import base

PURGE_SERVICE = [sys.executable, "-m", "purge.service"]
DOMAIN_PURGE = "[zone_manager:domain_purge]\nrun_interval = 0.2\n"

_DEADLINE = 300


def require_entry_points():
    if "domain_purge" not in importlib.metadata.entry_points(group="purge.tasks").names:
        raise AssertionError(
            "the installed entry points are stale; run: pip install -e"
            " '.[postgresql,service,testing]'"
        )


class Process:
    """A service with a folder of its own, for its configuration, log and metrics."""

    def __init__(self, test, text, *arguments, files=None, encoding="utf-8"):
        require_entry_points()
        self.folder = pathlib.Path(test.enterContext(tempfile.TemporaryDirectory()))
        self._log = self.folder / "log"
        self.metrics = self.folder / "purge.prom"
        configuration = self.folder / "purge.conf"
        own = f"[purge_service]\nmetrics_file = {self.metrics}\n"
        configuration.write_bytes((own + text).encode(encoding))
        for name, content in (files or {}).items():
            (self.folder / name).parent.mkdir(exist_ok=True)
            (self.folder / name).write_text(content)
        environment = base.clean_environment()
        paths = filter(None, [str(self.folder), environment.get("PYTHONPATH")])
        environment["PYTHONPATH"] = os.pathsep.join(paths)
        environment["XDG_CACHE_HOME"] = str(self.folder)
        with self._log.open("wb") as log:
            self.popen = subprocess.Popen(
                [*PURGE_SERVICE, "--config-file", configuration, *arguments],
                env=environment,
                stdout=log,
                stderr=log,
            )
        test.addCleanup(self.kill)

    @property
    def log(self):
        return self._log.read_text()

    def figure(self, name, task="domain_purge"):
        text = self.metrics.read_text() if self.metrics.exists() else ""
        found = re.search(rf'(?m)^purge_service_{name}{{task="{task}"}} (\S+)$', text)
        return float(found[1]) if found else 0

    def until(self, condition):
        deadline = time.monotonic() + _DEADLINE
        while not condition():
            if self.popen.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"that never happened; log:\n{self.log[-4000:]}")
            time.sleep(0.05)

    def until_logged(self, text):
        self.until(lambda: text in self.log)

    def until_cycles(self, more, task="domain_purge"):
        wanted = self.figure("cycles_total", task) + more
        self.until(lambda: self.figure("cycles_total", task) >= wanted)

    def exit_code(self):
        return self.popen.wait(_DEADLINE)

    def terminate(self):
        self.popen.send_signal(signal.SIGTERM)
        return self.exit_code()

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class ServiceTestCase(base.DatabaseTestCase):
    def start(self, text, *arguments, url=None, **settings):
        database = f"[database]\nconnection = {url or self.url}\n"
        return Process(self, database + text, *arguments, **settings)
