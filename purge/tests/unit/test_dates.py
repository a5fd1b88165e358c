import datetime
import os
import time
from unittest import mock

import testtools

from purge.cmd.dropins import dates
from purge.exception import InvalidInput


class TestDates(testtools.TestCase):
    def setUp(self):
        super().setUp()
        self.addCleanup(time.tzset)
        self.enterContext(mock.patch.dict(os.environ, TZ="CET-1CEST,M3.5.0,M10.5.0"))
        time.tzset()

    def test_spellings_that_jobs_use(self):
        for moment, spellings in {
            "2015-10-07 00:00:00": [
                "2015-10-07",
                "2015-10-7",
                " 2015-10-07 00:00\n",
                "2015/10/07",
                "20151007",
                "10/07/15",
                "Oct 7 2015",
                "october 07, 2015",
                "Wednesday, 7 Oct 2015",
                "Wed Oct  7 12:00:00 AM UTC 2015",
            ],
            "2015-10-21 16:29:05": [
                "2015-10-21 16:29:05",
                "2015-10-21T16:29:05Z",
                "2015-10-21T18:29:05+02:00",
                "2015-10-21 09:29:05 -0700",
                "2015-10-21 21:59:05+0530",
                "10/21/2015 16:29:05",
                "21.10.2015 16:29:05",
                "Wed Oct 21 16:29:05 UTC 2015",
                "Wed Oct 21 18:29:05 CEST 2015",
                "Wed Oct 21 19:29:05 +03 2015",
                "Wed Oct 21 04:29:05 PM UTC 2015",
                "Wed 21 Oct 2015 04:29:05 PM UTC",
                "Wed 21 Oct 16:29:05 GMT 2015",
                "Wed, 21 Oct 2015 16:29:05 +0000",
            ],
            "2015-10-21 16:29:05.123456": ["2015-10-21T16:29:05,123456789+00:00"],
        }.items():
            for text in spellings:
                self.assertEqual(f"{moment}+00:00", str(dates.read(text)), text)

    def test_what_is_refused_and_why(self):
        for cause, spellings in {
            "is empty": ["", "  "],
            "is not a date": ["30", "30 days ago", "nil", "Oct 21", "2015-10", "12:00"],
            "2015-07-10 or 2015-10-07": ["10/07/2015", "7.10.2015", "07-10-2015"],
            "month/day/year": ["21/10/15"],
            "not a day of the calendar": ["2015-02-30", "Foo 1 2015", "99999999"],
            "is a Wednesday": ["Mon Oct 21 2015"],
            "CST is neither": ["Wed Oct 21 16:29:05 CST 2015"],
            "not a time of day": [
                "2015-10-21 25:00",
                "2015-10-21 13:00 PM",
                "2015-10-21 10:00+99",
            ],
            "before 1970": ["0001-01-01"],
            "more than a day ahead": ["9999-12-31 23:59-1200"],
        }.items():
            for text in spellings:
                error = self.assertRaises(InvalidInput, dates.read, text)
                self.assertIn(cause, str(error))

    def test_local_time_may_be_ahead_of_utc(self):
        now = datetime.datetime.now(datetime.timezone.utc)
        soon, late = (now + datetime.timedelta(hours=hours) for hours in (14, 25))
        self.assertEqual(soon, dates.read(soon.replace(tzinfo=None).isoformat()))
        self.assertRaises(InvalidInput, dates.read, late.isoformat())
