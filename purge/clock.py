"""The time by which rows are judged."""

import datetime

UTC = datetime.UTC


def now() -> datetime.datetime:
    """Return the time as the services read it, so that their test clocks work."""
    from oslo_utils import timeutils

    return in_utc(timeutils.utcnow())


def in_utc(moment: datetime.datetime) -> datetime.datetime:
    """A moment without a zone is in UTC, as everywhere in OpenStack."""
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
