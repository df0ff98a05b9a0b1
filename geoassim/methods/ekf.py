"""The extended Kalman filter."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.estimates.base import Pair
from geoassim.estimates.square_root import Function, SquareRoot
from geoassim.grids.axes import find_time
from geoassim.grids.layout import State
from geoassim.grids.times import matching, show_time
from geoassim.grids.vectors import Vectors
from geoassim.methods.kf import FullCovarianceMethod, either_side, steps_within

# In multiples of a value's usual size: small beside curvature, and large beside rounding.
_RELATIVE_STEP = 3e-5


@dataclass(frozen=True)
class EKF(FullCovarianceMethod):
    """The extended Kalman filter: `KF` with the model m and the operators h linearised.

    The forecast is m(x), with the covariance M P Mᵀ + Q, where M is the derivative of m at x. The
    analysis is x + K (y - h(x)), with the derivative H in the gain. M is the model's `tangent` if
    it has one. Other derivatives are central differences.

    Parameters
    ----------
    covariance : Covariance, float, dict, Modes or ndarray (value, value)
        P at the first time: a model, a standard deviation in the state's units, a dict of those by
        field, or a matrix.
    inflation : float, optional
        A factor on the background's covariance.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        The mean is clipped to them.
    trajectory : DataArray or Dataset, optional
        States along `time` to linearise about, in place of the estimate.

    References
    ----------
    Jazwinski (1970), Stochastic Processes and Filtering Theory. Academic Press.

    Examples
    --------
    The forecast of 2 ± 0.5 by a model that squares it:

    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=3, lat=0, lon=180, error=1, time=1)
    >>> def square(state, start, end):
    ...     return state**2
    >>> result = ga.cycle(ga.models.ring(4) + 2, obs, ga.EKF(0.5), square, times=[0, 1])
    >>> round(result.mean.sel(time=1, lon=0).item(), 6)
    4.0
    """

    _: KW_ONLY
    trajectory: State | None = None

    def _through(
        self, f: Function, x: np.ndarray, S: np.ndarray, scale: np.ndarray, name: str
    ) -> Pair:
        return by_differences(f, x, S, scale, name)

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> SquareRoot:
        about = None if self.trajectory is None else partial(_vector_at, self.trajectory, vectors)
        return replace(super()._start(vectors, limits), uses_tangent=True, trajectory=about)


def by_differences(f: Function, x: np.ndarray, S: np.ndarray, scale: np.ndarray, name: str) -> Pair:
    """f(x), and its derivative along each column, by central differences."""
    steps = _RELATIVE_STEP * steps_within(S, scale)
    centre, up, down = either_side(f, x, S * steps)
    return centre[:, 0], (up - down) / (2 * steps)


def _vector_at(state: State, vectors: Vectors, time: Any) -> np.ndarray:
    if (name := find_time(state)) is not None and state[name].dims:
        at = [0] if time is None else np.flatnonzero(matching(state[name].values, time))
        if not len(at):
            raise InputError(f"The trajectory has nothing at {show_time(time)}.")
        state = state.isel({state[name].dims[0]: at[0]})
    try:
        if isinstance(state, xr.DataArray | xr.Dataset):
            xr.align(state, vectors.layout.template, join="exact", copy=False)
        return vectors.joined(vectors.layout.columns(state))[:, 0]
    except (ValueError, KeyError) as error:
        raise InputError(f"The trajectory is not like the background: {error}") from error
