"""How text spells a date, which is read as a number of days."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

#: The orders that --dates names.
ORDERS = ("day-first", "month-first")
EPOCH = datetime(1970, 1, 1)

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: number for number, name in enumerate(_NAMES.split(), 1) for end in (3, None)}
_MONTHS["sept"] = 9
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:t|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|(?P<sign>[+-])(?P<ahead>\d\d):?(?P<more>\d\d)?)?)?"
)
_DAY, _WORD, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<word>[a-z]{3,9})\.?", r"(?P<year>\d{4}|\d\d)"
_DAYS = [
    re.compile(_WEEKDAY + pattern + _CLOCK)
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)\.?",
        r"(?P<year>\d{4})[年년] ?(?P<month>\d\d?)[月월] ?(?P<day>\d\d?)[日일]",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<last>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}[- /]?{_WORD},?[- /]?{_YEAR}",
        rf"{_WORD}[- /]{_DAY},?[- /]{_YEAR}",
        rf"(?P<year>\d{{4}})[- /]{_WORD}[- /]{_DAY}",
    )
]
_WHOLE_MONTHS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>(?:19|20)\d\d)[-/m](?P<month>0?[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])[-/](?P<year>(?:19|20)\d\d)",
        rf"{_WORD},?[- /]?{_YEAR}",
    )
]

DateParts = dict[str, str]


def date_parts(text: str, with_months: bool) -> DateParts | None:
    """The parts of a text that is shaped like a date. `with_months` takes a month for its first day."""
    text = " ".join(text.casefold().split())
    patterns = _DAYS + _WHOLE_MONTHS if with_months else _DAYS
    for pattern in patterns:
        if match := pattern.fullmatch(text):
            parts = {name: part for name, part in match.groupdict().items() if part is not None}
            if "word" not in parts or parts["word"] in _MONTHS:
                return parts
    return None


def packed_parts(number: float) -> DateParts | None:
    """The parts of a number such as 20200131."""
    match = re.fullmatch(r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)", f"{number:.15g}")
    return match.groupdict() if match else None


def spelled_days(parts: DateParts, order: str) -> float | None:
    """The days since 1970 began, or None if the calendar has no such day."""
    if "first" in parts:
        day, month = int(parts["first"]), int(parts["last"])
        if order == "month-first":
            day, month = month, day
    else:
        day = int(parts.get("day", 1))
        month = _MONTHS[parts["word"]] if "word" in parts else int(parts["month"])
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    try:
        moment = datetime(int(parts["year"]), month, day, hour, int(parts.get("minute", 0)))
    except ValueError:
        return None
    ahead = timedelta(hours=int(parts.get("ahead", 0)), minutes=int(parts.get("more", 0)))
    elapsed = moment - EPOCH + timedelta(seconds=float(parts.get("second", 0)))
    return typed_days(elapsed + ahead if parts.get("sign") == "-" else elapsed - ahead)


def typed_days(value: Any) -> float | None:
    """A date as the days since 1970 began, or a duration in days. Anything else is None."""
    if isinstance(value, timedelta):
        return value / timedelta(days=1)
    if not isinstance(value, date):
        return None
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    # pandas' own differences overflow beyond 292 years.
    return typed_days(datetime.combine(moment.date(), moment.time()) - EPOCH)


def as_written(value: Any) -> str:
    """A typed date as a text file would have it."""
    return str(value).removesuffix(" 00:00:00")
