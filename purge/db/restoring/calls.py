from typing import Any


def restore(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def restore_export(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
