"""The least that one connection must do: unchecked DELETEs, in one transaction."""

import importlib
import json
import sys


def main(driver: str, address: str, cutoff: str, *statements: str) -> None:
    connection = importlib.import_module(driver).connect(**json.loads(address))
    for statement in statements:
        connection.cursor().execute(statement, {"cutoff": cutoff})
    connection.commit()


if __name__ == "__main__":
    main(*sys.argv[1:])
