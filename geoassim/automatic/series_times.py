"""Which observations belong to each time of a series, and which times are fitted."""

from typing import Any

import numpy as np
import xarray as xr

from geoassim.grids.times import nearest, on_one_scale
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, groups, own_flags
from geoassim.observations.time_bins import by_time_bin

_FITTED_TIMES = 150


def rows_by_time(table: Table) -> dict[Any, np.ndarray]:
    """The rows of each time that has a usable one."""
    rows = np.flatnonzero(~np.isnat(np.asarray(table.time)))
    usable = own_flags(table) == Flag.USED
    times = np.asarray(table.time)[rows]
    if (times == times.astype("M8[h]")).all():  # Whole hours are meant as they are.
        hours, which = np.unique(times, return_inverse=True)
        bins: dict[Any, np.ndarray] = {hours[number]: rows[at] for number, at in groups(which)}
    else:
        bins = by_time_bin(table, rows)
    return {time: at for time, at in bins.items() if usable[at].any()}


def some_to_fit(items: list[Any]) -> list[Any]:
    order = np.random.default_rng(0).permutation(len(items))[:_FITTED_TIMES]
    return [items[at] for at in np.sort(order)]


def are_within(times: np.ndarray, table: Table) -> np.ndarray:
    own, wanted = on_one_scale(times, np.asarray(table.time))
    return (wanted >= own.min()) & (wanted <= own.max())


def nearest_rows(times: np.ndarray, table: Table) -> list[np.ndarray]:
    own, wanted = on_one_scale(times, np.asarray(table.time))
    rows = np.flatnonzero(are_within(times, table))
    found = {number: rows[at] for number, at in groups(nearest(own, wanted[rows]))}
    return [found.get(number, rows[:0]) for number in range(len(times))]


def for_the_fit(history: xr.Dataset, series: Any, times: xr.DataArray) -> tuple[xr.Dataset, Any]:
    """Some of the times, with the observations moved onto them."""
    rows = nearest_rows(times.values, Table.of(history))
    numbers = some_to_fit([number for number, own in enumerate(rows) if len(own)])
    moved = np.repeat(times.values[numbers], [len(rows[number]) for number in numbers])
    history = history.isel(obs=np.concatenate([rows[number] for number in numbers]))
    return history.assign(time=("obs", moved)), series.isel({times.dims[0]: numbers})
