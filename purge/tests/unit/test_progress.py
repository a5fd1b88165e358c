import logging

import fixtures
import testtools

from purge.cmd import progress
from purge.report import Progress


class TestLogLines(testtools.TestCase):
    def test_each_pause_is_logged_as_it_starts_and_ends(self):
        self.useFixture(fixtures.MockPatch("sys.stderr")).mock.isatty = lambda: False
        log = self.useFixture(
            fixtures.FakeLogger(progress.LOG.name, level=logging.INFO)
        )
        with progress.shown_side_by_side() as listener:
            tell = listener("cell a: ")
            for activity, detail in [
                ("paused", "lag is 3 s"),
                ("paused", "lag is 2 s"),
                ("purging", "volumes"),
                ("paused", "load"),
            ]:
                tell(Progress(activity, detail, 0, 0))
        self.assertEqual(
            [
                "cell a: paused: lag is 3 s",
                "cell a: purging volumes",
                "cell a: paused: load",
            ],
            log.output.splitlines(),
        )
