"""The test harness that a service adds to its own tests.

See docs/developers/harness.md.

pytest imports this package on every run, for the plugin's sake, so the exported
names are only loaded when they are asked for.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from purge.testing.mixin import PurgeChecksMixin
    from purge.testing.rows import RowFactory

__all__ = ["PurgeChecksMixin", "RowFactory"]

_MODULES = {"PurgeChecksMixin": "mixin", "RowFactory": "rows"}
_EXTRA = ("fixtures", "oslotest", "testresources", "testscenarios", "testtools")


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import(_MODULES[name]), name)


def _import(module: str) -> Any:
    try:
        return importlib.import_module(f"{__name__}.{module}")
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA:
            raise
        raise ModuleNotFoundError(
            f"the purge harness needs {error.name}, which comes with the [testing]"
            " extra; run: pip install 'db-purge[testing]'",
            name=error.name,
        ) from None
