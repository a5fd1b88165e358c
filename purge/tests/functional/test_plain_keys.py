"""Plain keys are spelled into one list. Any other must stay text."""

import sqlalchemy as sa

from purge.db.connection import urls
from purge.tests.support.sketch import OLD, SketchTestCase

_ODD = ["a','b", 'a","b', "a\\", "a,b", "{a}", "50%", "%(x)s", "') OR ('1", "a\n", "é"]
_PLAIN = ["NULL", "", "0", "a-b_C"]


class TestKeys(SketchTestCase):
    def setUp(self):
        super().setUp()
        key = sa.Column("id", sa.String(36), primary_key=True)
        self.table("volumes", key, key=())
        owner = sa.ForeignKey("volumes.id", ondelete="CASCADE")
        refers = sa.Column("volume_id", sa.String(36), owner, index=True)
        self.table("extra", refers, flag=None)

    def test_each_goes_with_its_part_and_takes_no_other(self):
        self.add("volumes", "a", "b")
        self.add("extra", 1, 2, volume_id=lambda n: "ab"[n - 1])
        for key in *_ODD, *_PLAIN:
            self.add("volumes", key, age=OLD)
            self.add("extra", 3, volume_id=key)

            self.assertEqual(2, self.purge().total, key)

        self.assertLeft(volumes=["a", "b"], extra=[1, 2])

    def test_whatever_way_the_server_quotes(self):
        if self.backend != "mysql":
            self.skipTest("only MySQL has an sql_mode")
        self.add("volumes", "a")
        self.add("volumes", *_ODD, age=OLD)
        self.add("extra", *range(len(_ODD)), volume_id=_ODD.__getitem__)
        modes = {"sql_mode": "ANSI_QUOTES,NO_BACKSLASH_ESCAPES"}
        engine = urls.create_engine(self.engine.url.update_query_dict(modes))
        self.addCleanup(engine.dispose)

        self.purge(engine=engine)

        self.assertLeft(volumes=["a"], extra=[])
