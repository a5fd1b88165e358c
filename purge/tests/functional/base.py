"""What the tests that need a database, or run the command, share."""

import os
import subprocess
import sys

import testtools
from oslo_context import context

from purge.testing import databases, scenarios

ADMIN = context.get_admin_context()
PURGE_MANAGE = [sys.executable, "-m", "purge.cmd"]

_DATABASES = {name: databases.DatabaseResource(name) for name in databases.BACKENDS}


class DatabaseTestCase(scenarios.PerBackend, testtools.TestCase):
    """Runs each test on each of ``backends``, with an empty database.

    A test has ``self.backend``, ``self.engine`` (from oslo.db) and ``self.url``.
    """

    def setUp(self):
        super().setUp()
        databases.require(self.backend)
        database = _DATABASES[self.backend].get()
        self.addCleanup(database.empty)
        self.url = database.url
        self.engine = self.enterContext(database.engine())

    def spy(self, owner, name):
        """Return a list that gains the arguments of each call of a method."""
        method, calls = getattr(owner, name), []
        self.patch(owner, name, lambda *given: calls.append(given) or method(*given))
        return calls

    def manage(self, *arguments, **settings):
        """Run ``purge-manage`` on the test's database."""
        return manage("--connection", self.url, *arguments, **settings)


def manage(*arguments, environment=None, **settings):
    """Run ``purge-manage`` as a process, and return it with its output as text."""
    return subprocess.run(
        [*PURGE_MANAGE, *map(str, arguments)],
        env=clean_environment() | (environment or {}),
        capture_output=True,
        text=True,
        timeout=300,
        **settings,
    )


def clean_environment():
    return {key: value for key, value in os.environ.items() if key[:3] != "OS_"}
