"""A test of the error bars that is small enough to run unasked, for a report."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from geoassim.diagnostics.validation import folds_of, scored, stations_of, validated
from geoassim.errors import InputError, either, ignoring_warnings
from geoassim.grids.times import nearest, on_one_scale
from geoassim.observations.flags import Flag, is_rejected
from geoassim.observations.table import Table, groups, own_flags
from geoassim.observations.time_bins import by_time_bin
from geoassim.result import Analysis
from geoassim.units import are_alike, conversion

FOLDS = 5
_MOST_TIMES = 24
FEWEST_STATIONS, _MOST_QUANTITIES = 10, 4
_MOST_BYTES, _MOST_ROWS = 2 * 10**8, 20_000
_TOO_FEW = f"That takes at least {FEWEST_STATIONS} stations."
_OF_LEVELS = "A run with several levels is not repeated for a report."
_VALUES = ("value", "predicted", "predicted_low_90", "predicted_high_90")
_DIFFERENCES = ("error", "predicted_std", "crps")


def at_some_times(obs: xr.Dataset) -> xr.Dataset:
    """The usable rows of times that are spread evenly over all."""
    table = Table.of(obs)
    bins = list(by_time_bin(table, np.flatnonzero(own_flags(table) == Flag.USED)).values())
    rows = sum(map(len, bins))
    most = int(np.clip(len(bins) * _MOST_ROWS // max(rows, 1), 1, _MOST_TIMES))
    kept = np.unique(np.linspace(0, len(bins) - 1, most).round().astype(int))
    return obs.isel(obs=np.sort(np.concatenate([bins[number] for number in kept])))


def by_quantity(
    obs: xr.Dataset, state: Any, validate: Callable[[xr.Dataset], xr.Dataset]
) -> list[xr.Dataset]:
    """Validate each quantity by itself, or say why that cannot be done here."""
    if obs.sizes["obs"] > _MOST_ROWS or (state is not None and state.nbytes > _MOST_BYTES):
        raise InputError(f"The analysis is too large to repeat for a report. {_cure()}")
    table = Table.of(obs)
    parts = [at for _, at in groups(table.quantity) if _has_enough(table, at)]
    if not parts:
        raise InputError(_TOO_FEW)
    with ignoring_warnings():
        return [validate(obs.isel(obs=at)) for at in parts[:_MOST_QUANTITIES]]


def _cure() -> str:
    return either(
        "Give the result of ga.cross_validate to the report, as more=[scores].",
        "geoassim validate tests the error bars.",
    )


def _has_enough(table: Table, rows: np.ndarray) -> bool:
    return len(stations_of(table)[rows].unique()) >= FEWEST_STATIONS


def withheld_from(result: Analysis) -> list[xr.Dataset]:
    """The results of `cross_validate` for an analysis, as far as it knows how it was made."""
    if result._withhold is not None:
        return result._withhold()
    if result.method is None or result.method._has_members or "operators" in result.attrs:
        raise InputError(f"The result does not hold all that is needed to repeat it. {_cure()}")
    with xr.set_options(keep_attrs=True):
        background = result.mean - result.increment.drop_attrs()
    obs = result.observations.compute()
    qc = obs["qc"].values
    obs = obs.assign(rejected=("obs", is_rejected(qc)))
    obs = at_some_times(obs.isel(obs=(qc == Flag.USED) | is_rejected(qc)))

    def prepare(rows: xr.Dataset) -> tuple[Any, xr.Dataset, Any]:
        """What a check rejected is scored when it is withheld, and otherwise has no weight."""
        idle = rows["rejected"].values & rows["value"].notnull().values
        error = rows["error"].copy(data=rows["error"].values * np.where(idle, 1e4, 1))
        return background, rows.assign(error=error), result.method

    return by_quantity(
        obs, background, lambda rows: validated(rows, None, lambda _: prepare, FOLDS, None, ())
    )


def withheld_from_run(
    result: Analysis, obs: xr.Dataset, run: Callable[[xr.Dataset], Analysis]
) -> list[xr.Dataset]:
    """Run a cycle of one level again without a fold of `obs`, and score it at those stations."""
    rows = result.observations.compute()
    table, qc = Table.of(rows), rows["qc"].values
    if len(table) != obs.sizes["obs"] or len(np.unique(table.level)) > 1:
        raise InputError(_OF_LEVELS)
    usable = (qc == Flag.USED) | is_rejected(qc)
    if result.mean.nbytes > _MOST_BYTES / 4:
        raise InputError("The run is too large to repeat for a report.")
    if not _has_enough(table, np.flatnonzero(usable)):
        raise InputError(_TOO_FEW)
    fold = folds_of(table, FOLDS)
    own = rows.isel(obs=usable & (fold == 0))
    places, place = np.unique([own["lat"], own["lon"]], axis=1, return_inverse=True)
    with ignoring_warnings():
        found = run(obs.isel(obs=fold != 0)).at(*places)
        mean, variance = (_along_time(part) for part in (found.mean, found.variance))
        times = next(
            one
            for one in mean.coords.values()
            if one.dims == mean.dims[:1] and one.dtype.kind == "M"
        )
        at = nearest(*on_one_scale(times.values, own["time"].values)), place.ravel()
        std = np.sqrt(variance.values[at] + own["error"].values ** 2)
        return [scored(own, np.zeros(len(std), int), mean.values[at], std)]


def _along_time(part: xr.DataArray | xr.Dataset) -> xr.DataArray:
    field = part if isinstance(part, xr.DataArray) else next(iter(part.data_vars.values()))
    if (field := field.squeeze().transpose(..., "point")).ndim != 2:
        raise InputError(_OF_LEVELS)
    return field


def in_units_of(rows: xr.Dataset, feedback: xr.Dataset) -> xr.Dataset:
    """Withheld values in the units that an analysis has for their quantity."""
    own, other = Table.of(rows), Table.of(feedback)
    name, source = own.quantity[0], own.units[0]
    target = next(iter(other.units[other.quantity == name]), source)
    if not (source and are_alike(source, target)):
        return rows
    change, rows = conversion(source, target, name), rows.drop_vars("units", errors="ignore")
    for column in {*_VALUES, *_DIFFERENCES} & set(rows):
        changed = rows[column] * change.scale + change.offset * (column in _VALUES)
        rows[column] = changed.assign_attrs(units=target)
    return rows
