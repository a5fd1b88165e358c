import datetime

import testtools

from purge.exception import InvalidInput
from purge.service.coordination import Share
from purge.service.tasks.database_purge import Window

HOUR = 3600


class TestWindow(testtools.TestCase):
    def test_hours_until_it_opens_and_closes(self):
        for text, zone, now, expected in [
            ("01:00-05:00", "UTC", "2026-06-01T00:30", (0.5, 0)),
            ("01:00-05:00", "UTC", "2026-06-01T01:00", (0, 4)),
            ("01:00-05:00", "UTC", "2026-06-01T05:00", (20, 0)),
            ("22:00 - 4:30", "UTC", "2026-06-01T23:00", (0, 5.5)),
            ("22:00 - 4:30", "UTC", "2026-06-01T04:00", (0, 0.5)),
            ("20:00-24:00", "UTC", "2026-06-01T23:00", (0, 1)),
            ("01:00-05:00", "Asia/Tokyo", "2026-06-01T15:00", (1, 0)),
            # The nights on which the clocks change.
            ("01:00-05:00", "Europe/Paris", "2026-03-29T00:00", (0, 3)),
            ("01:00-05:00", "Europe/Paris", "2026-10-24T23:00", (0, 5)),
        ]:
            window = Window.parse(text, zone)
            moment = datetime.datetime.fromisoformat(now + "Z")
            found = window.opens_in(moment) / HOUR, window.closes_in(moment) / HOUR
            self.assertEqual(expected, found, (text, zone, now))

    def test_refusals(self):
        for text in "night", "1-5", "01:00", "01:00-01:00", "25:00-02:00", "1:60-2:00":
            self.assertRaises(InvalidInput, Window.parse, text, "UTC")
        for zone in "Mars", "Europe", "":
            self.assertRaises(InvalidInput, Window.parse, "01:00-05:00", zone)


class TestShare(testtools.TestCase):
    def test_each_slot_is_one_nodes(self):
        for nodes in 1, 2, 3, 7, 12:
            slots = [slot for n in range(nodes) for slot in Share(n, nodes).of(10)]
            self.assertEqual(list(range(10)), slots)
