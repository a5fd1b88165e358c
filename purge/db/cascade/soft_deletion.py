from typing import Any


def read_parts(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def soft_delete(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def undelete(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
