"""Three-dimensional variational analysis."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geoassim.covariance.static import StaticCovariance
from geoassim.errors import warn
from geoassim.estimates.base import Solution
from geoassim.estimates.static import Linearisation
from geoassim.methods.base import StaticMethod
from geoassim.methods.oi import System
from geoassim.methods.solvers.dense import BySets, solve
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites

_MOST_STEPS, _MOST_HALVINGS = 40, 20
# In observation errors.
_CONVERGED = 1e-7


@dataclass(frozen=True)
class Var3D(StaticMethod):
    """The minimum of (x - b)ᵀ B⁻¹ (x - b) + (y - h(x))ᵀ R⁻¹ (y - h(x)), for any operator h.

    Gauss-Newton steps with a line search find it. Each step is solved in observation space, so B
    is never inverted, and with linear operators the first gives the estimate of `OI`. The variance
    is that of the last linearisation.

    Parameters
    ----------
    covariance : Covariance, dict, Modes or ndarray (value, value)
        B, the background's error covariance: a model, a dict with one for each field, or a matrix.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        The mean is clipped to them.

    References
    ----------
    Lorenc (1986), Analysis methods for numerical weather prediction. Quarterly Journal of the Royal
    Meteorological Society 112, 1177-1194.

    Examples
    --------
    An accurate observation of the field's square draws it from 2 to 3:

    >>> import geoassim as ga
    >>> background = ga.make_grid(lat=(38, 42), lon=(-92, -88)) + 2
    >>> obs = ga.make_observations(value=9, lat=40, lon=-90, error=0.01, variable="square")
    >>> def square(state, obs):
    ...     return state.interp(lat=obs.lat, lon=obs.lon) ** 2
    >>> method = ga.Var3D(ga.Exponential(std=1, length="300 km"))
    >>> result = ga.analyze(background, obs, method, operators={"square": square})
    >>> round(result.mean.sel(lat=40, lon=-90).item(), 3)
    3.0
    """

    def _update(
        self, used: Innovations, B: StaticCovariance, H: Sites, functions: Linearisation | None
    ) -> Solution:
        def oi(used: Innovations, H: Sites, tiles: bool | None = False) -> BySets:
            return solve(partial(System, B, used, None), used, B, H, tiles=tiles)

        if functions is None or not len(used.rows):
            return oi(used, H, tiles=None)
        update = oi(used, H)
        cost = _Cost(used, functions)
        point = cost.start(functions.change_of(update))
        departure = used.departure
        for _ in range(_MOST_STEPS):
            aim = cost.aim(H, update.weights, departure, functions.change_of(update))
            moved = cost.descend(point, aim, H, update.weights)
            if np.abs(used.whiten(moved.Hx - point.Hx)).max() < _CONVERGED:
                break
            point, H = moved, functions.about(moved.change)
            Hx = point.Hx - cost.along(H, point)
            departure = used.value - Hx
            update = oi(replace(used, Hx=Hx[:, None]), H)
        else:
            warn(f"Var3D has not converged in {_MOST_STEPS} steps. Is an operator discontinuous?")
        if np.abs(used.whiten(cost.along(H, aim) - cost.along(H, point))).max() > 1e-3:
            # The last step's aim was never reached, so return the best point that was.
            return replace(update, increments=functions.stacks_of(point.change))
        return update


class _Point(NamedTuple):
    change: np.ndarray  # x - b
    at_sites: np.ndarray  # the same at the places of interpolated observations
    distance: float  # (x - b)ᵀ B⁻¹ (x - b)
    Hx: np.ndarray


class _Cost:
    """A step's aim is B Hᵀ w, so B⁻¹ times it is Hᵀ w, and distances need no inverse."""

    def __init__(self, used: Innovations, functions: Linearisation) -> None:
        self.used, self.functions = used, functions

    def start(self, like: np.ndarray) -> _Point:
        Hx = self.used.Hx[:, 0]
        return _Point(np.zeros_like(like), np.zeros_like(Hx), 0.0, Hx)

    def aim(
        self, H: Sites, weights: np.ndarray, departure: np.ndarray, change: np.ndarray
    ) -> _Point:
        at_sites = departure - self.used.noise_times(weights)
        return _Point(change, at_sites, float(weights @ at_sites), at_sites)

    def along(self, H: Sites, point: _Point) -> np.ndarray:
        """H (x - b) for one linearisation."""
        own = self.functions.along(H, point.change)[self.used.rows]
        return np.where(np.isnan(own), point.at_sites, own)

    def descend(self, point: _Point, aim: _Point, H: Sites, weights: np.ndarray) -> _Point:
        """The first point towards the aim, by halving, with a lower cost."""
        cross, before = weights @ self.along(H, point), self._of(point)
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            rest = 1 - share
            change, at_sites = (
                rest * old + share * new for old, new in zip(point[:2], aim[:2], strict=True)
            )
            distance = rest**2 * point.distance + 2 * rest * share * cross + share**2 * aim.distance
            Hx = self.functions.equivalents(change)[self.used.rows]
            is_interpolated = np.isnan(self.functions.along(H, change)[self.used.rows])
            Hx = np.where(is_interpolated, self.used.Hx[:, 0] + at_sites, Hx)
            if self._of(trial := _Point(change, at_sites, distance, Hx)) <= before:
                return trial
        return point

    def _of(self, point: _Point) -> float:
        if not np.isfinite(point.Hx).all():
            return np.inf
        return point.distance + (self.used.whiten(self.used.value - point.Hx) ** 2).sum()
