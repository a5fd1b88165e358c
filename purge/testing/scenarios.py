"""Runs each test of a class once for each backend, under any test runner."""

import functools
import sys
import unittest
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import testscenarios
from typing_extensions import Self

from purge.exception import InvalidInput
from purge.testing import databases

# Keeps this module's frames out of unittest's tracebacks.
__unittest = True


class PerBackend:
    """Turns ``test_x`` into ``test_x_on_sqlite``, ``test_x_on_mysql`` and so on.

    A class's own ``scenarios``, as testscenarios writes them, multiply with the
    backends. They are applied when the class is made: testscenarios would do it
    in ``load_tests`` or ``run``, of which pytest ignores one and breaks the other.
    """

    backends: Sequence[str] = databases.BACKENDS
    #: The backend of the running test.
    backend: str

    #: The name of the running test's own scenario, if the class has any.
    _scenario = ""
    #: The tests and scenarios of a class as they were written.
    _written: ClassVar[dict[str, Any]]
    #: For each generated test, the attributes that its scenario sets.
    _parameters: ClassVar[dict[str, dict[str, Any]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not issubclass(cls, unittest.TestCase):
            return
        if isinstance(cls.backends, str) or not cls.backends:
            raise InvalidInput(
                f"{cls.__name__}.backends must be a list with one or more of"
                f" {', '.join(databases.BACKENDS)}"
            )
        cls._written = _as_written(cls)
        tests: dict[str, Any] = {}
        for ancestor in reversed(cls.__mro__):
            tests |= _as_written(ancestor)
        scenarios = testscenarios.multiply_scenarios(
            tests.pop("scenarios", None) or [("", {})],
            [(f"on_{backend}", {"backend": backend}) for backend in cls.backends],
        )
        tests = {name: test for name, test in tests.items() if callable(test)}
        for name in [*tests, *cls._parameters, "scenarios"]:
            setattr(cls, name, None)
        cls._parameters = {}
        for name in filter(cls._includes, tests):
            for label, parameters in scenarios:
                variant = "_".join([name, *filter(None, label.split(","))])
                cls._parameters[variant] = {
                    **parameters,
                    "_scenario": label.rpartition(",")[0],
                }
                setattr(cls, variant, _named(tests[name], variant))

    @classmethod
    def _includes(cls, test: str) -> bool:
        return True

    def __new__(cls, methodName: str = "", *args: Any, **kwargs: Any) -> Self:
        test = super().__new__(cls)
        vars(test).update(cls._parameters.get(methodName, {}))
        return test

    def run(self, result: Any = None) -> Any:
        if type(result).__module__.startswith("_pytest."):
            result = _PytestResult(result)
        return super().run(result)  # type: ignore[misc]


class _PytestResult:
    """testtools gives a failure as text with no traceback, which pytest trips over."""

    def __init__(self, item: Any) -> None:
        self._item = item

    def __getattr__(self, name: str) -> Any:
        return getattr(self._item, name)

    def addFailure(self, test: object, error: Any) -> None:
        import pytest

        if error[2] is None:
            try:
                pytest.fail(str(error[1]), pytrace=False)
            except pytest.fail.Exception:
                error = sys.exc_info()
        self._item.addFailure(test, error)

    addError = addFailure


def _as_written(cls: type) -> dict[str, Any]:
    if "_written" in vars(cls):
        return dict(vars(cls)["_written"])
    return {
        name: value
        for name, value in vars(cls).items()
        if name.startswith("test") or name == "scenarios"
    }


def _named(test: Callable[[Any], Any], name: str) -> Callable[[Any], Any]:
    @functools.wraps(test)
    def variant(self: Any) -> Any:
        __tracebackhide__ = True
        return test(self)

    variant.__name__ = name
    return variant
