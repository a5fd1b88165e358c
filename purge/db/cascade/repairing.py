from typing import Any


def repair(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
