"""Dates and hours as people and spreadsheets write them, in UTC."""

import calendar
import datetime
import re

import numpy as np

from geoassim.errors import InputError
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.numbers import MISSING, each_distinct, is_numeric, read_numbers

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)(.*)")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)((?:\d\d){0,3}(?:\.0)?|\D.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)(.*)")
_NAMED = re.compile(
    r"(?:[a-z]+day,? )?(?:(\d\d?)\.?[- ]?([a-z]{3,9})\.?|([a-z]{3,9})\.? (\d\d?))"
    r"[-, ]*(\d{4}|\d\d)(?!\d)(.*)"
)
_CLOCK = re.compile(
    r"[t_, ]*(?:(\d\d?)(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)?)?\s*([ap]m)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?"
)
_ZONES = {
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11},
    **{"akst": -9, "akdt": -8, "hst": -10, "nzst": 12, "nzdt": 13, "utc": 0, "gmt": 0, "z": 0},
}
_EXAMPLE = "Write it as 1987-06-19 or 1987-06-19T14:00-05:00."


def _clock(text: str) -> np.timedelta64:
    """The time from midnight UTC."""
    match = _CLOCK.fullmatch(text.removesuffix(".0"))
    if match is None:
        raise ValueError(f"has an hour or a time zone that cannot be read. {_EXAMPLE}")
    hour, minute = int(match[1] or 0), int(match[2] or 0)
    second = float((match[3] or "0").replace(",", "."))
    if hour > (12 if match[4] else 24) or minute > 59 or second >= 61:
        raise ValueError("has no such time of day.")
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "pm")
    ahead = (60 * int(match[6] or 0) + int(match[7] or 0)) * (-1 if match[5] == "-" else 1)
    return np.timedelta64(round(1e6 * (60 * (60 * hour + minute - ahead) + second)), "us")


def _day(year: int, month: int, day: int) -> np.datetime64:
    if year < 100:
        year += 1900 if year >= 50 else 2000
    if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        raise ValueError("is no date of the calendar.")
    return np.datetime64(datetime.date(year, month, day), "us")


def _date(text: str, day_first: bool | None) -> np.datetime64:
    text = text.lower()
    if text in MISSING or re.fullmatch(r"-9{3,}(\.\d*)?", text):
        return np.datetime64("NaT", "us")
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _day(int(match[1]), int(match[2]), int(match[3])) + _clock(match[4])
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if day_first is None and first != second:
            raise ValueError(
                "is ambiguous: day and month cannot be told apart. Say which is first with "
                "day_first=True or False (--day-first, --month-first)."
            )
        day, month = (first, second) if day_first else (second, first)
        return _day(int(match[4]), month, day) + _clock(match[5])
    if (match := _NAMED.fullmatch(text)) and (name := (match[2] or match[3])[:3]) in _MONTHS:
        return _day(int(match[5]), _MONTHS.index(name) + 1, int(match[1] or match[4])) + _clock(
            match[6]
        )
    raise ValueError(f"is not a date. {_EXAMPLE}")


def _day_comes_first(texts: set[str]) -> bool | None:
    dates = [match for text in texts if (match := _YEAR_LAST.fullmatch(text.lower()))]
    if any(int(match[3]) > 12 for match in dates):
        return False
    # Nobody puts the month first between dots.
    return True if any(int(match[1]) > 12 or match[2] == "." for match in dates) else None


def read_dates(cells: Cells, column: int, day_first: bool | None) -> np.ndarray:
    """Dates, or plain numbers where the column holds nothing like a date."""
    texts = set(cells.texts(column))
    # Ten digits are seconds since 1970, unless all are hours of dates that instruments have seen.
    digits = [text.removesuffix(".0") for text in texts if text.lower() not in MISSING]
    if digits and all(re.fullmatch(r"1[0-7]\d{8}(\d{3})?", text) for text in digits):
        seconds = read_numbers(cells, column, []) / (1000 if len(digits[0]) > 10 else 1)
        return np.datetime64("1970-01-01", "us") + np.round(1e6 * seconds).astype("m8[us]")
    dated = (_COMPACT, _YEAR_LAST, _YEAR_FIRST)
    if is_numeric(cells, column) and not any(p.fullmatch(t) for t in texts for p in dated):
        numbers = read_numbers(cells, column, [])
        # A spreadsheet counts days from the end of 1899; these are the years 1954 to 2118.
        if "date" in cells.header[column].lower() and not (np.abs(numbers - 50_000) > 30_000).any():
            return np.datetime64("1899-12-30", "us") + np.round(86400 * numbers).astype("m8[s]")
        return numbers
    order = _day_comes_first(texts) if day_first is None else day_first
    return each_distinct(cells, column, lambda text: _date(text, order), "datetime64[us]")


def read_hours(cells: Cells, column: int) -> np.ndarray:
    """Times of day: 14, 14.5, 1430, 14:30 or 2:30 PM."""
    digits = max((len(text) for text in cells.texts(column) if text.isdigit()), default=0)

    def hours(text: str) -> np.timedelta64:
        if text.lower() in MISSING:
            return np.timedelta64("NaT", "us")
        if re.fullmatch(r"\d\d?[.,]\d+", text):
            return np.timedelta64(round(3.6e9 * float(text.replace(",", "."))), "us")
        return _clock(text.zfill(digits + digits % 2) if text.isdigit() else text.lower())

    return each_distinct(cells, column, hours, "timedelta64[us]")


def dates_from_parts(cells: Cells, year: int, month: int | None, day: int | None) -> np.ndarray:
    """Without a month, the day is that of the year. Without a day, it is the first."""
    columns = (
        np.ones(len(cells)) if c is None else read_numbers(cells, c, []) for c in (year, month, day)
    )
    parts = np.stack(list(columns), axis=1)
    distinct, first, which = np.unique(parts, axis=0, return_index=True, return_inverse=True)
    dates = np.full(len(distinct), "NaT", "datetime64[us]")
    for number in np.flatnonzero(np.isfinite(distinct).all(axis=1)):
        try:
            own = [int(part) for part in distinct[number]]
            later = own[2] - 1 if month is None and 1 <= own[2] <= 366 else 0
            dates[number] = _day(own[0], own[1], own[2] - later) + np.timedelta64(later, "D")
        except (ValueError, OverflowError) as problem:
            raise cells.error(year if day is None else day, first[number], str(problem)) from None
    return dates[which]


def zone_of(cells: Cells, columns: list[int], zones: int | None) -> np.ndarray | np.timedelta64:
    """How far ahead of UTC times are by their headers or a column of zones, unless they say so."""
    label = " ".join(f"{cells.header[c]} {cells.units[c]}" for c in columns)
    own = r"\d:\d\d(\.\d+)?\s*(z|utc|gmt|[-+]\d\d?:?(\d\d)?)$"
    if any(re.search(own, max(cells.texts(c)[:50], key=len).lower()) for c in columns):
        return np.timedelta64(0, "us")
    try:
        if (offset := _offset(label)) is not None or zones is None:
            return offset or np.timedelta64(0, "us")
    except ValueError as problem:
        raise InputError(f"{cells.path}: the header {label.strip()!r} {problem}") from None

    def of_cell(text: str) -> np.timedelta64:
        if (offset := _offset(f"utc{text}" if text[:1] in "+-" else text)) is None:
            raise ValueError(
                "is no offset from UTC. Write it as UTC-6, or name no zone (--column zone=)."
            )
        return offset

    return each_distinct(cells, zones, of_cell, "m8[us]")


def _offset(label: str) -> np.timedelta64 | None:
    if match := re.search(r"(?:utc|gmt)\s*([-+])(\d\d?(?:\.\d+)?):?(\d\d)?", label.lower()):
        minutes = round(60 * float(match[2])) + int(match[3] or 0)
        return np.timedelta64(-minutes if match[1] == "-" else minutes, "m")
    words = re.findall("[a-z]+", label.lower())
    if re.findall(r"\b(?!LAST\b)[A-Z]{1,2}[SD]T\b", label) and not set(words) & set(_ZONES):
        raise ValueError(
            "has a time zone that is unknown or has several meanings. Write it as UTC-6."
        )
    return next((np.timedelta64(_ZONES[word], "h") for word in words if word in _ZONES), None)
