import contextlib
import sys
import unittest


def _enter_context(case, manager):
    stack = contextlib.ExitStack()
    case.addCleanup(stack.close)
    return stack.enter_context(manager)


if sys.version_info < (3, 11):
    unittest.TestCase.enterContext = _enter_context
