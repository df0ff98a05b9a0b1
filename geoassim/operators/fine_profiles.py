"""Average a profile that is far finer than the model, whose values would count as independent."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import ignoring_warnings
from geoassim.grids.layout import Layout
from geoassim.observations.averaging import box_means
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, groups, has_profiles
from geoassim.operators.observation_operator import ObservationOperator, Operator
from geoassim.units import are_alike

# A profile is far finer if it has more values than this between two levels, on average.
_MOST_BETWEEN = 2


def averaged_to_levels(
    obs: xr.Dataset, layout: Layout, operators: Mapping[str, Operator] | None, is_one_time: bool
) -> xr.Dataset:
    """With each fine `profile` replaced by its means between the levels, which have a `count`.

    H is linear between two levels, so a mean at the mean level is unbiased. Its error is the mean
    error, since neighbouring values share theirs, and that of the model's coarseness too. If the
    analysis `is_one_time`, all the profiles of a station are taken together.
    """
    if not isinstance(obs, xr.Dataset) or not has_profiles(obs) or "level" not in obs:
        return obs
    if (table := Table.of(obs)).correlation is not None:
        return obs
    timeless = obs.drop_vars("time", errors="ignore") if layout.has_one_time else obs
    with ignoring_warnings():
        network = ObservationOperator(layout, timeless, operators).network
    point, level = network.cells()
    is_usable = (network.qc == Flag.USED) & (level >= 0) & ~(table.error <= 0)
    rows = np.flatnonzero(is_usable & obs["profile"].notnull().values)
    profile = obs["profile"].values
    keys = pd.DataFrame(
        {
            "profile": np.where(is_one_time & (table.station != ""), 0, pd.factorize(profile)[0]),
            **{n: getattr(table, n) for n in ("station", "quantity", "units", "level_units")},
            **{name: getattr(table, name).round() for name in ("azimuth", "elevation")},
            "has error": np.isfinite(table.error),
        }
    ).iloc[rows]
    series = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
    # Tables that were read apart number their profiles alike.
    hour = np.zeros(len(table), int) if is_one_time else _hours(table)
    places = [series, point[rows], level[rows], hour[rows]]
    cells, cell = np.unique(places, axis=1, return_inverse=True)
    cell, per_cell = cell.ravel(), np.bincount(series) / np.bincount(cells[0])
    if not (is_fine := per_cell[series] > _MOST_BETWEEN).any():
        return obs
    rows = rows[is_fine]
    _, first, box = np.unique(cell[is_fine], return_index=True, return_inverse=True)
    means = _means(obs.isel(obs=rows), table.take(rows), box)
    others = np.setdiff1d(np.arange(len(table)), rows)
    rest = obs.isel(obs=others)
    rest = rest if "count" in rest else rest.assign(count=("obs", np.ones(len(others), int)))
    means = means.assign(
        {name: rest[name].variable for name in rest if "obs" not in rest[name].dims}
    )
    joined = xr.concat([rest, means[list(rest)]], "obs", data_vars="minimal", coords="minimal")
    joined.encoding = obs.encoding
    return joined.isel(obs=np.argsort(np.append(others, rows[first])))


def _hours(table: Table) -> np.ndarray:
    if table.time is None:
        return np.zeros(len(table), int)
    return pd.factorize(table.time.astype("M8[h]") if table.time.dtype.kind == "M" else table.time)[
        0
    ]


def _means(obs: xr.Dataset, table: Table, box: np.ndarray) -> xr.Dataset:
    """Pressures are averaged in their logarithm, as they are interpolated."""
    is_pressure = np.zeros(len(table), bool)
    for units, rows in groups(table.level_units):
        is_pressure[rows] = are_alike(units, "Pa")
    has_pressure = "pressure" in obs and obs["pressure"].dtype.kind == "f"
    with np.errstate(all="ignore"):
        level = np.where(is_pressure, np.log(table.level), table.level)
        more: dict[str, Any] = {"mean level": ("obs", level)}
        more |= {"mean pressure": np.log(obs["pressure"].variable)} if has_pressure else {}
        means = box_means(obs.assign(more), table, box, 1, is_even=True)
        level = means["mean level"].values
        level = np.where(np.bincount(box, is_pressure) > 0, np.exp(level), level)
    means["level"] = means["level"].copy(data=level)
    if has_pressure:
        means["pressure"] = means["pressure"].copy(data=np.exp(means["mean pressure"].values))
    return means
