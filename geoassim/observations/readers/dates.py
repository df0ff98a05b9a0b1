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
    **{"cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10},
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
    packed = any(re.fullmatch(r"\d{3,6}", text) for text in set(cells.texts(column)))

    def hours(text: str) -> np.timedelta64:
        if text.lower() in MISSING:
            return np.timedelta64("NaT", "us")
        if re.fullmatch(r"\d\d?[.,]\d+", text):
            return np.timedelta64(round(3.6e9 * float(text.replace(",", "."))), "us")
        return _clock(text.zfill(4) if packed else text.lower())

    return each_distinct(cells, column, hours, "timedelta64[us]")


def dates_from_parts(cells: Cells, year: int, month: int, day: int) -> np.ndarray:
    parts = np.stack([read_numbers(cells, column, []) for column in (year, month, day)], axis=1)
    distinct, first, which = np.unique(parts, axis=0, return_index=True, return_inverse=True)
    dates = np.full(len(distinct), "NaT", "datetime64[us]")
    for number in np.flatnonzero(np.isfinite(distinct).all(axis=1)):
        try:
            dates[number] = _day(*map(int, distinct[number]))
        except ValueError as problem:
            raise cells.error(day, first[number], str(problem)) from None
    return dates[which]


def zone_of(cells: Cells, columns: list[int]) -> np.timedelta64:
    """How far ahead of UTC the headers say that times are, unless the cells say so themselves."""
    label = " ".join(f"{cells.header[c]} {cells.units[c]}" for c in columns).lower()
    own = r"\d:\d\d(\.\d+)?\s*(z|utc|gmt|[-+]\d\d?:?(\d\d)?)$"
    if any(re.search(own, max(cells.texts(column)[:50], key=len).lower()) for column in columns):
        return np.timedelta64(0, "us")
    if match := re.search(r"(?:utc|gmt)\s*([-+]\d\d?(:?\d\d)?)", label):
        return -_clock(f"00:00{match[1]}")
    words = re.findall("[a-z]+", label)
    if unclear := {"cst", "ist", "bst", "ast"} & set(words):
        raise InputError(
            f"{cells.path}: the time zone {unclear.pop().upper()} has several meanings. Write its "
            "offset in the header, as in 'time (UTC-6)'."
        )
    return np.timedelta64(next((_ZONES[word] for word in words if word in _ZONES), 0), "h")
