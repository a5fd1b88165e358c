from typing import Any


def status(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
