"""The base class of the tests that need a database."""

import testtools

from purge.testing import databases, scenarios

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
