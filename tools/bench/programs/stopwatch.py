"""Runs commands in turn, and writes down their time, peak memory and exit code.

A child's peak memory starts from its parent's, so this one imports next to nothing.
"""

import json
import os
import sys
import time


def main(commands: str, result: str) -> None:
    started, kilobytes, code = time.monotonic(), 0, 0
    for command in json.loads(commands):
        _, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
        kilobytes = max(kilobytes, usage.ru_maxrss)
        if code := os.waitstatus_to_exitcode(status):
            break
    with open(result, "w") as file:
        json.dump([time.monotonic() - started, kilobytes * 1024 / 1e6, code], file)


if __name__ == "__main__":
    main(*sys.argv[1:])
