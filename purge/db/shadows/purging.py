from typing import Any


def purge_shadow_rows(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
