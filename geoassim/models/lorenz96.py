"""The chaotic ring of Lorenz (1996)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geoassim.errors import InputError, listing, positive_number
from geoassim.grids.layout import State
from geoassim.models.base import ModelNoise, axis_of_ring, duration, runge_kutta
from geoassim.settings import Settings


@dataclass(frozen=True, eq=False)
class Lorenz96(Settings):
    """The chaotic model of Lorenz (1996) on a `ring`, by fourth-order Runge-Kutta steps.

    dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F[i].

    The state is a field, or a Dataset of `x` and a `forcing` that is to be estimated.

    Parameters
    ----------
    forcing : float or array_like (point,), default 8
        F: one number, or one for each point. The state's own `forcing` replaces it.
    dt : float, default 0.05
        The longest time step, in the model's units of time.
    noise : Covariance, float, dict, ndarray, Modes or callable, optional
        The model error that each forecast adds, in any form that `Model` takes. A number is a
        standard deviation in the state's units.

    References
    ----------
    Lorenz, E. N. (1996). Predictability: a problem partly solved. Proceedings of the Seminar on
    Predictability, volume 1, ECMWF, 1-18.

    Examples
    --------
    The steady state x = F is unstable, so a small disturbance grows.

    >>> import geoassim as ga
    >>> state = ga.models.ring(40) + 8
    >>> state[0] += 0.01
    >>> round(float(abs(ga.models.Lorenz96()(state, 0, 0.5) - 8).max()), 2)
    0.09
    """

    forcing: ArrayLike = 8.0
    dt: float = 0.05
    noise: ModelNoise = None

    def __post_init__(self) -> None:
        positive_number(self.dt, "dt")

    def __call__(self, state: Any, start: float, end: float) -> Any:
        """Forecast a state, without the noise.

        Parameters
        ----------
        state : DataArray or Dataset
            The state on a `ring` at `start`, with or without members.
        start, end : float
            The times at which the forecast starts and ends, as plain numbers.

        Returns
        -------
        DataArray or Dataset
            The state at `end`. Its own `forcing`, if it has one, is unchanged.
        """
        x, forcing = _arrays(state, self.forcing)
        return _with_x(
            state, self._integrated(lambda x: _advection(x, x) - x + forcing, x, start, end)
        )

    def tangent(self, state: Any, perturbations: Any, start: float, end: float) -> Any:
        """The tangent linear model, which is the exact derivative of the Runge-Kutta steps.

        Parameters
        ----------
        state : DataArray or Dataset
            The state at `start`, without members, whose forecast is linearised.
        perturbations : DataArray or Dataset
            Perturbations of the state, and of any `forcing` in it, along `member`.
        start, end : float
            The times at which the forecast starts and ends, as plain numbers.

        Returns
        -------
        DataArray or Dataset
            The perturbations at `end`.
        """
        like = perturbations if isinstance(perturbations, xr.DataArray) else perturbations["x"]
        x, forcing = _arrays(state, self.forcing, like)
        change, pushed = _arrays(perturbations, 0.0)

        def slope(both: np.ndarray) -> np.ndarray:
            x, change = both
            linear = _advection(x, change) + _advection(change, x) - change + pushed
            return np.stack([_advection(x, x) - x + forcing, linear])

        return _with_x(perturbations, self._integrated(slope, np.stack([x, change]), start, end)[1])

    def adjoint(self, state: Any, sensitivities: Any, start: float, end: float) -> Any:
        """The adjoint model: the transpose of `tangent`, for any `forcing` in the state too.

        Parameters
        ----------
        state : DataArray or Dataset
            The state at `start`, without members, whose forecast is linearised.
        sensitivities : DataArray or Dataset
            Gradients with respect to the values at `end`, along `member`.
        start, end : float
            The times at which the forecast starts and ends, as plain numbers.

        Returns
        -------
        DataArray or Dataset
            The gradients with respect to the values at `start`.
        """
        like = sensitivities if isinstance(sensitivities, xr.DataArray) else sensitivities["x"]
        x, forcing = _arrays(state, self.forcing, like)
        stages = []

        def forward(x: np.ndarray) -> np.ndarray:
            stages.append(x)
            return _advection(x, x) - x + forcing

        # The classical scheme is its own adjoint, with the stages in reverse.
        def back(both: np.ndarray) -> np.ndarray:
            x, gradient = stages.pop(), both[0]
            of_first = gradient * np.roll(x, 1, -1)
            of_second = gradient * (np.roll(x, -1, -1) - np.roll(x, 2, -1))
            own = np.roll(of_first, 1, -1) - np.roll(of_first, -2, -1) + np.roll(of_second, -1, -1)
            return np.stack([own - gradient, gradient])

        self._integrated(forward, x, start, end)
        gradient = _arrays(sensitivities, 0.0)[0]
        of_x, of_forcing = self._integrated(back, np.stack([gradient, 0 * gradient]), start, end)
        result: Any = _with_x(sensitivities, of_x)
        if isinstance(result, xr.DataArray) or "forcing" not in result:
            return result
        more, given = _with_x(like, of_forcing).variable, result["forcing"].variable
        more = more.sum([dim for dim in like.dims if dim not in given.dims])
        return result.assign(forcing=given.copy(data=(given + more).data))

    def _integrated(
        self, slope: Callable[[np.ndarray], np.ndarray], x: np.ndarray, start: float, end: float
    ) -> np.ndarray:
        steps = max(int(np.ceil(abs(duration(start, end)) / self.dt - 1e-6)), 1)
        # A run that blows up is reported by its caller, with the time and the member.
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(steps):
                x = runge_kutta(slope, x, (end - start) / steps)
        return x


def _advection(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    index = np.arange(a.shape[-1])
    return (a[..., index + 1 - len(index)] - a[..., index - 2]) * b[..., index - 1]


def _arrays(
    state: State, forcing: ArrayLike, like: xr.DataArray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """x and F with the ring last, in the shape of `like` if that is given."""
    if isinstance(state, xr.Dataset) and "x" not in state:
        raise InputError(f"Lorenz96 needs a field x, and the state has {listing(state.data_vars)}.")
    x = state if isinstance(state, xr.DataArray) else state["x"]
    like = x if like is None else like
    axis = axis_of_ring(like)

    def ring_last(field: xr.DataArray) -> np.ndarray:
        variable = (
            field.variable if field.dims == like.dims else field.variable.set_dims(like.sizes)
        )
        return np.moveaxis(variable.values, axis, -1).astype(float, copy=False)

    if isinstance(state, xr.Dataset) and "forcing" in state:
        return ring_last(x), ring_last(state["forcing"])
    if np.shape(forcing) not in ((), (like.shape[axis],)):
        raise InputError(
            f"forcing must be one number, or one for each of the {like.shape[axis]} points."
        )
    return ring_last(x), np.asarray(forcing, dtype=float)


def _with_x(state: State, values: np.ndarray) -> State:
    x = state if isinstance(state, xr.DataArray) else state["x"]
    x = x.copy(deep=False, data=np.moveaxis(values, -1, axis_of_ring(x)))
    return x if isinstance(state, xr.DataArray) else state.assign(x=x.variable)
