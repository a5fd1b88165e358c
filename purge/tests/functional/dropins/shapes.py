"""Small databases in the shapes of six more services'."""

import sqlalchemy as sa

from purge.tests.support import build
from purge.tests.support.build import key, reference, text


def _dated(metadata, name, *columns):
    date = sa.Column("deleted_at", sa.DateTime)
    build.table(metadata, name, key(), date, *columns, flag=None)


def heat(m):
    build.table(m, "raw_template", key(), flag=None)
    _dated(m, "stack", text("tenant"), reference("raw_template_id", "raw_template.id"))
    build.table(m, "event", key(), reference("stack_id", "stack.id"), flag=None)
    _dated(m, "service")


def keystone(m):
    owners = map(text, ["project_id", "trustor_user_id", "trustee_user_id"])
    _dated(m, "trust", sa.Column("expires_at", sa.DateTime), *owners)
    build.table(m, "trust_role", key("trust_id"), flag=None)


def barbican(m):
    build.table(m, "projects", key(), flag=sa.Boolean)
    build.table(m, "secrets", key(), flag=sa.Boolean)


def masakari(m):
    build.table(m, "failover_segments", key())
    build.table(m, "hosts", key())
    columns = text("notification_uuid", unique=True), text("status")
    build.table(m, "notifications", key(), *columns, dates=build.ALL_DATES)
    build.table(m, "vmoves", key(), text("notification_uuid", index=True))


def watcher(m):
    build.table(m, "goals", key(), text("uuid"), text("name"))
    build.table(m, "audits", key(), reference("goal_id", "goals.id"))
    build.table(m, "action_plans", key(), reference("audit_id", "audits.id"))
    build.table(m, "scoring_engines", key())


def trove(m):
    build.table(m, "instances", key(), flag=sa.Boolean)


ALL = heat, keystone, barbican, masakari, watcher, trove
