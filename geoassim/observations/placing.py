"""Where observations fall among the levels and times of a field."""

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing, warn
from geoassim.grids.horizontal import Weights
from geoassim.grids.layout import Field
from geoassim.grids.levels import Levels, no_levels
from geoassim.grids.times import DAY, show_range, time_weights
from geoassim.observations.table import Table, groups
from geoassim.units import are_alike, conversion


def _only_layer(count: int) -> Weights:
    return Weights(np.zeros((count, 1), int), np.ones((count, 1)), np.ones(count, bool))


def _levels_in(levels: Levels, table: Table, rows: np.ndarray, strict: bool) -> np.ndarray:
    """The rows' levels in the units of `levels`. If not `strict`, NaN where they cannot be."""
    values = table.level[rows].copy()
    for units, part in groups(table.level_units[rows]):
        if strict or not (units and levels.units) or are_alike(units, levels.units):
            values[part] *= conversion(units, levels.units, "the levels").scale
        else:
            values[part] = np.nan
    return values


def level_weights(field: Field, table: Table, rows: np.ndarray) -> Weights:
    """Interpolation among a field's levels. A row with no level is on a field's only one."""
    if field.levels is None:
        _refuse_profiles(field, table, rows)
        return _only_layer(len(rows))
    several = field.level_count > 1
    targets = _levels_in(field.levels, table, rows, strict=several)
    if several and len(rows) and np.isnan(targets).all():
        raise InputError(
            f"{field.name} has {field.level_count} levels along {field.levels.name}, but its "
            "observations have none. Give them a level, or select one level of the background."
        )
    if several:
        return field.levels.weights(targets)
    same = np.isnan(targets) | np.isclose(targets, field.levels.values[0], rtol=1e-6, atol=0)
    return _only_layer(len(rows))._replace(inside=same)


def _refuse_profiles(field: Field, table: Table, rows: np.ndarray) -> None:
    rows = rows[np.isfinite(table.level[rows])]
    places = pd.DataFrame({name: getattr(table, name)[rows] for name in ("lat", "lon", "level")})
    if places.drop_duplicates().duplicated(["lat", "lon"]).any():
        levels = listing(f"{level:g}" for level in np.unique(table.level[rows]))
        raise InputError(
            f"The observations are profiles, with the levels {levels}, but {field.name} has no "
            "levels. Keep the rows of one level (--level)."
        )
    aloft = [not are_alike(units, "m") for units in set(table.level_units[rows].tolist())]
    if any(aloft) and table.level[rows].max() > 1.6 * table.level[rows].min() > 0:
        warn(
            f"The observations are at levels from {table.level[rows].min():g} to "
            f"{table.level[rows].max():g}, but {field.name} has none, so all are used as one."
        )


def plain_levels(levels: Levels | None, table: Table, rows: np.ndarray) -> np.ndarray:
    """The rows' levels as LEVEL, measured as `levels` are."""
    if levels is None:
        return no_levels(len(rows))
    return levels.plain(_levels_in(levels, table, rows, strict=False))


def weights_in_time(field: Field, table: Table, rows: np.ndarray) -> Weights:
    """Interpolation among a field's times. A field of one time takes one day's observations."""
    if field.times is not None and field.time_count > 1:
        if table.time is None:
            raise InputError(
                f"{field.name} has {field.time_count} times ({show_range(field.times)}), but the "
                "observations have none. Give them a time, or select the background's (--time)."
            )
        return time_weights(field.times, table.time[rows])
    return _only_layer(len(rows))


def check_one_time(field: Field, table: Table, rows: np.ndarray) -> None:
    """Refuse to mix the observations of several days in a field that has one time."""
    if table.time is None or field.time_count > 1:
        return
    times = table.time[rows][~pd.isna(table.time[rows])]
    refuse_many_times(times)
    if not len(times) or field.times is None:
        return
    if (
        times.dtype.kind == field.times.dtype.kind == "M"
        and np.abs(times - field.times[0]).min() > DAY
    ):
        warn(
            f"The background is valid at {show_range(field.times)}, but the observations are "
            f"from {show_range(times)}. They are used as if the times agreed."
        )


def refuse_many_times(times: np.ndarray) -> None:
    times = times[~pd.isna(times)]
    if len(times) and (np.ptp(times) >= DAY if times.dtype.kind == "M" else np.ptp(times) > 0):
        raise InputError(
            f"The observations run from {show_range(times)}, and one analysis takes one time. "
            "Choose it with time= (--time), or give a background that has these times."
        )


def layer_weights(field: Field, times: Weights, levels: Weights) -> Weights:
    """The layers of the state that each row lies between."""
    index = field.first_layer + field.level_count * times.index[:, :, None] + levels.index[:, None]
    weight = times.weight[:, :, None] * levels.weight[:, None]
    shape = len(index), index.shape[1] * index.shape[2]
    return Weights(index.reshape(shape), weight.reshape(shape), times.inside & levels.inside)
