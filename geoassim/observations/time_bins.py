"""Time bins: which observations describe the same moment."""

import numpy as np
import pandas as pd

from geoassim.grids.times import show_time
from geoassim.observations.table import Table

_SPANS = [pd.Timedelta(minutes=n) for n in (1440, 720, 360, 180, 60, 30, 15, 10, 5, 1)]
_MOST_REPEATS = 0.1
# A reader's note, by which a date is later told from a midnight.
DAILY = ("  dates", "have no hour, so each value stands for its day")


def by_time_bin(table: Table, rows: np.ndarray, by_day: bool = False) -> dict[object, np.ndarray]:
    """The indices of some observations, by their time bin.

    Times are pooled over the longest span, up to a day, in which few stations repeat.
    """
    if table.time is None or not len(rows):
        return {"the only time": rows}
    times = table.time[rows]
    if times.dtype.kind == "M" and by_day:
        times = times.astype("M8[D]")
    elif times.dtype.kind == "M" and (times != times.astype("M8[D]")).any():
        times = _pooled(table, rows)
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    parts = np.split(rows[np.argsort(which, kind="stable")], np.cumsum(counts)[:-1])
    return dict(zip(distinct, parts, strict=True))


def time_bins(table: Table, rows: np.ndarray) -> list[np.ndarray]:
    """Where among some observations each time bin is. A day in which few stations recur is one."""
    if table.time is not None and len(times := pd.Series(table.time[rows]).dropna().unique()) > 1:
        is_day = table.time.dtype.kind == "M" and times.max() - times.min() < _SPANS[0]
        if not is_day or has_repeats(table, rows):
            return [np.searchsorted(rows, at) for at in by_time_bin(table, rows).values()]
    return [np.arange(len(rows))]


def example_time(table: Table, rows: np.ndarray) -> str:
    """Text that chooses the time bin with the most observations: a moment, a day or a range."""
    times = np.asarray(table.time)
    rows = rows[~pd.isna(times[rows])]
    own = times[max(by_time_bin(table, rows).values(), key=len)]
    first, last = own.min(), own.max()
    if times.dtype.kind != "M":
        return show_time(first)
    day = first.astype("M8[D]")
    if (times[rows].astype("M8[D]") == day).sum() == len(own) and last.astype("M8[D]") == day:
        return str(day)
    if first == last == first.astype("M8[s]"):
        return str(first.astype("M8[s]")).removesuffix(":00")
    return f"{first.astype('M8[s]')}/{last.astype('M8[s]')}"


def _pooled(table: Table, rows: np.ndarray) -> np.ndarray:
    reports, times = _reports(table, rows), pd.DatetimeIndex(np.asarray(table.time)[rows])
    stamps = pd.DatetimeIndex(reports["time"])
    for span in _SPANS:
        for pool in (pd.DatetimeIndex.floor, pd.DatetimeIndex.round):
            if not _many_repeat(reports.assign(time=pool(stamps, span))):
                return pool(times, span).values
    return times.values


def has_repeats(table: Table, rows: np.ndarray) -> bool:
    """Whether many of the observations are one place's at different times."""
    return _many_repeat(_reports(table, rows).drop(columns="time"))


def one_report_each(table: Table, rows: np.ndarray) -> np.ndarray:
    """Of some observations of one hour, each place's nearest to the middle of that hour."""
    times = np.asarray(table.time)[rows]
    order = np.argsort(np.abs(times - (times.min() + np.ptp(times) / 2)), kind="stable")
    keys = [getattr(table, name)[rows[order]] for name in ("lat", "lon", "level", "quantity")]
    nearest = pd.Series(times[order]).groupby(keys, dropna=False).transform("first")
    return np.sort(rows[order][times[order] == nearest.to_numpy()])


def _reports(table: Table, rows: np.ndarray) -> pd.DataFrame:
    columns = {name: getattr(table, name)[rows] for name in ("lat", "lon", "level", "time")}
    return pd.DataFrame(columns).drop_duplicates()


def _many_repeat(reports: pd.DataFrame) -> bool:
    return bool(reports.duplicated().mean() > _MOST_REPEATS)


def spans_hours(times: np.ndarray) -> bool:
    """Whether observations that are analysed together stand for their day, not for a moment."""
    times = times[~pd.isna(times)]
    return times.dtype.kind == "M" and len(times) > 1 and np.ptp(times) >= np.timedelta64(1, "h")
