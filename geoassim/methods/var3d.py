"""Three-dimensional variational analysis."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoassim.covariance.static import StaticCovariance
from geoassim.errors import warn
from geoassim.methods.base import Linearisation, StaticMethod
from geoassim.methods.oi import solve
from geoassim.methods.slots import Update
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
    covariance
        B: a covariance model, a dict with one for each field, or a matrix.
    bounds
        As in `OI`.
    """

    def _update(
        self, innovations: Innovations, prior: StaticCovariance, linear: Linearisation
    ) -> Update:
        update = solve(innovations, prior, linear.sites, tiles=None if linear.is_exact else False)
        if linear.is_exact or not len(innovations.rows):
            return update
        cost = _Cost(innovations, linear)
        point, sites = cost.start(linear.change_of(update)), linear.sites
        departure = innovations.departure
        for _ in range(_MOST_STEPS):
            aim = cost.aim(sites, update.weights, departure, linear.change_of(update))
            moved = cost.descend(point, aim, sites, update.weights)
            if np.abs(innovations.whiten(moved.seen - point.seen)).max() < _CONVERGED:
                break
            point, sites = moved, linear.about(moved.change)
            seen = point.seen - cost.along(sites, point)
            departure = innovations.value - seen
            update = solve(dataclasses.replace(innovations, seen=seen[:, None]), prior, sites)
        else:
            warn(f"Var3D has not converged in {_MOST_STEPS} steps. Is an operator discontinuous?")
        if (
            np.abs(innovations.whiten(cost.along(sites, aim) - cost.along(sites, point))).max()
            > 1e-3
        ):
            # The last step's aim was never reached, so return the best point that was.
            return dataclasses.replace(update, increments=linear.stacks_of(point.change))
        return update


class _Point(NamedTuple):
    change: np.ndarray  # x - b
    at_sites: np.ndarray  # the same at the places of interpolated rows
    distance: float  # (x - b)ᵀ B⁻¹ (x - b)
    seen: np.ndarray


class _Cost:
    """A step's aim is B Hᵀ w, so B⁻¹ times it is Hᵀ w, and distances need no inverse."""

    def __init__(self, innovations: Innovations, linear: Linearisation) -> None:
        self.innovations, self.linear = innovations, linear

    def start(self, like: np.ndarray) -> _Point:
        seen = self.innovations.seen[:, 0]
        return _Point(np.zeros_like(like), np.zeros_like(seen), 0.0, seen)

    def aim(
        self, sites: Sites, weights: np.ndarray, departure: np.ndarray, change: np.ndarray
    ) -> _Point:
        at_sites = departure - self.innovations.noise_times(weights)
        return _Point(change, at_sites, float(weights @ at_sites), at_sites)

    def along(self, sites: Sites, point: _Point) -> np.ndarray:
        """H (x - b) for one linearisation."""
        own = self.linear.along(sites, point.change)[self.innovations.rows]
        return np.where(np.isnan(own), point.at_sites, own)

    def descend(self, point: _Point, aim: _Point, sites: Sites, weights: np.ndarray) -> _Point:
        """The first point towards the aim, by halving, with a lower cost."""
        cross, before = weights @ self.along(sites, point), self._of(point)
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            rest = 1 - share
            change, at_sites = (
                rest * old + share * new for old, new in zip(point[:2], aim[:2], strict=True)
            )
            distance = rest**2 * point.distance + 2 * rest * share * cross + share**2 * aim.distance
            seen = self.linear.seen(change)[self.innovations.rows]
            is_interpolated = np.isnan(self.linear.along(sites, change)[self.innovations.rows])
            seen = np.where(is_interpolated, self.innovations.seen[:, 0] + at_sites, seen)
            if self._of(trial := _Point(change, at_sites, distance, seen)) <= before:
                return trial
        return point

    def _of(self, point: _Point) -> float:
        if not np.isfinite(point.seen).all():
            return np.inf
        return (
            point.distance
            + (self.innovations.whiten(self.innovations.value - point.seen) ** 2).sum()
        )
