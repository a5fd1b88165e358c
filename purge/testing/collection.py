"""Adds the harness's tests and fixtures to a pytest run that asked for them."""

import sys
import unittest
from collections.abc import Generator, Iterator
from typing import Any

import pytest
import sqlalchemy as sa

from purge.testing import checks, databases
from purge.testing.project import Project, Settings
from purge.testing.rows import RowFactory


class PurgeChecks:
    def __init__(self, config: pytest.Config) -> None:
        # Unlike "python -m pytest", "pytest" would not find a profile's module here.
        sys.path.append(str(config.invocation_params.dir))
        backends = config.getoption("purge_backend") or databases.BACKENDS
        self.project = Project(
            Settings(
                profile=config.getoption("purge_profile"),
                alembic_config=config.getoption("purge_alembic_config"),
                backends=list(dict.fromkeys(backends)),
                fail_on_warnings=bool(config.getoption("purge_fail_on_warnings")),
                schema=config.getoption("purge_postgresql_schema"),
                roots=[config.rootpath],
            )
        )
        self.checks: list[checks.Check] = [
            checks.list_covers_every_table,
            checks.children_come_before_parents,
            checks.other_rules_hold,
            checks.purge_removes_the_right_rows,
        ]
        if config.getoption("purge_every_revision"):
            self.checks.append(checks.purge_works_at_every_revision)
        config.addinivalue_line("markers", "purge: a check of the purge profile")

    @pytest.hookimpl(wrapper=True)
    def pytest_make_collect_report(
        self, collector: pytest.Collector
    ) -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
        report = yield
        if isinstance(collector, pytest.Session):
            report.result += [
                _Item.from_parent(
                    collector,
                    name=name,
                    nodeid=f"purge::{name}",
                    arguments=(check, self.project, backend),
                )
                for backend in self.project.settings.backends
                for check in self.checks
                for name in [f"test_{check.__name__}_on_{backend}"]
            ]
        return report

    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> None:
        if "purge_engine" in metafunc.fixturenames:
            backends = self.project.settings.backends
            metafunc.parametrize("purge_engine", backends, indirect=True)

    @pytest.fixture
    def purge_engine(self, request: pytest.FixtureRequest) -> Iterator[sa.Engine]:
        """The migrated scratch database, on each backend in turn."""
        try:
            databases.require(request.param)
        except unittest.SkipTest as reason:
            pytest.skip(str(reason))
        with self.project.schema(request.param).borrowed() as engine:
            yield engine

    @pytest.fixture
    def purge_rows(self, purge_engine: sa.Engine) -> RowFactory:
        """Makes valid rows in purge_engine."""
        return RowFactory(purge_engine, self.project.profile)


class _Item(pytest.Item):
    def __init__(
        self, *, arguments: tuple[checks.Check, Project, str], **node: Any
    ) -> None:
        super().__init__(**node)
        self._arguments = arguments
        self.add_marker("purge")

    def runtest(self) -> None:
        try:
            failure = checks.failure_of(*self._arguments)
        except unittest.SkipTest as reason:
            raise pytest.skip.Exception(str(reason), _use_item_location=True) from None
        if failure is not None:
            pytest.fail(failure, pytrace=False)

    def reportinfo(self) -> tuple[str, int, str]:
        return str(self.config.rootpath / "purge"), 0, self.name
