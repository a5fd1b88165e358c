from typing import Any

from purge.db.engine.runner import Variation


class ApiDatabaseCleanup(Variation):
    def __init__(self, *args: Any) -> None:
        raise NotImplementedError
