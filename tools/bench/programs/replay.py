"""Sends a purge's recorded DELETEs and COMMITs: no look, no lock and no count."""

import concurrent.futures
import importlib
import json
import pathlib
import sys
from collections.abc import Iterator
from typing import Any


def send(connection: Any, transactions: Iterator[list[str]]) -> None:
    for statements in transactions:
        for statement in statements:
            connection.cursor().execute(statement)
        connection.commit()


def main(driver: str, address: str, path: str, workers: str) -> None:
    script = json.loads(pathlib.Path(path).read_text())
    connect = importlib.import_module(driver).connect
    connections = [connect(**json.loads(address)) for _ in range(int(workers))]
    for connection in connections:
        send(connection, iter([script["settings"]]))
    with concurrent.futures.ThreadPoolExecutor() as threads:
        for shared in map(iter, script["tables"]):
            list(threads.map(send, connections, [shared] * len(connections)))


if __name__ == "__main__":
    main(*sys.argv[1:])
