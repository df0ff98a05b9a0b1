"""What each observation did to an analysis, and to its forecast."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.inflation import Relaxation, anomalies_of
from geoassim.covariance.localization import Taper, cutoffs, taper_matrix, vertical_weights
from geoassim.covariance.static import Places
from geoassim.cycling.schedule import as_given, at_one_time, checked_times
from geoassim.diagnostics.averages import area_weights
from geoassim.diagnostics.predictions import like_state
from geoassim.errors import InputError
from geoassim.estimates import stepper_for
from geoassim.estimates.ensemble import EnsembleStepper
from geoassim.estimates.feedback import BACKGROUND, QC, SPREAD, WEIGHT
from geoassim.estimates.forecast import Forecast, ModelFunction, check_model
from geoassim.estimates.screening import Checks, Screened, Screening, checked
from geoassim.estimates.square_root import ExactStepper
from geoassim.estimates.static import StaticStepper
from geoassim.grids.layout import State
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import EnsembleMethod, Method, StaticMethod
from geoassim.methods.hybrid import Hybrid
from geoassim.methods.oi import OI
from geoassim.methods.slots import INCREMENT, MEAN
from geoassim.operators.innovations import Innovations
from geoassim.operators.observation_operator import ObservationOperator, Operator

_POINTS_AT_ONCE = 1024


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
        Any method but `Hybrid`. `OI` and `Var3D` take no model.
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
    forecast = _forecast(model, times, method)
    state = background if forecast is None else at_one_time(background)
    stepper = stepper_for(state.compute(), _plain(method))
    layout, vectors = stepper.layout, Vectors(stepper.layout)
    H = ObservationOperator(layout, obs, operators)
    before = layout.columns(layout.template)
    H.network.check_errors()
    stepper.time = forecast and forecast.start
    summaries, rows = stepper.analyse(H, Screening(checked(checks)), (0, 0, 1))
    used = Screened(*rows[:, [QC, SPREAD, WEIGHT]].T).used(H.network, rows[:, [BACKGROUND]])

    slots = vectors.joined(summaries)
    new, old, root = slots[:, MEAN], slots[:, MEAN] - slots[:, INCREMENT], None
    if not isinstance(stepper, StaticStepper):
        new, root, seen = _analysed(stepper, H, forecast)
    if forecast is not None:
        old = vectors.joined(forecast(layout, before)).mean(axis=1)
    differences = {"shift": new - old}
    if truth is not None:
        differences["error_change"] = new + old - 2 * _vector_of(truth, vectors)
    weights = area_weights(vectors, np.isfinite(sum(differences.values())), variable)
    gradients = weights[:, None] * np.nan_to_num(np.column_stack(list(differences.values())))

    if isinstance(stepper, StaticStepper):
        influence, pulls = _by_systems(stepper, used, gradients)
    else:
        assert root is not None
        weighted = used.whiten.transposed(used.whiten(seen[used.rows]))
        influence = (weighted * seen[used.rows]).sum(axis=1)
        taper = stepper.taper if isinstance(stepper, EnsembleStepper) else None
        pulls = [
            (weighted * _within_taper(taper, used, vectors, g[:, None] * root)).sum(axis=1)
            for g in gradients.T
        ]

    def column(values: np.ndarray) -> Any:
        whole = np.full(len(rows), np.nan)
        whole[used.rows] = values
        return "obs", whole

    shares: dict[str, Any] = {
        name: column(pull * used.departure) for name, pull in zip(differences, pulls, strict=True)
    }
    actual = dict(zip(differences, (np.nan_to_num(new - old) @ gradients).tolist(), strict=True))
    attrs = {"diagnostic": "impact", "degrees_of_freedom": float(influence.sum()), **actual}
    return obs.assign(influence=column(influence), **shares).assign_attrs(attrs)


def _forecast(model: ModelFunction | None, times: Any, method: Method) -> Forecast | None:
    if model is None and times is None:
        return None
    if model is None or np.shape(times) != (2,):
        raise InputError("For the impact on a forecast, give both a model and times=(start, end).")
    if isinstance(method, StaticMethod):
        raise InputError(
            "OI and Var3D carry no covariance through a forecast. Use KF or an ensemble."
        )
    check_model(model)
    return Forecast(model, *map(as_given, checked_times(times)))


def _plain(method: Method) -> Method:
    """The method with the same mean, whose analysis covariance is the one behind its gain."""
    if isinstance(method, Hybrid):
        raise InputError("Hybrid keeps no whole analysis covariance. Use LETKF for the impacts.")
    if isinstance(method, OI):
        return dataclasses.replace(method, tiles=False)
    if isinstance(method, EnsembleMethod) and isinstance(method.inflation, Relaxation):
        return dataclasses.replace(method, inflation=None)
    return method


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


def _analysed(
    stepper: Any, H: ObservationOperator, forecast: Forecast | None
) -> tuple[np.ndarray, ...]:
    """The mean and root of the analysis or its forecast, and the analysis's root as seen."""
    if isinstance(stepper, ExactStepper):
        count = stepper.root.shape[1]
        seen = stepper.observed(H, stepper.root)[1][:, :count]
        mean, root = (stepper.mean, stepper.root) if forecast is None else stepper.carried(forecast)
        return mean, root[:, :count], seen
    layout, members = stepper.layout, stepper.members
    seen = H.see(members, lambda: layout.ensemble(members))
    values = stepper.vectors.joined(members if forecast is None else forecast(layout, members))
    root, seen = (
        anomalies_of(x[..., None])[..., 0] / np.sqrt(layout.members - 1) for x in (values, seen)
    )
    return values.mean(axis=1), root, seen


def _within_taper(
    taper: Taper, used: Innovations, vectors: Vectors, values: np.ndarray
) -> np.ndarray:
    """For each row, the tapered sum (row, column) of values (value, column)."""
    layout, sums = vectors.layout, np.zeros((len(used.rows), values.shape[1]))
    if taper is None or not len(used.rows):
        return sums + values.sum(axis=0)
    vertical = vertical_weights(taper, used.quantity, used.level, layout.layers.level)
    for stack, columns in zip(layout.stacks, vectors.split(values), strict=True):
        horizontal = taper_matrix(stack.grid.position, used.position, cutoffs(taper, used.quantity))
        for weight, layer in zip(vertical[stack.layers], columns, strict=True):
            sums += weight[:, None] * (horizontal.T @ layer.reshape(len(layer), -1).T)
    return sums


def _by_systems(
    stepper: StaticStepper, used: Innovations, gradients: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The influences, and Kᵀ times each gradient."""
    update, vectors = stepper.last[1], stepper.vectors
    influence = np.zeros(len(used.rows))
    pulls = np.zeros((len(used.rows), gradients.shape[1]))
    grid = Places(vectors.layer, *vectors.places)
    std = vectors.spread(stepper.prior.std)
    for system in update.solved:
        at, error = system.chosen, used.error[system.chosen]
        correlation = np.eye(len(at)) if used.correlation is None else used.correlation
        influence[at] = 1 - (correlation * system.precision()) @ error * error
        is_reached = np.array([other is system for other in update.systems])[vectors.layer]
        counted = np.flatnonzero(is_reached & gradients.any(axis=1))
        for start in range(0, len(counted), _POINTS_AT_ONCE):
            some = counted[start : start + _POINTS_AT_ONCE]
            pulls[at] += system.gain(grid.take(some), std[some]) @ gradients[some]
    return influence, pulls.T
