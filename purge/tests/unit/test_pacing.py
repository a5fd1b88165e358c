"""Batch sizes, against made-up servers whose cost is known."""

import testtools

from purge.db.request import Pacer, Pacing


def sizes(overhead, per_row, **settings):
    pacer, found = Pacer(Pacing(**settings)), []
    for _ in range(30):
        found.append(pacer.size)
        pacer.observe(pacer.size, overhead + per_row * pacer.size)
    return found


class TestPacer(testtools.TestCase):
    def test_batches_settle_on_the_target_time(self):
        self.assertAlmostEqual(240, sizes(0.01, 0.001)[-1], delta=5)

    def test_they_grow_by_steps_up_to_the_hard_limit(self):
        self.assertEqual([2500, 5000, 10_000, 10_000], sizes(0, 1e-9)[:4])

    def test_a_fixed_size_stays(self):
        self.assertEqual({7}, set(sizes(1, 1, batch_size=7)))

    def test_a_slow_line_does_not_leave_them_tiny(self):
        self.assertGreater(sizes(0.5, 0.0001)[-1], 2000)

    def test_slow_rows_do(self):
        self.assertLessEqual(sizes(0, 0.1)[-1], 100)
