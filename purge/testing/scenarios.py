"""Runs each test of a class once for each backend, under any test runner."""

import functools
import unittest
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import testscenarios

from purge.testing import databases


class PerBackend:
    """Turns ``test_x`` into ``test_x_on_sqlite``, ``test_x_on_mysql`` and so on.

    A class's own ``scenarios``, as testscenarios writes them, multiply with the
    backends. They are applied when the class is made: testscenarios would do it
    in ``load_tests`` or ``run``, of which pytest ignores one and breaks the other.
    """

    backends: Sequence[str] = databases.BACKENDS
    #: The backend of the running test.
    backend: str

    #: The tests and scenarios of a class as they were written.
    _written: ClassVar[dict[str, Any]]
    #: For each generated test, the attributes that its scenario sets.
    _parameters: ClassVar[dict[str, dict[str, Any]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not issubclass(cls, unittest.TestCase):
            return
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
        for name, test in tests.items():
            for label, parameters in scenarios:
                variant = "_".join([name, *filter(None, label.split(","))])
                cls._parameters[variant] = parameters
                setattr(cls, variant, _named(test, variant))

    def __new__(cls, methodName: str = "", *args: Any, **kwargs: Any) -> Self:
        test = super().__new__(cls)
        vars(test).update(cls._parameters.get(methodName, {}))
        return test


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
