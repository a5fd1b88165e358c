"""A few of the trials of ``tools.soak``, on random schemas."""

import pathlib
import random
import subprocess
import sys
from unittest import mock

import fixtures
import sqlalchemy as sa
import testtools

from purge.testing import databases
from purge.testing.scenarios import PerBackend
from purge.tests.functional.faults import sabotage
from purge.tests.functional.faults.judge import Violation
from tools.faults.results import write_into_manual
from tools.soak import database, faults, results, trial

_WRITES = {"revived", "referred"}


def trials(backend):
    """Yield a few trials on each of several schemas, since not every schema suits."""
    for first in range(0, 1500, database.TRIALS_TO_A_SCHEMA):
        setting = database.Setting.of(first)
        if setting.backend == backend and not setting.service:
            with database.opened(setting) as opened:
                for seed in range(first, first + 8):
                    yield trial.RandomTrial(opened, seed)


class TestTrials(PerBackend, testtools.TestCase):
    def test_until_each_fault_has_fired(self):
        databases.require(self.backend)
        with databases.scratch_database(self.backend) as scratch:
            url = sa.make_url(scratch.url)
        if self.backend != "sqlite" and (not url.host or "unix_socket" in url.query):
            self.skipTest("the relay needs a server that is reached by TCP")
        waiting = {*faults.choices(self.backend, random.Random()), *_WRITES}
        for each in trials(self.backend):
            if each.fault_name not in waiting and not waiting <= _WRITES:
                continue
            result = trial.hold(each)
            self.assertFalse(result.violations, result.failure(in_full=True))
            waiting -= {
                result.fired and result.removed and result.fault,
                *result.writes,
            }
            if not waiting:
                return
        self.fail(f"no trial had {waiting}")


class TestTheJudge(testtools.TestCase):
    def assert_caught(self, bug, promise, suits=bool):
        self.addCleanup(mock.patch.stopall)
        bug()
        held = map(trial.hold, filter(suits, trials("sqlite")))
        found = (v.promise for result in held for v in result.violations)
        self.assertTrue(promise in found, f"nothing was found to be {promise}")

    def test_a_revived_row_that_is_deleted(self):
        self.assert_caught(sabotage.forget_the_recheck, "lost")

    def test_a_row_that_is_not_copied(self):
        self.assert_caught(
            sabotage.keep_no_copy, "unkept", lambda each: each.job == "archive"
        )


class TestTheCommand(testtools.TestCase):
    def test_a_seed_repeats_its_trial(self):
        def figures():
            command = "-m tools.soak --backend sqlite --no-services --trials 3 --jobs 1"
            output = subprocess.check_output(
                [sys.executable, *command.split(), "--first-seed", "450"],
                cwd=results.MANUAL.parents[2],
                text=True,
            )
            return output.splitlines()[1:]

        first = figures()
        self.assertIn("| **All** | 3 | 0 |", "\n".join(first))
        self.assertEqual(first, figures())

    def test_the_manual_names_the_seeds_that_failed(self):
        page = pathlib.Path(self.useFixture(fixtures.TempDir()).path) / "soak.md"
        page.write_text(results.MANUAL.read_text())
        found = [
            results.Result(7, "mysql", "nova", "purge", "cut", fired=True, removed=5),
            results.Result(8, "mysql", "random", "trim", "cut", removed=2),
        ]
        found[0].limits.add("A limit")
        found[1].violations.append(Violation("lost", "a row is gone"))

        write_into_manual(results.markdown(found, "A run"), page)

        self.assertIn("| Fault: cut | 2 | 1 | 1 | 1 | 7 |", page.read_text())
        self.assertIn("| A limit | 1 | 7 |", page.read_text())
        self.assertIn("These seeds failed: 8.", page.read_text())
        self.assertIn("--first-seed 8 --trials 1", found[1].failure(in_full=False))
