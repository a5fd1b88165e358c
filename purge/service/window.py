"""A stretch of each day, by the clock of one time zone."""

import dataclasses
import datetime
import re
import zoneinfo
from typing import Self

from purge.exception import InvalidInput

_WINDOW = re.compile(r"(\d\d?:\d\d)\s*[-\N{EN DASH}]\s*(\d\d?:\d\d)")


@dataclasses.dataclass(frozen=True)
class Window:
    opens: datetime.time
    closes: datetime.time
    zone: datetime.tzinfo

    @classmethod
    def parse(cls, text: str, time_zone: str) -> Self:
        match = _WINDOW.fullmatch(text.replace("24:00", "00:00"))
        try:
            ends = match.groups() if match else ()
            opens, closes = (datetime.time.fromisoformat(end.zfill(5)) for end in ends)
        except ValueError:
            opens = closes = datetime.time()
        if opens == closes:
            raise InvalidInput(
                f"window must be two different times of day, like 22:00-04:30, not"
                f" {text[:40]!r}; for all day, leave it out"
            )
        try:
            return cls(opens, closes, zoneinfo.ZoneInfo(time_zone))
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise InvalidInput(
                f"there is no time_zone {time_zone[:40]!r}; give one like Europe/Paris"
            ) from None

    def opens_in(self, now: datetime.datetime) -> float:
        """Return the seconds until it is open: 0 while it is."""
        opens, _ = self._current_or_next(now)
        return max(0, opens - now.timestamp())

    def closes_in(self, now: datetime.datetime) -> float:
        """Return the seconds until it is closed: 0 while it is."""
        opens, closes = self._current_or_next(now)
        return closes - now.timestamp() if opens <= now.timestamp() else 0

    def _current_or_next(self, now: datetime.datetime) -> tuple[float, float]:
        today = now.astimezone(self.zone).date()

        def at(time: datetime.time, days: int) -> float:
            day = today + datetime.timedelta(days)
            return datetime.datetime.combine(day, time, self.zone).timestamp()

        overnight = self.closes < self.opens
        spans = (
            (at(self.opens, d), at(self.closes, d + overnight)) for d in range(-1, 3)
        )
        return next(span for span in spans if span[1] > now.timestamp())
