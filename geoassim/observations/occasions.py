"""Which rows of a table describe the same moment."""

import numpy as np
import pandas as pd

from geoassim.observations.table import Table

_SPANS = [np.timedelta64(minutes, "m") for minutes in (1440, 720, 360, 180, 60, 30, 15, 10, 5, 1)]
_MOST_REPEATS = 0.1


def occasions(table: Table, rows: np.ndarray, by_day: bool = False) -> dict[object, np.ndarray]:
    """Some rows by their time.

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


def _pooled(table: Table, rows: np.ndarray) -> np.ndarray:
    times = pd.DatetimeIndex(np.asarray(table.time)[rows])
    for span in map(pd.Timedelta, _SPANS):
        for pooled in (times.floor(span).values, times.round(span).values):
            if not has_repeats(table, rows, pooled):
                return pooled
    return times.values


def has_repeats(table: Table, rows: np.ndarray, pooled: np.ndarray | int = 0) -> bool:
    """Whether many of the rows that are taken together are one place's at different times."""
    columns = {name: getattr(table, name)[rows] for name in ("lat", "lon", "level", "time")}
    frame = pd.DataFrame(columns | {"pooled": pooled}).drop_duplicates()
    return bool(frame.drop(columns="time").duplicated().mean() > _MOST_REPEATS)


def spans_hours(times: np.ndarray) -> bool:
    """Whether rows that are analysed together stand for their day, and not for a moment."""
    times = times[~pd.isna(times)]
    return times.dtype.kind == "M" and len(times) > 1 and np.ptp(times) >= np.timedelta64(1, "h")
