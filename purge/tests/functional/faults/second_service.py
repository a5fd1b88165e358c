"""A second service on trial, whose profile declares its rules, shared rows and history.

Keys are made as in ``service``.
"""

import datetime

import sqlalchemy as sa

from purge.profiles import expires, history, part, shared
from purge.tests.support import build

#: What a live row of ``functions`` has in place of NULL.
NEVER = datetime.datetime(1900, 1, 1)

PURGE_TABLE_LIST = [
    *("roles", "trusts", "secrets", "functions", "steps", "moves", "notices"),
    *("traces", "faults", "stacks", "templates", "files"),
]
EXEMPT_TABLES = {"*": "belongs to another trial"}
EXPIRY_RULES = [
    expires("trusts.expires_at"),
    expires("trusts.deleted_at"),
    expires("secrets.deleted_at", flag="is_deleted"),
    expires("functions.deleted_at", live_date=NEVER),
    expires("notices.updated_at,created_at", where={"status": ["finished"]}),
    expires("stacks.deleted_at"),
]
HISTORY_RULES = [history("faults.created_at", keep_newest_of="stack_id")]
LINKS = [
    part("roles.trust_id", "trusts.id"),
    part("moves.notice_id", "notices.id"),
    part("steps.move_id", "moves.id"),
    part("faults.stack_id", "stacks.id", never_flagged=True),
    part("traces.fault_id", "faults.id"),
    shared("stacks.template_id", "templates.id"),
    shared("templates.file_id", "files.id"),
]

METADATA = sa.MetaData()


def _define(name, *columns, dates=(), flag=None):
    dated = (sa.Column(date, sa.DateTime) for date in dates)
    key, note = build.key("id", sa.String(36)), build.text("note", 64)
    build.table(METADATA, name, key, note, *columns, *dated, flag=flag)


_define("trusts", dates=["expires_at", "deleted_at"])
_define("roles", build.text("trust_id", index=True))
_define("secrets", sa.Column("is_deleted", sa.Boolean), dates=["deleted_at"])
_define("functions", dates=["deleted_at"])
_define("notices", build.text("status"), dates=["created_at", "updated_at"])
_define("moves", build.text("notice_id", index=True), dates=["created_at"])
_define("steps", build.reference("move_id", "moves.id"))
_define("files")
_define("templates", build.text("file_id", index=True))
_define("stacks", build.reference("template_id", "templates.id"), dates=["deleted_at"])
_define(
    "faults",
    build.reference("stack_id", "stacks.id"),
    dates=["created_at"],
    flag=sa.Integer,
)
_define("traces", build.reference("fault_id", "faults.id"))
