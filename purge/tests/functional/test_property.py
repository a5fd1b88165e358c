"""Purges random schemas full of random rows, and compares with the model.

PURGE_PROPERTY_SEEDS=500 tries the first 500 seeds on each backend, and
PURGE_PROPERTY_SEEDS=137:138 that one seed.
"""

import os
import traceback

import testtools
from oslo_db.sqlalchemy import engines

from purge.testing import databases, rows, verification
from purge.testing.scenarios import PerBackend
from purge.tests.support import random_schema

# Each backend has seeds of its own, so that together they see more schemas.
_SEEDS = {"sqlite": "0:120", "mysql": "1000:1030", "postgresql": "2000:2030"}
_SHARES = 2


class TestRandomSchemas(PerBackend, testtools.TestCase):
    # In shares, which the runner can spread over its workers.
    scenarios = [(f"share_{n}", {"share": n}) for n in range(_SHARES)]

    def test_purge_matches_the_model(self):
        bounds = os.environ.get("PURGE_PROPERTY_SEEDS") or _SEEDS[self.backend]
        seeds = range(*map(int, bounds.split(":")))[self.share :: _SHARES]
        if not seeds:
            self.skipTest("the other share has all the seeds")
        databases.require(self.backend)
        with databases.scratch_database(self.backend) as database:
            failures = [it for seed in seeds if (it := self.failure(database, seed))]
        if failures:
            self.fail("\n\n".join([f"{len(failures)} seeds failed", *failures[:3]]))

    def failure(self, database, seed):
        case = random_schema.random_case(seed)
        try:
            result = check_case(database, case, seed)
            problem = str(result) if result.discrepancies else None
        except Exception:
            problem = traceback.format_exc()
        return problem and f"PURGE_PROPERTY_SEEDS={seed}:{seed + 1}\n{case}\n{problem}"


def check_case(database, case, seed):
    # SQLite's foreign keys are off under oslo.db, unless a service asks for them.
    engine = engines.create_engine(
        database.url,
        sqlite_fk=seed % 3 == 0,
        sqlite_synchronous=False,
        mysql_sql_mode="TRADITIONAL",
        max_retries=0,
    )
    try:
        case.metadata.create_all(engine)
        rows.RowFactory(engine, case.profile).fill(
            seed=seed, rows_per_table=case.rows_per_table, tidy=seed % 4 == 0
        )
        case.endanger(engine)
        with random_schema.temper(seed):
            if case.trimmed:
                trim = case.arguments | {"tables": [case.trimmed], "trim": True}
                result = verification.verify_purge(engine, case.profile, **trim)
                if result.discrepancies:
                    return result
            return verification.verify_purge(engine, case.profile, **case.arguments)
    finally:
        engine.dispose()
        database.empty()
