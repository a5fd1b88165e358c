from typing import Any


def create_indexes(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def drop_indexes(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def missing_indexes(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
