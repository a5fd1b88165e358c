"""The tool that runs the services' own tests through the lines in the manual."""

import sys
import types
import unittest
from unittest import mock

import testtools

from tools.services.catalog import SERVICES
from tools.services.own_tests import __main__ as own_tests
from tools.services.own_tests import runner

_LINES = "def purge(age):\n    return age\n"


def service_module():
    module = types.ModuleType("service")
    module.purge = lambda age: "the service's own"

    class Tests(unittest.TestCase):
        def test_passes(self):
            self.assertEqual(1, module.purge(1))

        def test_differs(self):
            self.assertEqual("the service's own", module.purge(1))

        def test_mocked(self):
            with mock.patch.object(module, "purge", return_value=2):
                self.assertEqual(2, module.purge(1))

    Tests.__module__, Tests.__qualname__ = "service", "Tests"
    module.Tests = Tests
    return module


class TestOwnTests(testtools.TestCase):
    def setUp(self):
        super().setUp()
        self.service = service_module()
        self.enterContext(mock.patch.dict(sys.modules, service=self.service))

    def faults(self, passing, *failing, lines=_LINES, second_try=""):
        listed = [f"Tests.{name}" for name in failing]
        claims = own_tests.Claims("service", lines, (passing, 0), listed)
        results = runner.run("service", lines, ["service.Tests"], second_try, [])
        return [it.splitlines()[0] for it in own_tests.faults(claims, **results)]

    def test_a_true_page_passes_and_a_mocked_call_does_not_count(self):
        self.assertEqual([], self.faults(1, "test_differs"))

    def test_a_failure_that_is_not_listed(self):
        self.assertEqual(["Tests.test_differs failed:"], self.faults(1))

    def test_a_listed_test_that_passes(self):
        self.assertEqual(
            ["Tests.test_passes is listed, but did not fail through a replacement"],
            self.faults(1, "test_differs", "test_passes"),
        )

    def test_a_listed_test_that_fails_before_the_call(self):
        self.service.Tests.test_differs = lambda test: test.fail()
        self.assertIn("Tests.test_differs failed:", self.faults(1, "test_differs"))

    def test_a_wrong_count(self):
        self.assertEqual(
            ["1 pass, and 0 on a second try; the page differs"],
            self.faults(2, "test_differs"),
        )

    def test_a_second_try_is_counted_apart(self):
        mended = """new = purge\ndef purge(age): return new("the service's own")"""
        self.assertEqual(
            ["1 pass, and 1 on a second try; the page differs"],
            self.faults(1, "test_differs", second_try=mended),
        )

    def test_a_replacement_that_nothing_calls(self):
        self.service.archive = lambda: None
        self.assertEqual(
            ["no test that passed has called the replacement of archive"],
            self.faults(1, "test_differs", lines=_LINES + "def archive(): pass"),
        )

    def test_a_changed_signature(self):
        with self.assertRaisesRegex(SystemExit, "purge must keep its signature"):
            self.faults(1, lines="def purge(days): pass")

    def test_the_page_has_lines_that_compile_for_each_service(self):
        for name in own_tests.TESTS:
            claims = own_tests.read_claims(SERVICES[name], own_tests.PAGE.read_text())
            compile(claims.source, claims.module, "exec")
            self.assertGreater(claims.passing[0], 0)
