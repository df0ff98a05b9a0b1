"""What each observation did to an analysis, and to its forecast."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.localization import (
    Heights,
    Taper,
    cutoffs,
    gaspari_cohn,
    vertical_cutoffs,
    weight_matrix,
)
from geoassim.cycling.schedule import as_given, at_one_time, checked_times
from geoassim.diagnostics.averages import area_weights
from geoassim.diagnostics.predictions import like_state
from geoassim.errors import InputError
from geoassim.estimates.base import INCREMENT, MEAN
from geoassim.estimates.forecast import Forecast, ModelFunction, check_model
from geoassim.estimates.screening import Checks, Screening, checked
from geoassim.grids.layout import Layers, State
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import Method, start
from geoassim.operators.fine_profiles import averaged_to_levels
from geoassim.operators.innovations import Innovations
from geoassim.operators.observation_operator import ObservationOperator, Operator
from geoassim.progress import shown_as


@shown_as("Finding the impacts")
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
    """Share out what an analysis did among its observations.

    Observation i adds K[:, i] d[i] to the analysis, where d is the innovation. An ensemble's gain K
    is taken from its analysis members, and from their forecasts (EFSO; Kalnay et al. 2012), with a
    localization that does not move with the flow. The shares add up exactly if model and operators
    are linear and there is no localization.

    Parameters
    ----------
    background : DataArray or Dataset
        The background, with members for an ensemble method.
    obs : Dataset
        The observations of one analysis.
    method : Method
        Any built-in method but `Hybrid`. `OI` and `Var3D` take no model.
    model : callable, optional
        A forecast model, to judge the forecast in place of the analysis.
    times : tuple, optional
        (start, end) of that forecast.
    truth : DataArray or Dataset, optional
        The true state at the time that is judged, or a later analysis.
    variable : str, optional
        The field that counts. By default all, which must have the same units.
    operators : dict of str to callable, optional
        Observation operators H by quantity, as `analyze` describes them. Other quantities are
        interpolated from their field.
    checks : sequence of checks, optional
        Quality control, such as `[BackgroundCheck(sigmas=4)]`.

    Returns
    -------
    Dataset
        The observations with their `influence` on their own model equivalent of the analysis,
        (H K)ᵢᵢ; their share `shift` of the area-mean square change; and with a truth their share
        `error_change` of the change in area-mean square error, which is negative if they help. All
        are NaN for an unused observation, and the shares are in the square of the field's units.
        The attributes are the influences' sum, `degrees_of_freedom` for signal, and the actual
        `shift` and `error_change`.

    References
    ----------
    Cardinali, C., Pezzulli, S. and Andersson, E. (2004). Influence-matrix diagnostic of a data
    assimilation system. Quarterly Journal of the Royal Meteorological Society, 130, 2767-2786.

    Kalnay, E., Ota, Y., Miyoshi, T. and Liu, J. (2012). A simpler formulation of forecast
    sensitivity to observations: application to ensemble Kalman filters. Tellus A, 64, 18462.

    Examples
    --------
    The first observation is right, and helps. The second is wrong, and harms.

    >>> import geoassim as ga
    >>> ring = ga.models.ring(2)
    >>> obs = ga.make_observations([2, -2], lat=0, lon=[0, 180], error=1)
    >>> found = ga.diagnostics.impact(ring, obs, ga.KF(1.0), truth=ring + 2)
    >>> found["influence"].values.round(6).tolist(), found["error_change"].values.round(6).tolist()
    ([0.5, 0.5], [-1.5, 2.5])
    """
    forecast = _forecast(model, times)
    state = background if forecast is None else at_one_time(background)
    plain = method._with_exact_gain() if isinstance(method, Method) else method
    estimate = dataclasses.replace(start(plain, state.compute()), time=forecast and forecast.start)
    layout, vectors = estimate.layout, estimate.vectors
    obs = averaged_to_levels(obs, layout, operators, layout.has_one_time)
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
        layers = layout.layers_for(vertical_cutoffs(taper), H.network.is_placed_by_column)
        sums = (_localized_sums(taper, used, layers, vectors, g[:, None] * S) for g in gradients.T)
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
    taper: Taper, used: Innovations, layers: Layers, vectors: Vectors, values: np.ndarray
) -> np.ndarray:
    """For each observation, the sum with its localization weights of values (value, column)."""
    layout, sums = vectors.layout, np.zeros((len(used.rows), values.shape[1]))
    if taper is None or not len(used.rows):
        return sums + values.sum(axis=0)
    heights = Heights.of(taper, used.quantity, used.level, layers)
    for stack, columns in zip(layout.stacks, vectors.split(values), strict=True):
        cutoff = cutoffs(taper, used.quantity)
        horizontal = weight_matrix(stack.grid.position, used.position, cutoff).tocoo()
        point, row = horizontal.coords
        for number, layer in enumerate(columns, stack.layers.start):
            level = heights.at(number, np.arange(stack.grid.lat.size))[heights.which[row], point]
            weights = horizontal.copy()
            weights.data *= gaspari_cohn(np.nan_to_num(level - heights.own[row]))
            sums += weights.T @ layer.reshape(len(layer), -1).T
    return sums
