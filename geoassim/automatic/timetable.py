"""The times at which to cycle through a file."""

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import find_time
from geoassim.grids.times import as_times, period, show_range
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, own_flags
from geoassim.wording import option

_MOST_CYCLES = 10**6


def own_times(series: xr.DataArray | None) -> np.ndarray | None:
    """A background's times, if it has several."""
    if series is None or (name := find_time(series)) is None or series[name].size < 2:
        return None
    return as_times(series[name].values)


def cycle_times(table: Table, series: xr.DataArray | None, every: str | None) -> np.ndarray:
    own = np.asarray(table.time)[own_flags(table) == Flag.USED]
    distinct, counts = np.unique(own[~np.isnat(own)], return_counts=True)
    if (covered := own_times(series)) is not None:
        inside = (distinct >= covered.min()) & (distinct <= covered.max())
        distinct, counts = distinct[inside], counts[inside]
    if len(distinct) < 2:
        within = "" if covered is None else f" within the background's ({show_range(covered)})"
        raise InputError(
            f"The observations ({show_range(own)}) need two or more times{within} to cycle."
        )
    if every is not None:
        step = period(every, option("every"))
        first = pd.Timestamp(distinct[0]).round(step).to_datetime64()
        first = first if covered is None else max(first, covered.min())
        spacing = step.to_timedelta64()
    else:
        first, spacing = distinct[0], np.diff(distinct).min()
        if np.median(counts) < 3 or (np.diff(distinct) % spacing).any():
            raise InputError(
                "The observations' times are uneven. Give the time between cycles, as "
                f"{option('every', '6h')}."
            )
    if (count := round((distinct[-1] - first) / spacing) + 1) > _MOST_CYCLES or count < 2:
        raise InputError(
            f"That makes {count:,} cycle{'s' * (count != 1)}. Give another time between them "
            f"({option('every')})."
        )
    times = as_times(first + spacing * np.arange(count))
    return times if covered is None else times[times <= covered.max()]
