"""Skill at stations that the analysis has not seen."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.checks import Check
from geoassim.diagnostics.scores import summary_scores
from geoassim.errors import GeoassimWarning, InputError, listing, warn, whole_number
from geoassim.filters.method import Method
from geoassim.grids.layout import State
from geoassim.grids.times import show_time
from geoassim.observations.flags import Flag
from geoassim.observations.network import own_flags
from geoassim.observations.observer import Observer, Operator
from geoassim.observations.table import Table
from geoassim.screening import Screening, checked
from geoassim.steps import stepper_for

# From rows whose withheld values are NaN: the background, the rows with errors, and the method.
Prepare = Callable[[xr.Dataset], tuple[State, xr.Dataset, Method]]


def cross_validate(
    background: State,
    obs: xr.Dataset,
    method: Method,
    *,
    folds: int = 5,
    operators: Mapping[str, Operator] | None = None,
    checks: Sequence[Check] = (),
) -> xr.Dataset:
    """Predict each station from the others, with the arguments of `analyze`.

    The stations, sorted by id or else by position, are dealt in turn into the folds. Each time is
    analysed on its own. The checks see the training rows only, and every withheld value is scored.

    Returns
    -------
    Dataset
        The rows with their `fold`, and in their own units `predicted` and `predicted_std`, which
        includes their error. The attributes `rmse`, `crps`, `coverage_90` and `count` sum them up.
    """
    return validated(
        obs, lambda rows: (background, rows, method), folds, operators, checked(checks)
    )


def validated(
    obs: xr.Dataset,
    prepare: Prepare,
    folds: int,
    operators: Mapping[str, Operator] | None,
    checks: Sequence[Check],
) -> xr.Dataset:
    table = Table.of(obs)
    if len(kinds := set(zip(table.quantity.tolist(), table.units.tolist(), strict=True))) > 1:
        names = listing(sorted(f"{name} {units}".strip() for name, units in kinds))
        raise InputError(f"Scores need one quantity in one unit, not {names}. Choose a variable.")
    usable = own_flags(table) == Flag.USED
    fold = _folds(table, usable, whole_number(folds, "folds", 2))
    predicted, std = np.full((2, len(table)), np.nan)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeoassimWarning)
        for time, rows in _by_time(table, np.flatnonzero(usable)).items():
            own = obs.isel(obs=rows)
            for number in np.unique(fold[rows]):
                withheld = fold[rows] == number
                try:
                    prepared = prepare(own.assign(value=own["value"].where(~withheld)))
                except InputError as problem:
                    raise InputError(
                        f"At {show_time(time)}, without fold {number}: {problem}"
                    ) from problem
                predicted[rows[withheld]], std[rows[withheld]] = _predicted(
                    *prepared, operators, checks, withheld
                )
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)
    if not (scored := np.isfinite(predicted + std)).any():
        raise InputError("No observation can be scored: none has a value on the background's grid.")
    if not scored.all():
        warn(
            f"{np.count_nonzero(~scored):,} of {len(table):,} rows have no value or see no "
            "background, and are not scored."
        )
    result = obs.assign(
        fold=("obs", fold), predicted=("obs", predicted), predicted_std=("obs", std)
    )
    return result.assign_attrs(summary_scores((table.value - predicted)[scored], std[scored]))


def _folds(table: Table, usable: np.ndarray, count: int) -> np.ndarray:
    has_id = table.station != ""
    keys = pd.DataFrame(
        {
            "id": table.station,
            "lat": np.where(has_id, 0, table.lat),
            "lon": np.where(has_id, 0, table.lon),
        }
    )
    station = keys[usable].groupby(list(keys)).ngroup().to_numpy()
    if (stations := station.max(initial=-1) + 1) < count:
        raise InputError(f"{stations} usable stations cannot be dealt into {count} folds.")
    fold = np.full(len(table), -1)
    fold[usable] = station % count
    return fold


def _by_time(table: Table, rows: np.ndarray) -> dict[object, np.ndarray]:
    """Rows that share a time with few others are not a network's, and go together by the day."""
    if table.time is None:
        return {"the only time": rows}
    times = table.time[rows]
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if times.dtype.kind == "M" and np.median(counts) < 5:
        distinct, which = np.unique(times.astype("M8[D]"), return_inverse=True)
    return {time: rows[which == number] for number, time in enumerate(distinct)}


def _predicted(
    background: State,
    obs: xr.Dataset,
    method: Method,
    operators: Mapping[str, Operator] | None,
    checks: Sequence[Check],
    withheld: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    stepper = stepper_for(background.compute(), method)
    training = Observer(stepper.layout, obs.isel(obs=~withheld), operators)
    # The withheld rows need some value to count as usable; the analysis is over by then.
    blank = obs.assign(value=obs["value"].fillna(0))
    testing = Observer(stepper.layout, blank.isel(obs=withheld), operators)
    for observer in (training, testing):
        observer.network.check_errors()
    stepper.analyse(training, Screening(checks, warn_of_rows=False), (0, 0, 1))
    (mean, variance), network = stepper.seen_by(testing), testing.network
    return (mean - network.offset) / network.scale, np.sqrt(
        variance + network.error**2
    ) / network.scale
