"""Dates and hours as people and spreadsheets write them."""

import calendar
import datetime
import re
from collections.abc import Callable

import numpy as np

from geoassim.errors import InputError, either
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.numbers import is_missing, is_numeric, read_numbers
from geoassim.observations.readers.zones import ABBREVIATIONS

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR_FIRST = re.compile(r"(\d{4})[-/._ :年] ?(\d\d?)[-/._ :月] ?(\d\d?)(?!\d)日?(.*)")
_YEAR_AND_MONTH = re.compile(r"([12]\d{3})[-/](\d\d?)")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)((?:\d\d){0,3}(?:\.0)?|\D.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]|:(?=\d\d?:\d{4}))(\d\d?)\2(\d{4}|\d\d)(?!\d)(.*)")
_NAMED = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(\d\d?)\.?[-/ ]?([a-z]{3,9})\.?|([a-z]{3,9})\.? (\d\d?))[-/, ]*(\d{4}|\d\d)(?!\d)(.*)"
)
_CLOCK = re.compile(
    r"[-t_,: ]*?(?:(\d\d?)(?:[:_ h]?(\d\d)(?:[:_ ]?(\d\d(?:[.,]\d+)?))?)?)?\s*([ap]m)?"
    rf"\s*({'|'.join(ABBREVIATIONS)})?\s*(?:([-+])(\d\d?):?(\d\d)?)?"
)
_ZONED = re.compile(
    rf"\d\s*([ap]m)?\s*({'|'.join(ABBREVIATIONS)})$"
    r"|(:\d\d|t\d+)(\.\d+)?\s*(utc|gmt)?[-+]\d\d?:?(\d\d)?$"
)
_EPOCH = re.compile(r"1[0-8]\d{8}(\d{3})?")
_EXAMPLE = "Write it as 1987-06-19 or 1987-06-19T14:00-05:00."
# Beyond this share of a column, unreadable cells mean that its form is not understood.
_MOST_UNREADABLE = 0.25
_SAMPLE = 50


class _AmbiguousError(ValueError):
    """No row may be flagged for this: the others could be wrong too."""


class Unreadable:
    """The rows whose time cannot be read, and what is wrong with the first."""

    def __init__(self, count: int) -> None:
        self.rows = np.zeros(count, bool)
        self.first: InputError | None = None

    def add(self, cells: Cells, column: int, rows: np.ndarray, problem: Exception) -> None:
        error = cells.error(column, int(rows.argmax()), str(problem))
        self.rows |= rows
        self.first = self.first or error
        if isinstance(problem, _AmbiguousError):
            raise error from None
        if self.rows.mean() > _MOST_UNREADABLE:
            raise self.first from None

    def each(
        self, cells: Cells, column: int, read: Callable[[str], object], dtype: str
    ) -> np.ndarray:
        which, distinct = cells.distinct(column)
        values, first = np.full(len(distinct), "NaT", dtype), None
        is_bad = np.zeros(len(distinct), bool)
        for number, text in enumerate(distinct):
            try:
                values[number] = read(text)
            except _AmbiguousError as problem:
                self.add(cells, column, which == number, problem)
            except (ValueError, OverflowError) as problem:
                is_bad[number], first = True, first or (number, problem)
        if first is not None:
            self.add(cells, column, which == first[0], first[1])
            self.add(cells, column, is_bad[which], first[1])
        return values[which]


def _clock(text: str) -> np.timedelta64:
    """The time from midnight: UTC, if the text names its zone."""
    match = _CLOCK.fullmatch(text.removesuffix(".0"))
    if match is None:
        raise ValueError(f"has an hour or a time zone that cannot be read. {_EXAMPLE}")
    hour, minute = int(match[1] or 0), int(match[2] or 0)
    second = float((match[3] or "0").replace(",", "."))
    if hour > (12 if match[4] else 24) or minute > 59 or second >= 61:
        raise ValueError("has no such time of day.")
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "pm")
    ahead = (60 * int(match[7] or 0) + int(match[8] or 0)) * (-1 if match[6] == "-" else 1)
    ahead = ahead if match[6] else 60 * ABBREVIATIONS.get(match[5], 0)
    return np.timedelta64(round(1e6 * (60 * (60 * hour + minute - ahead) + second)), "us")


def _day(year: int, month: int, day: int, is_in_full: bool = False) -> np.datetime64:
    if year < 100 and not is_in_full:
        year += 1900 if year >= 50 else 2000
    if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        raise ValueError("is no date of the calendar.")
    return np.datetime64(datetime.date(year, month, day), "us")


def _date(text: str, day_first: bool | None) -> np.datetime64:
    text = text.lower()
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        # A model's years may count from 0001.
        date = _day(int(match[1]), int(match[2]), int(match[3]), len(match[1]) == 4)
        return date + _clock(match[4])
    if is_missing(text) or re.fullmatch(r"-9{3,}(\.\d*)?", text):
        return np.datetime64("NaT", "us")
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return _day(int(match[1]), int(match[2]), 1)
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if day_first is None and first != second:
            raise _AmbiguousError(
                "is ambiguous: day and month cannot be told apart. Say which is first with "
                f"{either('day_first=True or False', '--day-first or --month-first')}."
            )
        day, month = (first, second) if day_first else (second, first)
        return _day(int(match[4]), month, day) + _clock(match[5])
    if (match := _NAMED.fullmatch(text)) and (name := (match[2] or match[3])[:3]) in _MONTHS:
        day = int(match[1] or match[4])
        return _day(int(match[5]), _MONTHS.index(name) + 1, day) + _clock(match[6])
    raise ValueError(f"is not a date. {_EXAMPLE}")


def _day_comes_first(cells: Cells, column: int) -> bool | None:
    texts = cells.texts(column)
    dates = [match for text in texts if (match := _YEAR_LAST.fullmatch(text.lower()))]
    proofs = [any(int(m[at]) > 12 >= int(m[4 - at]) for m in dates) for at in (1, 3)]
    if all(proofs):
        # Rows that happen to fit the wrong order would be misread in silence.
        raise InputError(
            f"{cells.path}: some dates in {cells.header[column]!r} have the day first, and others "
            f"the month. {_EXAMPLE}"
        )
    if any(proofs):
        return proofs[0]
    label = f"{cells.header[column]} {cells.units[column]}".lower()
    if form := re.search(r"(dd\W?mm|mm\W?dd)\W?yy", label):
        return form[1].startswith("dd")
    # Nobody puts the month first between dots.
    return True if any(match[2] == "." for match in dates) else None


def _sample(cells: Cells, column: int) -> list[str]:
    values = cells.columns[column]
    texts = (
        [f"{number:.15g}" for number in np.unique(values[: 20 * _SAMPLE])[:_SAMPLE]]
        if isinstance(values, np.ndarray)
        else values.categories[:_SAMPLE].tolist()
    )
    return [text.strip().lower() for text in texts if not is_missing(text.strip())]


def _is_date(text: str) -> bool:
    for day_first in (True, False):
        try:
            return bool(np.datetime64("1850") < _date(text, day_first) < np.datetime64("2150"))
        except (ValueError, OverflowError):
            continue
    return False


def _are_seconds_since_1970(texts: list[str]) -> bool:
    """Ten digits are, unless all are hours of dates that instruments have seen."""
    digits = [text.removesuffix(".0") for text in texts]
    # No digits at all count as compact.
    is_compact = all(text.startswith("18") and _is_date(text) for text in digits)
    return all(map(_EPOCH.fullmatch, digits)) and not is_compact


def holds_dates(cells: Cells, column: int) -> bool:
    """Whether most cells are dates, whatever the header says."""
    texts = _sample(cells, column)
    return sum(map(_is_date, texts)) > len(texts) / 2 or _are_seconds_since_1970(texts)


def holds_clock_times(cells: Cells, column: int) -> bool:
    """Whether most cells are such as 14:30."""
    texts = _sample(cells, column)
    return (
        sum(bool(re.match(r"\d\d?:\d\d", t) and _CLOCK.fullmatch(t)) for t in texts)
        > len(texts) / 2
    )


def is_counted(cells: Cells, column: int) -> bool:
    """Whether the cells are bare digits, as those of an id are too."""
    return all(text.removesuffix(".0").isdigit() for text in _sample(cells, column))


def has_clock(cells: Cells, column: int) -> bool:
    return any(re.search(r"\d:\d\d|\dt\d", text) for text in _sample(cells, column))


def name_their_zone(cells: Cells, column: int) -> np.ndarray:
    """Whether each cell is a time in UTC, or has its offset from it."""
    if _are_seconds_since_1970(_sample(cells, column)):
        return np.ones(len(cells), bool)
    return cells.where(column, lambda text: _ZONED.search(text.lower()))


def read_dates(
    cells: Cells, column: int, day_first: bool | None, unreadable: Unreadable
) -> np.ndarray:
    """Dates, or plain numbers where the column holds nothing like a date."""
    texts = [text for text in cells.texts(column) if not is_missing(text)]
    if _are_seconds_since_1970(texts):
        seconds = read_numbers(cells, column, [])
        seconds = np.where(seconds > 1e11, seconds / 1000, seconds)
        return np.datetime64("1970-01-01", "us") + np.round(1e6 * seconds).astype("m8[us]")
    dated = (_COMPACT, _YEAR_LAST, _YEAR_FIRST)
    if is_numeric(cells, column) and not any(p.fullmatch(t) for t in texts for p in dated):
        numbers = read_numbers(cells, column, [])
        # A spreadsheet counts days from the end of 1899; these are the years 1954 to 2118.
        is_named = re.search("date|valid|start", cells.header[column].lower())
        if is_named and not (np.abs(numbers - 50_000) > 30_000).any():
            return np.datetime64("1899-12-30", "us") + np.round(86400 * numbers).astype("m8[s]")
        return numbers
    order = _day_comes_first(cells, column) if day_first is None else day_first
    return unreadable.each(cells, column, lambda text: _date(text, order), "datetime64[us]")


def read_hours(cells: Cells, column: int, unreadable: Unreadable) -> np.ndarray:
    """Times of day: 14, 14.5, 1430, 14:30 or 2:30 PM."""
    digits = max((len(text) for text in cells.texts(column) if text.isdigit()), default=0)

    def hours(text: str) -> np.timedelta64:
        if is_missing(text):
            return np.timedelta64("NaT", "us")
        if re.fullmatch(r"\d\d?[.,]\d+", text):
            return np.timedelta64(round(3.6e9 * float(text.replace(",", "."))), "us")
        return _clock(text.zfill(digits + digits % 2) if text.isdigit() else text.lower())

    return unreadable.each(cells, column, hours, "timedelta64[us]")


def dates_from_parts(
    cells: Cells, year: int, month: int | None, day: int | None, unreadable: Unreadable
) -> np.ndarray:
    """Without a month, the day is that of the year. Without a day, it is the first."""
    if month is not None and not is_numeric(cells, month):
        numbers = {name: f"{number}" for number, name in enumerate(_MONTHS, 1)}
        named = cells.rewritten(month, lambda text: numbers.get(text[:3].lower(), text))
        cells = cells.with_column(month, named)
    columns = (
        np.ones(len(cells)) if c is None else read_numbers(cells, c, []) for c in (year, month, day)
    )
    distinct, which = np.unique(np.stack(list(columns), axis=1), axis=0, return_inverse=True)
    dates = np.full(len(distinct), "NaT", "datetime64[us]")
    for number in np.flatnonzero(np.isfinite(distinct).all(axis=1)):
        try:
            own = [int(part) for part in distinct[number]]
            later = own[2] - 1 if month is None and 1 <= own[2] <= 366 else 0
            dates[number] = _day(own[0], own[1], own[2] - later) + np.timedelta64(later, "D")
        except (ValueError, OverflowError) as problem:
            unreadable.add(cells, year if day is None else day, which == number, problem)
    return dates[which]
