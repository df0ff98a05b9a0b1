"""Times: dates in UTC or plain numbers, and the calendars of climate models."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, either
from geoassim.grids.horizontal import Weights, linear_weights

DAY = np.timedelta64(1, "D")
_ORIGIN, _SECOND = np.datetime64("2000-01-01", "us"), np.timedelta64(1, "s")
Time = str | float | datetime.date | np.datetime64


def as_times(values: object, calendar: str | None = None) -> np.ndarray:
    """Plain numbers as they are; anything else as dates in UTC. Text must be ISO 8601.

    Dates of a model's calendar stay as they are if one, such as 30 February, is no real day.
    With a `calendar`, text may name such a day too.
    """
    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return array
    if array.dtype.kind == "M":
        return array.astype("datetime64[us]", copy=False)
    flat = [v.isoformat() if hasattr(v, "calendar") else v for v in array.ravel().tolist()]
    try:
        dates = pd.to_datetime(flat, utc=True, format="ISO8601")
    except (ValueError, TypeError):
        if calendar_of(array):
            return array
        with suppress(ValueError, TypeError):
            if calendar is not None:
                days = [
                    xr.date_range(t, periods=1, calendar=calendar, use_cftime=True) for t in flat
                ]
                return np.reshape([day[0] for day in days], array.shape)
        raise InputError(
            f"Cannot read the time {flat[0]!r}{' and so on' * (len(flat) > 1)}. Write times as "
            "1987-06-19 or 1987-06-19T14:00."
        ) from None
    return dates.tz_localize(None).to_numpy().astype("datetime64[us]").reshape(array.shape)


def as_time(time: Any) -> Any:
    """One time as `as_times` has it, except that a date of a model's calendar stays one."""
    return time if hasattr(time, "calendar") else as_times(time)[()]


def as_steps(values: object) -> np.ndarray:
    """As `as_times`, but a model's calendar also stays if real dates would be otherwise apart."""
    given, times = np.asarray(values), as_times(values)
    if not calendar_of(given) or times.dtype.kind != "M":
        return times
    return times if np.diff(times.ravel()).tolist() == np.diff(given.ravel()).tolist() else given


def calendar_of(times: np.ndarray) -> str | None:
    """The calendar that cftime's dates share, or None for other times."""
    if times.dtype.kind != "O":
        return None
    calendars = {getattr(time, "calendar", None) for time in times.flat}
    return calendars.pop() if len(calendars) == 1 else None


def show_time(time: object) -> str:
    """A time at no more precision than it has."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time.astype("datetime64[s]"), unit="auto"))
    return f"{time:.12g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def show_range(times: np.ndarray) -> str:
    """The first and the last of some times."""
    known = times[~pd.isna(times)]
    if not len(known):
        return "no time"
    first, last = show_time(known.min()), show_time(known.max())
    return first if first == last else f"{first} to {last}"


def is_whole_day(time: Time) -> bool:
    """Whether a time is a date with no hour."""
    if isinstance(time, str):
        return re.fullmatch(r"\d{4}-?\d\d?-?\d\d?", time.strip()) is not None
    if isinstance(time, np.datetime64):
        return time.dtype == "datetime64[D]"
    return isinstance(time, datetime.date) and not isinstance(time, datetime.datetime)


def is_range(time: Time) -> bool:
    """Whether a chosen time is START/END."""
    return isinstance(time, str) and time.count("/") == 1


def _seconds_named(time: str) -> float:
    """How long the day, hour or minute is that an ISO text names."""
    if is_whole_day(time):
        return 86400
    clock = re.search(r"\d[T ](\d\d?)(:?\d\d)?(:?\d\d)?", time)
    return 1 if clock is None or clock[3] else 60 if clock[2] else 3600


def names_an_hour(time: Time) -> bool:
    """Whether a time is such as 1987-06-19T14, with no minutes."""
    return isinstance(time, str) and _seconds_named(time) == 3600


def matching(times: np.ndarray, time: Time) -> np.ndarray:
    """Which of `times` a chosen time selects. A date selects its day.

    START/END includes both ends, like a slice in xarray: all of the day, hour or minute that END
    names. Either may be left out.
    """
    ends = [end.strip() for end in str(time).split("/")] if is_range(time) else [str(time)] * 2
    given = [end for end in ends if end]
    if not given:
        raise InputError("A range of times is START/END, such as 1987-06-18/1987-06-20.")
    if times.dtype.kind in "iuf":
        try:
            first, last = float(ends[0] or "-inf"), float(ends[1] or "inf")
        except ValueError:
            raise InputError(f"The times are plain numbers, so {time!r} selects none.") from None
        return (times >= first) & (times <= last)
    axis, targets = on_one_scale(times, as_times(given, calendar_of(times)))
    if not (is_range(time) or is_whole_day(time)):
        return axis == targets[0]
    first = targets[0] if ends[0] else -np.inf
    beyond = targets[-1] + _seconds_named(ends[1]) if ends[1] else np.inf
    return (axis >= first) & (axis < beyond)


def on_one_scale(axis: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A state's times and others as numbers: for dates, seconds in the state's calendar."""
    numeric = axis.dtype.kind in "iuf", times.dtype.kind in "iuf"
    if all(numeric):
        return axis.astype(float), times.astype(float)
    if any(numeric) or axis.dtype.kind not in "MO":
        raise InputError(
            f"The state's times ({show_range(axis)}) and the observations' ({show_range(times)}) "
            "must both be dates, or both plain numbers."
            + either(" open_state reads dates that xarray leaves as numbers.", "")
            * numeric[0]
        )
    if axis.dtype.kind == times.dtype.kind == "M":
        return (as_times(axis) - _ORIGIN) / _SECOND, (times - _ORIGIN) / _SECOND
    distinct, which = np.unique(times, return_inverse=True)
    dates = (distinct.astype("datetime64[s]") if times.dtype.kind == "M" else distinct).tolist()
    origin = _ORIGIN.item() if axis.dtype.kind == "M" else axis[0]
    seconds = np.full(len(distinct), np.nan)
    for i, date in enumerate(dates):
        # A missing time, or a date that the calendar lacks, stays NaN.
        with suppress(ValueError, AttributeError):
            parts = ("year", "month", "day", "hour", "minute", "second")
            same = origin.replace(**{part: getattr(date, part) for part in parts})
            seconds[i] = (same - origin).total_seconds()
    if axis.dtype.kind == "M":
        return (as_times(axis) - _ORIGIN) / _SECOND, seconds[which]
    return np.array([(date - origin).total_seconds() for date in axis]), seconds[which]


def time_weights(axis: np.ndarray, times: np.ndarray) -> Weights:
    """Interpolation that is linear in time."""
    nodes, targets = on_one_scale(axis, times)
    if len(np.unique(nodes[np.isfinite(nodes)])) < len(nodes):
        raise InputError(f"The state's times ({show_range(axis)}) must be distinct and present.")
    return linear_weights(nodes, targets, 1e-9 * np.ptp(nodes))


def period(given: object, name: str) -> pd.Timedelta:
    """A positive span of time, from such as "6h" or "2 days"."""
    with suppress(ValueError, TypeError):
        if not re.fullmatch(r"[\d.\s]*", str(given)) and (
            span := pd.Timedelta(given)
        ) > pd.Timedelta(0):
            return span
    raise InputError(f'{name} must be a span of time such as "6h" or "2 days", not {given!r}.')


def nearest(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of the node nearest to each value, or -1 for NaN."""
    order = np.argsort(nodes)
    between = (nodes[order][1:] + nodes[order][:-1]) / 2
    return np.where(np.isnan(values), -1, order[np.searchsorted(between, values)])


def between(start: Any, end: Any, share: float) -> Any:
    """The time that lies a share of the way from one to another."""
    if isinstance(start, np.datetime64):
        return start + np.timedelta64(
            round(share * ((end - start) / np.timedelta64(1, "us"))), "us"
        )
    return start + share * (end - start)
