"""Shows what a purge would do, and why. It only reads.

To learn why a row is held, follow ``explain.explain``. It has ``causes.py`` solve the
engine's own row graph around that row, and then follows the causes down to the rows
that stay for a reason of their own. ``explain._why_it_stays`` lists those reasons.
"""
