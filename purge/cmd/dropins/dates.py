"""Reads a cutoff date strictly. A wrong guess would delete rows that should stay."""

import calendar
import contextlib
import datetime
import re
import time

from purge.exception import InvalidInput

_REMEDY = "write it as 2026-01-31, or '2026-01-31 12:00:00' (UTC)"

_CLOCK = re.compile(
    r"(?:\s|(?<=\d)T)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[AP]M)\b)?"
    r"(?: ?(?P<zone>[+-]\d\d(?::?\d\d)?|[A-Z]{1,5})(?= |$))?",
    re.ASCII,
)
_WEEKDAYS = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
_WEEKDAY = re.compile(rf"^({'|'.join(_WEEKDAYS)})(?:[A-Z]*DAY)?,? ")
#: For the text without its weekday, time and commas: a shape, and ways to read it.
_DAYS = {
    r"\d{4}-\d\d?-\d\d?": ["%Y-%m-%d"],
    r"\d{4}/\d\d?/\d\d?": ["%Y/%m/%d"],
    r"\d{8}": ["%Y%m%d"],
    # `date +%D`, which is month first in every locale.
    r"\d\d/\d\d/\d\d": ["%m/%d/%y"],
    r"\d\d?/\d\d?/\d{4}": ["%m/%d/%Y", "%d/%m/%Y"],
    r"\d\d?-\d\d?-\d{4}": ["%m-%d-%Y", "%d-%m-%Y"],
    r"\d\d?\.\d\d?\.\d{4}": ["%m.%d.%Y", "%d.%m.%Y"],
    r"[A-Z]+ \d\d? \d{4}": ["%b %d %Y", "%B %d %Y"],
    r"\d\d? [A-Z]+ \d{4}": ["%d %b %Y", "%d %B %Y"],
}
_FIRST_YEAR = 1970
#: Jobs pass their local time, which can be 14 hours ahead of UTC.
_FURTHEST_AHEAD = datetime.timedelta(days=1)


class _Refused(Exception):
    """Says what is wrong with the date, to follow its text."""


def read(text: str) -> datetime.datetime:
    """Return the moment in UTC. One without a zone is in UTC already."""
    try:
        moment = _moment(" ".join(text.upper().split()))
        if moment > datetime.datetime.now(datetime.timezone.utc) + _FURTHEST_AHEAD:
            raise _Refused("is more than a day ahead, so nothing would be kept")
    except _Refused as cause:
        raise InvalidInput(
            f"Invalid value for --before: {text[:60]!r} {cause}; {_REMEDY}"
        ) from None
    return moment.astimezone(datetime.timezone.utc)


def read_day_first(text: str) -> datetime.datetime:
    """Return the start, in UTC, of a day that is written as Keystone demands."""
    with contextlib.suppress(ValueError):
        day = datetime.datetime.strptime(text, "%d-%m-%Y")
        if day.year >= _FIRST_YEAR:
            return day.replace(tzinfo=datetime.timezone.utc)
    raise InvalidInput(
        f"Invalid value for --date: {text[:60]!r} is not a day since {_FIRST_YEAR};"
        " write it as DD-MM-YYYY, such as 31-01-2026"
    )


def _moment(text: str) -> datetime.datetime:
    if not text:
        raise _Refused("is empty, perhaps from a shell variable that is not set")
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if clock := _CLOCK.search(text):
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
    day = _day(" ".join(text.replace(",", " ").split()))
    if day.year < _FIRST_YEAR:
        raise _Refused(f"is before {_FIRST_YEAR}")
    if weekday and weekday[1] != _WEEKDAYS[day.weekday()]:
        raise _Refused(f"is ambiguous: {day} is a {calendar.day_name[day.weekday()]}")
    try:
        at = _time(clock) if clock else datetime.time(tzinfo=datetime.timezone.utc)
    except ValueError as error:
        raise _Refused(f"is not a time of day ({error})") from None
    return datetime.datetime.combine(day, at)


def _day(text: str) -> datetime.date:
    formats = next((f for s, f in _DAYS.items() if re.fullmatch(s, text, re.A)), None)
    if formats is None:
        raise _Refused("is not a date with a year, a month and a day")
    readings = set()
    for format_ in formats:
        with contextlib.suppress(ValueError):
            readings.add(datetime.datetime.strptime(text, format_).date())
    if len(readings) > 1:
        either = " or ".join(map(str, sorted(readings)))
        raise _Refused(f"is ambiguous: it could be {either}")
    if not readings:
        order = " (read as month/day/year)" if formats == ["%m/%d/%y"] else ""
        raise _Refused(f"is not a day of the calendar{order}")
    return readings.pop()


def _time(clock: re.Match[str]) -> datetime.time:
    hour = int(clock["hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("with AM or PM, the hour must be in 1..12")
        hour = hour % 12 + (12 if clock["half"] == "PM" else 0)
    microsecond = int((clock["fraction"] or "").ljust(6, "0")[:6])
    second, zone = int(clock["second"] or 0), _zone(clock["zone"] or "UTC")
    return datetime.time(hour, int(clock["minute"]), second, microsecond, zone)


def _zone(name: str) -> datetime.tzinfo | None:
    if name in ("UTC", "GMT", "UT", "Z"):
        return datetime.timezone.utc
    if name[0] in "+-":
        return datetime.datetime.strptime(name.ljust(5, "0"), "%z").tzinfo
    # `date` names the zone of this host. Other names mean several things each.
    for local, west in zip(time.tzname, (time.timezone, time.altzone), strict=True):
        if name == local.upper():
            return datetime.timezone(datetime.timedelta(seconds=-west))
    raise _Refused(
        f"is ambiguous: {name} is neither UTC nor the time zone of this host"
    )
