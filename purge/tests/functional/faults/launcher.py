"""Runs ``purge-manage`` for the trials, under the interpreter that runs this.

It imports the product once, and forks for each run: a line of JSON on standard
input asks for one. The run tells the trial of each step that it is about to take,
and waits for leave to go on. That is how a fault strikes at a known moment.
"""

import contextlib
import gc
import importlib
import json
import logging
import os
import re
import signal
import socket
import sys
import threading
import traceback

import sqlalchemy as sa

from purge.cmd import main as command
from purge.db.connection import session
from purge.tests.functional.faults import sabotage, service

_KEY = re.compile(rf"\b(?:{'|'.join(service.TABLES)})-\d+")
_DELETE = re.compile(r"\bDELETE FROM \W?(\w+)")
_LOCK = re.compile(r"(?s)(?:^SELECT count.*?FROM|SELECT) [`\"]?(\w+).*\bFOR UPDATE")
_PRELOADED = (
    "MySQLdb",
    "oslo_context.context",
    "psycopg",
    "psycopg2",
    "purge.cmd.connection",
    "purge.db.api",
    "pymysql",
    "rich.progress",
    "rich.table",
    "sqlalchemy.dialects.mysql",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
)


def _report_steps(gate):
    turn, transaction = threading.Lock(), threading.local()

    def step(kind, table=None, keys=(), text=""):
        rows = getattr(transaction, "rows", 0)
        with turn:
            gate.write(json.dumps([kind, table, sorted(keys), rows, text]) + "\n")
            gate.flush()
            gate.readline()

    @sa.event.listens_for(sa.Engine, "begin")
    def begin(connection):
        transaction.rows = 0

    @sa.event.listens_for(sa.Engine, "before_cursor_execute")
    def before(connection, cursor, statement, parameters, context, many):
        keys = set(_KEY.findall(f"{statement} {parameters!r}"))
        if found := _DELETE.search(statement):
            step("delete", found[1], keys)
        elif found := _LOCK.search(statement):
            step("lock", found[1], keys)
        elif keys:
            step("other", None, keys)
        elif statement == "BEGIN IMMEDIATE":
            # SQLite's one lock, taken for the rows that were read last.
            step("lock", None, getattr(transaction, "keys", ()))
        if keys:
            transaction.keys = keys

    @sa.event.listens_for(sa.Engine, "after_cursor_execute")
    def after(connection, cursor, statement, parameters, context, many):
        if _DELETE.search(statement):
            transaction.rows += cursor.rowcount

    @sa.event.listens_for(sa.Engine, "commit")
    def commit(connection):
        if transaction.rows:
            step("commit")

    @sa.event.listens_for(sa.Engine, "rollback")
    def rollback(connection):
        step("rollback")

    def overhear(record):
        if record.getMessage().startswith("rolled back"):
            step("error", text=record.getMessage())
        return record.levelno > logging.DEBUG

    session.LOG.setLevel(logging.DEBUG)
    session.LOG.addFilter(overhear)


def _run(address, arguments, broken):
    gate, output, errors = (socket.socket(socket.AF_UNIX) for _ in range(3))
    for channel in (gate, output, errors):
        channel.connect(address)
    os.dup2(output.fileno(), 1)
    os.dup2(errors.fileno(), 2)
    _report_steps(gate.makefile("rw"))
    if broken:
        sabotage.WAYS[broken]()
    return command.main(arguments)


def _start(*request):
    if pid := os.fork():
        return pid
    code = 1
    try:
        code = _run(*request)
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)


def main():
    for name in _PRELOADED:
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
    # Spares each run the copying of pages that the collector would touch.
    gc.freeze()
    running = set()
    try:
        for line in sys.stdin:
            verb, *request = json.loads(line)
            if verb == "start":
                running.add(answer := _start(*request))
            else:
                # Only now is the process reaped, so until now its id was safe to use.
                running.remove(*request)
                answer = os.waitstatus_to_exitcode(os.waitpid(*request, 0)[1])
            os.write(1, b"%d\n" % answer)
    finally:
        for pid in running:
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    main()
