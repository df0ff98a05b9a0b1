"""What models share."""

import datetime
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.dense import Uncertainty
from geoassim.errors import InputError, whole_number
from geoassim.grids.axes import find_horizontal, find_time
from geoassim.grids.grid import make_grid
from geoassim.grids.layout import State
from geoassim.grids.times import as_steps, show_range, show_time, time_weights
from geoassim.settings import Settings

ModelNoise = Uncertainty | Callable[[Any, Any], Uncertainty] | None


@dataclass(frozen=True, eq=False)
class Model(Settings):
    """A forecast function with a tangent linear model, an adjoint or a model error.

    The forecast is x(end) = M(x(start)) + η, where the error η has the covariance Q.

    Parameters
    ----------
    forecast : callable
        M, as `(state, start, end) -> state`. It gets many members at once.
    tangent : callable, optional
        `(state, perturbations, start, end) -> perturbations`: the derivative about a state without
        members, applied to perturbations along `member`. `EKF` and `Var4D` use it.
    noise : Covariance, float, dict, ndarray, Modes or callable, optional
        The error added in each step: a covariance model, the standard deviation of independent
        errors in the state's units, a dict of those by field, a matrix Q (value, value), `Modes`,
        or a function `(start, end)` that returns one of them. A field that the forecast leaves
        alone thus makes a random walk.
    adjoint : callable, optional
        `(state, sensitivities, start, end) -> sensitivities`: the transpose of that derivative, for
        plain sums over the values. It takes gradients at `end` along `member`, and returns those at
        `start`. `Var4D` needs it for a large state.

    Examples
    --------
    Where nothing is observed, the variance of a random walk grows by noise² in each step.

    >>> import geoassim as ga
    >>> model = ga.models.Model(lambda state, start, end: state, noise=2.0)
    >>> obs = ga.make_observations(0, lat=0, lon=0, error=1, time=[0, 1, 2])
    >>> result = ga.cycle(ga.models.ring(4), obs, ga.KF(1.0), model)
    >>> result.variance.sel(lon=180).values.round(6).tolist()
    [1.0, 5.0, 9.0]
    """

    forecast: Callable[[Any, Any, Any], Any]
    tangent: Callable[[Any, Any, Any, Any], Any] | None = None
    noise: ModelNoise = None
    _: KW_ONLY
    adjoint: Callable[[Any, Any, Any, Any], Any] | None = None

    def __call__(self, state: State, start: Any, end: Any) -> State:
        """Run the forecast function, without the noise.

        Parameters
        ----------
        state : DataArray or Dataset
            The state at `start`, with or without members.
        start, end : datetime64 or float
            The times at which the forecast starts and ends.

        Returns
        -------
        DataArray or Dataset
            The state at `end`.
        """
        return self.forecast(state, start, end)


def ring(points: int) -> xr.DataArray:
    """Zeros on a periodic line, which is the equator. It is the grid of the toy models.

    Parameters
    ----------
    points : int
        The number of points, at least 2. They are `360 / points` degrees apart.

    Returns
    -------
    DataArray
        Zeros along `lon`, with the scalar coordinate `lat` = 0.

    Examples
    --------
    >>> import geoassim as ga
    >>> ga.models.ring(4)["lon"].values.tolist()
    [0.0, 90.0, 180.0, 270.0]
    """
    step = 360 / whole_number(points, "points", 2)
    return make_grid(lat=(0, 0), lon=(0, 360 - step), step=step).isel(lat=0)


def axis_of_ring(field: xr.DataArray) -> int:
    name = find_horizontal(field, "longitude")
    if name is None or field.coords.variables[name].ndim != 1:
        raise InputError("This model needs a state along a circle of longitudes; see models.ring.")
    return field.get_axis_num(field.coords.variables[name].dims[0])


def duration(start: Any, end: Any) -> float:
    if not isinstance(start, numbers.Real) or not isinstance(end, numbers.Real):
        raise InputError("This model's times are plain numbers, not dates.")
    return float(end) - float(start)


def seconds(start: Any, end: Any) -> float:
    """The time between dates in seconds, or between plain numbers as it is."""
    if isinstance(start, np.datetime64) != isinstance(end, np.datetime64):
        raise InputError("start and end must both be dates, or both numbers.")
    span = end - start
    if isinstance(span, datetime.timedelta):
        return span.total_seconds()
    return float(
        span
        if isinstance(span, numbers.Real) and not isinstance(span, np.timedelta64)
        else span / np.timedelta64(1, "s")
    )


def at_time(field: xr.DataArray, time: Any, owner: str, one_holds: bool = True) -> xr.Variable:
    """A series interpolated to a time. A plain field holds at all, and so may a series of one."""
    if (name := find_time(field)) is None or not field[name].dims:
        return field.variable
    if one_holds and field[name].size == 1:
        return field.variable
    try:
        index, weight, inside = time_weights(field[name].values.ravel(), as_steps([time]))
    except InputError:
        raise InputError(
            f"{owner} has the times {show_range(field[name].values)}. They must be distinct, and "
            f"dates or numbers as the run's {show_time(time)} is. Label them so, or select one."
        ) from None
    if not inside[0]:
        raise InputError(f"{owner} covers {show_range(field[name].values)}, not {show_time(time)}.")
    dim = field[name].dims[int(np.argmax(field[name].shape))]
    parts: list[Any] = [
        w * field.variable.isel({dim: i}) for i, w in zip(index[0], weight[0], strict=True) if w
    ]
    return sum(parts[1:], parts[0])


def only_field(state: State) -> xr.DataArray:
    if not isinstance(state, xr.DataArray):
        raise InputError("This model takes one field, as a DataArray.")
    return state


def runge_kutta(slope: Callable[[np.ndarray], np.ndarray], x: np.ndarray, dt: float) -> np.ndarray:
    """One step of the classical fourth-order scheme."""
    first = slope(x)
    second = slope(x + dt / 2 * first)
    third = slope(x + dt / 2 * second)
    return x + dt / 6 * (first + 2 * (second + third) + slope(x + dt * third))
