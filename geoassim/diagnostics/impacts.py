"""What each observation did to an analysis, and to its forecast."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.localization import Taper, cutoffs, taper_matrix, vertical_weights
from geoassim.cycling.schedule import as_given, at_one_time, checked_times
from geoassim.diagnostics.averages import area_weights
from geoassim.diagnostics.predictions import like_state
from geoassim.errors import InputError
from geoassim.estimates.base import INCREMENT, MEAN
from geoassim.estimates.forecast import Forecast, ModelFunction, check_model
from geoassim.estimates.screening import Checks, Screening, checked
from geoassim.grids.layout import State
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import Method, start
from geoassim.operators.innovations import Innovations
from geoassim.operators.observation_operator import ObservationOperator, Operator


def impact(
    background: State,
    obs: xr.Dataset,
    method: Method,
    model: ModelFunction | None = None,
    *,
    times: Any = None,
    truth: State | None = None,
    variable: str | None = None,
    operators: Mapping[str, Operator] | None = None,
    checks: Checks = (),
) -> xr.Dataset:
    """Share out what an analysis did among its observations. The arguments are those of `analyze`.

    Row i adds K[:, i] d[i] to the analysis. An ensemble's gain K is taken from its analysis
    members, and from their forecasts (EFSO; Kalnay et al. 2012), under a taper that stays in place.
    The shares add up exactly if model and operators are linear and there is no taper.

    Parameters
    ----------
    model, times
        To judge the forecast over `times=(start, end)`, in place of the analysis.
    truth
        The true state then, or a later analysis.
    variable
        The field that counts. By default all, which must have the same units.

    Returns
    -------
    Dataset
        The rows, NaN where unused, with their `influence` on what they see of the analysis, (H
        K)ᵢᵢ; their share `shift` of the area-mean square change; and with a truth their share
        `error_change` of the change in area-mean square error, which is negative if they help. The
        attributes are the influences' sum, `degrees_of_freedom` for signal, and the actual `shift`
        and `error_change`.
    """
    forecast = _forecast(model, times)
    state = background if forecast is None else at_one_time(background)
    plain = method._with_exact_gain() if isinstance(method, Method) else method
    estimate = dataclasses.replace(start(plain, state.compute()), time=forecast and forecast.start)
    layout, vectors = estimate.layout, estimate.vectors
    H = ObservationOperator(layout, obs, operators)
    H.network.check_errors()
    posterior = estimate.analyse(H, Screening(checked(checks)), (0, 0, 1))
    used = posterior.feedback.used(posterior.network, posterior.feedback.background[:, None])

    summaries = vectors.joined(posterior.summaries)
    new, old = summaries[:, MEAN], summaries[:, MEAN] - summaries[:, INCREMENT]
    if forecast is not None or posterior.solution is None:
        new, S, HS = posterior.estimate.roots(H, forecast)
    if forecast is not None:
        old = vectors.joined(forecast(layout, layout.columns(layout.template))).mean(axis=1)
    differences = {"shift": new - old}
    if truth is not None:
        differences["error_change"] = new + old - 2 * _vector_of(truth, vectors)
    weights = area_weights(vectors, np.isfinite(sum(differences.values())), variable)
    gradients = weights[:, None] * np.nan_to_num(np.column_stack(list(differences.values())))

    if posterior.solution is not None:
        influence, pulls = posterior.solution.sensitivity(used, vectors, gradients)
    else:
        # With the analysis's own root, the gain is K = S (H S)ᵀ R⁻¹.
        weighted = used.whiten.transposed(used.whiten(HS[used.rows]))
        influence, taper = (weighted * HS[used.rows]).sum(axis=1), posterior.estimate.localization
        sums = (_localized_sums(taper, used, vectors, g[:, None] * S) for g in gradients.T)
        pulls = np.array([(weighted * one).sum(axis=1) for one in sums])

    def column(values: np.ndarray) -> Any:
        whole = np.full(len(H.network.table), np.nan)
        whole[used.rows] = values
        return "obs", whole

    shares: dict[str, Any] = {
        name: column(pull * used.departure) for name, pull in zip(differences, pulls, strict=True)
    }
    actual = dict(zip(differences, (np.nan_to_num(new - old) @ gradients).tolist(), strict=True))
    attrs = {"diagnostic": "impact", "degrees_of_freedom": float(influence.sum()), **actual}
    return obs.assign(influence=column(influence), **shares).assign_attrs(attrs)


def _forecast(model: ModelFunction | None, times: Any) -> Forecast | None:
    if model is None and times is None:
        return None
    if model is None or np.shape(times) != (2,):
        raise InputError("For the impact on a forecast, give both a model and times=(start, end).")
    check_model(model)
    return Forecast(model, *map(as_given, checked_times(times)))


def _vector_of(truth: State, vectors: Vectors) -> np.ndarray:
    like: Any = vectors.layout.without_members
    if isinstance(like, xr.DataArray) and isinstance(truth, xr.DataArray):
        like = like_state(truth, like)
    elif isinstance(like, xr.Dataset) and set(vectors.layout.gridded) <= set(
        getattr(truth, "data_vars", ())
    ):
        like = like.assign(
            {name: like_state(truth[name], like[name]) for name in vectors.layout.gridded}
        )
    else:
        raise InputError("The truth must have the background's fields, and no members.")
    return vectors.joined(vectors.layout_of(None).columns(like))[:, 0]


def _localized_sums(
    taper: Taper, used: Innovations, vectors: Vectors, values: np.ndarray
) -> np.ndarray:
    """For each observation, the sum with its localization weights of values (value, column)."""
    layout, sums = vectors.layout, np.zeros((len(used.rows), values.shape[1]))
    if taper is None or not len(used.rows):
        return sums + values.sum(axis=0)
    vertical = vertical_weights(taper, used.quantity, used.level, layout.layers.level)
    for stack, columns in zip(layout.stacks, vectors.split(values), strict=True):
        horizontal = taper_matrix(stack.grid.position, used.position, cutoffs(taper, used.quantity))
        for weight, layer in zip(vertical[stack.layers], columns, strict=True):
            sums += weight[:, None] * (horizontal.T @ layer.reshape(len(layer), -1).T)
    return sums
