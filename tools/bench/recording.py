"""Notes the DELETEs of a purge, so that they can be timed without all the rest."""

import functools
import itertools
import json
import os
import pathlib
import re
import types
from typing import Any

import sqlalchemy as sa

from purge.db import api
from tools.bench import cache, images
from tools.bench.datasets import AGE_IN_DAYS, Dataset

_DELETE = re.compile(r"\bDELETE FROM (\S+)")
#: Those of a purge's settings that bear on how a DELETE is carried out.
_SETTINGS = {
    "mysql": [
        "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
        "SET in_predicate_conversion_threshold = 0",
    ],
    "postgresql": ["SET enable_seqscan = off", "SET jit = off"],
}


@functools.cache
def recorded(dataset: Dataset) -> pathlib.Path:
    """Purge a copy, and return a file for ``programs/replay.py``."""
    with images.fresh_copy(dataset.backend, cache.built(dataset).image) as url:
        transactions = _deletes_of_a_purge(sa.create_engine(url))
    # A transaction's last DELETE is that of the table which is being swept.
    by_table = itertools.groupby(transactions, lambda it: _DELETE.findall(it[-1]))
    script = {
        "settings": _SETTINGS[dataset.backend],
        "tables": [list(group) for _, group in by_table],
    }
    path = cache.home() / f"deletes-{dataset.key}.json"
    path.write_text(json.dumps(script))
    os.sync()
    return path


def _deletes_of_a_purge(engine: sa.Engine) -> list[list[str]]:
    committed: list[list[str]] = []
    current: list[str] = []

    def note(_: Any, cursor: Any, statement: str, values: Any, *rest: Any) -> None:
        if _DELETE.search(statement):
            current.append(os.fsdecode(cursor.mogrify(statement, values)))

    sa.event.listen(engine, "begin", lambda _: current.clear())
    sa.event.listen(engine, "after_cursor_execute", note)
    sa.event.listen(engine, "commit", lambda _: committed.append(list(current)))
    admin = types.SimpleNamespace(is_admin=True)
    api.purge_deleted_rows(admin, AGE_IN_DAYS, engine=engine)
    engine.dispose()
    return list(filter(None, committed))
