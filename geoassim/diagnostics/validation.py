"""Skill at stations that the analysis has not seen."""

import warnings
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from geoassim.diagnostics.scores import gaussian_crps, summary_scores
from geoassim.errors import GeoassimWarning, InputError, listing, warn, whole_number
from geoassim.estimates.base import Estimate, Posterior
from geoassim.estimates.screening import Checks, Screening, checked
from geoassim.grids.layout import State
from geoassim.grids.times import show_time
from geoassim.methods.base import Method, start
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, own_flags
from geoassim.observations.time_bins import by_time_bin
from geoassim.operators.observation_operator import ObservationOperator, Operator
from geoassim.progress import counted, step
from geoassim.transforms import IDENTITY

# From rows whose withheld values are NaN: the background, the rows with errors, and the method.
Prepare = Callable[[xr.Dataset], tuple[State, xr.Dataset, Method]]
Operators = Mapping[str, Operator] | None
_SKEWED = ("predicted_low_90", "predicted_high_90", "crps")


def cross_validate(
    background: State,
    obs: xr.Dataset,
    method: Method,
    *,
    folds: int | Literal["all"] = 5,
    operators: Operators = None,
    checks: Checks = (),
) -> xr.Dataset:
    """Predict each station from the others, and score the predictions.

    The stations, sorted by id or else by position, are dealt in turn into the folds. Each time is
    analysed on its own. The checks apply to the training observations only, and every withheld
    value is scored.

    Parameters
    ----------
    background : DataArray or Dataset
        The background, with members for an ensemble method.
    obs : Dataset
        Observations of one quantity, in one unit.
    method : Method
        The analysis method with its settings, such as `OI(covariance)` or `LETKF(taper)`.
    folds : int or "all", default 5
        The number of folds. "all" leaves out one station at a time. For `OI` without checks,
        operators, bounds or correlated errors that takes one solve: with the innovations d and P =
        (H B Hᵀ + R)⁻¹, observation i is missed by (P d)ᵢ / Pᵢᵢ, with the variance 1 / Pᵢᵢ.
    operators : dict of str to callable, optional
        Observation operators H by quantity, as `analyze` describes them. Other quantities are
        interpolated from their field.
    checks : sequence of checks, optional
        Quality control, such as `[BackgroundCheck(sigmas=4)]`.

    Returns
    -------
    Dataset
        The observations with their `fold`, and in their own units `predicted` and `predicted_std`,
        which includes their error. The attributes `rmse`, `crps`, `coverage_90` (the share within
        the 90% interval) and `count` sum them up. After a transform the predictions are skewed, so
        `predicted_low_90`, `predicted_high_90` and `crps` are given too.

    References
    ----------
    Dubrule, O. (1983). Cross validation of kriging in a unique neighborhood. Mathematical Geology,
    15, 687-699.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.datasets.ozone(time="1987-06-19")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)) + 60
    >>> method = ga.OI(ga.Exponential(std=20, length="300 km"))
    >>> found = ga.cross_validate(background, obs, method, folds="all")
    >>> round(found.attrs["rmse"], 1), round(found.attrs["coverage_90"], 2)
    (9.0, 0.89)
    """
    table, checks = Table.of(obs), checked(checks)
    start(method, background)  # refuses what does not suit
    background = background.compute()
    is_plain = not (checks or operators or method.bounds) and table.correlation is None
    is_plain &= method._scale is IDENTITY
    if not (folds == "all" and method._leaves_one_out and is_plain):
        return validated(
            obs, None, lambda _: lambda rows: (background, rows, method), folds, operators, checks
        )
    fold, found = folds_of(table, folds), np.full((2, len(table)), np.nan)
    estimate = start(method._with_exact_gain(), background)
    for rows in counted(by_time_bin(table, np.flatnonzero(fold >= 0)).values(), "Validating"):
        posterior = _analysed(estimate, obs.isel(obs=rows), None, ())
        network, used = posterior.network, posterior.feedback.qc == Flag.USED
        assert posterior.solution is not None
        miss, std = posterior.solution.leave_one_out(fold[rows[used]])
        scale = network.scale[used]
        found[:, rows[used]] = network.table.value[used] - miss / scale, std / scale
    return scored(obs, fold, *found)


def validated(
    obs: xr.Dataset,
    history: xr.Dataset | None,
    train: Callable[[xr.Dataset | None], Prepare],
    folds: int | str,
    operators: Operators,
    checks: Checks,
) -> xr.Dataset:
    """`train` gets a fold's training rows of all times, if `history` or `obs` has several."""
    table = Table.of(obs)
    fold, found = folds_of(table, folds), np.full((5, len(table)), np.nan)
    times = by_time_bin(table, np.flatnonzero(fold >= 0))
    history = obs if history is None and len(times) > 1 else history
    with (
        warnings.catch_warnings(record=True) as caught,
        step("Validating", len(times) * (fold.max() + 1)) as validating,
    ):
        warnings.simplefilter("always", GeoassimWarning)
        for number in range(fold.max() + 1):
            training = history
            if history is not None:
                training = history.isel(
                    obs=~stations_of(Table.of(history)).isin(stations_of(table)[fold == number])
                )
            prepare = train(training)
            for time, rows in times.items():
                validating.advance()
                if not (withheld := fold[rows] == number).any():
                    continue
                try:
                    found[:, rows[withheld]] = _predicted(
                        obs.isel(obs=rows), withheld, prepare, operators, checks
                    )
                except InputError as problem:
                    raise InputError(
                        f"At {show_time(time)}, with one in {fold.max() + 1} stations withheld: "
                        f"{problem}"
                    ) from problem
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)
    return scored(obs, fold, *found)


def scored(
    obs: xr.Dataset, fold: np.ndarray, predicted: np.ndarray, std: np.ndarray, *skewed: np.ndarray
) -> xr.Dataset:
    if not (known := np.isfinite(predicted + std)).any():
        raise InputError("No observation can be scored: none has a value on the background's grid.")
    if lacking := np.count_nonzero(~known):
        warn(
            f"{lacking:,} of {len(known):,} observations have no value, or no background or "
            "covariate at their place, and are not scored."
        )
    result = obs.assign(
        fold=("obs", fold), predicted=("obs", predicted), predicted_std=("obs", std)
    )
    if skewed and np.isfinite(skewed[0]).any():
        result = result.assign({n: ("obs", v) for n, v in zip(_SKEWED, skewed, strict=True)})
    return result.assign_attrs(scores_of(result))


def scores_of(rows: xr.Dataset) -> dict[str, float]:
    miss, std = (rows["value"] - rows["predicted"]).values, rows["predicted_std"].values
    known = np.isfinite(miss + std)
    scores = summary_scores(miss[known], std[known])
    if _SKEWED[0] not in rows:
        return scores
    value, (low, high, crps) = (
        rows["value"].values[known],
        (rows[n].values[known] for n in _SKEWED),
    )
    miss, reach, is_normal = miss[known], ndtri(0.95) * std[known], np.isnan(crps)
    crps = np.where(is_normal, gaussian_crps(miss, std[known]), crps)
    inside = np.where(is_normal, np.abs(miss) <= reach, (low <= value) & (value <= high))
    return scores | {"crps": float(crps.mean()), "coverage_90": float(inside.mean())}


def stations_of(table: Table) -> pd.MultiIndex:
    has_id = table.station != ""
    return pd.MultiIndex.from_arrays([table.station, *np.where(has_id, 0, [table.lat, table.lon])])


def folds_of(table: Table, folds: int | str) -> np.ndarray:
    """Each row's fold, or -1 if it is of no use."""
    if len(kinds := set(zip(table.quantity.tolist(), table.units.tolist(), strict=True))) > 1:
        names = listing(sorted(f"{name} {units}".strip() for name, units in kinds))
        raise InputError(f"Scores need one quantity in one unit, not {names}. Choose a variable.")
    usable = own_flags(table) == Flag.USED
    station, distinct = (
        stations_of(table)[usable].factorize(sort=True) if usable.any() else ([], [])
    )
    count = max(len(distinct), 2) if folds == "all" else whole_number(folds, "folds", 2)
    if len(distinct) < count:
        raise InputError(f"{len(distinct)} usable stations cannot be dealt into {count} folds.")
    fold = np.full(len(table), -1)
    fold[usable] = np.mod(station, count)
    return fold


def _predicted(
    obs: xr.Dataset,
    withheld: np.ndarray,
    prepare: Prepare,
    operators: Operators,
    checks: Checks,
) -> np.ndarray:
    background, rows, method = prepare(obs.assign(value=obs["value"].where(~withheld)))
    rows = rows.assign(value=obs["value"])
    estimate = start(method, background)
    posterior = _analysed(estimate, rows.isel(obs=~withheld), operators, checks)
    H = ObservationOperator(estimate.layout, rows.isel(obs=withheld), operators)
    H.network.check_errors()
    mean, variance, network = posterior.predict(H)
    std = np.sqrt(variance + network.error**2)
    skewed = np.full((3, len(mean)), np.nan)
    if (g := method._scale) is not IDENTITY:
        m, own = g.normal_of(mean, std**2)
        ends = (g.inverse(m + ndtri(level) * own) - network.offset for level in (0.05, 0.95))
        skewed[:] = *ends, g.crps(network.value, m, own)
    return np.array([mean - network.offset, std, *skewed]) / network.scale


def _analysed(
    estimate: Estimate, obs: xr.Dataset, operators: Operators, checks: Checks
) -> Posterior:
    H = ObservationOperator(estimate.layout, obs, operators)
    H.network.check_errors()
    return estimate.analyse(H, Screening(checks, warn_of_rows=False), (0, 0, 1))
