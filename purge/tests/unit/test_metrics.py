import math

import testtools

from purge.metrics import Metric, render


class RenderTest(testtools.TestCase):
    def test_metrics_of_one_name_share_a_heading(self):
        text = render(
            [
                Metric("rows", "Rows.", [({"cell": "a"}, 1)]),
                Metric("runs_total", "Runs.", [({}, 2.5)], "counter"),
                Metric("rows", "Rows.", [({"cell": "b"}, True)]),
                Metric("unknown", "Has no samples.", []),
            ]
        )
        self.assertEqual(
            "# HELP rows Rows.\n# TYPE rows gauge\n"
            'rows{cell="a"} 1\nrows{cell="b"} 1\n'
            "# HELP runs_total Runs.\n# TYPE runs_total counter\nruns_total 2.5\n",
            text,
        )

    def test_a_label_cannot_end_its_line_or_its_quotes(self):
        text = render([Metric("m", "a\nb", [({"table": 'x"\\\ny', "k": ""}, 0)])])
        self.assertEqual(
            ["# HELP m a\\nb", "# TYPE m gauge", 'm{table="x\\"\\\\\\ny",k=""} 0'],
            text.splitlines(),
        )

    def test_numbers_that_are_not_finite(self):
        samples = [({}, value) for value in (math.nan, math.inf, -math.inf)]
        lines = render([Metric("m", "M.", samples)]).splitlines()
        self.assertEqual(["m NaN", "m +Inf", "m -Inf"], lines[2:])
