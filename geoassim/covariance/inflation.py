"""Inflation keeps an ensemble's spread from collapsing. Blocks are (layer, member, point)."""

import numbers
from dataclasses import dataclass
from functools import partial

import numpy as np

from geoassim.covariance.localization import Taper, cutoffs, weight_matrix
from geoassim.errors import InputError, positive_number
from geoassim.grids.blocks import Array
from geoassim.operators.innovations import Innovations, row_variance

_LARGEST_FACTOR = 10.0
# The share of its excess over 1 that the factor loses in a cycle with no local observation.
_FADING = 0.1
_LEAST_WEIGHT = 1e-9


def anomalies_of(block: np.ndarray) -> np.ndarray:
    """Members less their mean: exactly zero where the members agree, or are masked."""
    with np.errstate(invalid="ignore"):
        apart = np.subtract(block, block[:, :1], dtype=float)
        apart -= apart.mean(axis=1, keepdims=True)
    apart[~np.isfinite(apart)] = 0
    return apart


def variance_of(anomalies: np.ndarray) -> np.ndarray:
    return np.einsum("lmp,lmp->lp", anomalies, anomalies) / (anomalies.shape[1] - 1)


def inflated(
    block: np.ndarray, points: np.ndarray, factor: np.ndarray | float, ceiling: np.ndarray | None
) -> np.ndarray:
    """Inflate the variance by a number or a factor (point), up to a ceiling (layer, point)."""
    anomalies = anomalies_of(block)
    factor = factor[None, points] if isinstance(factor, np.ndarray) else np.full((1, 1), factor)
    if ceiling is not None:
        variance = variance_of(anomalies)
        factor = np.clip(ceiling[:, points] / np.where(variance > 0, variance, np.inf), 1, factor)
    return block + (np.sqrt(factor)[:, None] - 1) * anomalies


@dataclass(frozen=True)
class Relaxation:
    alpha: float

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, numbers.Real) and 0 <= self.alpha <= 1):
            raise InputError(f"alpha must be between 0 and 1, not {self.alpha!r}.")

    def _relaxed(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The analysis's anomalies, drawn back towards the background's."""
        return after + self.alpha * (before - after)


class RTPP(Relaxation):
    """Inflation by relaxation to prior perturbations.

    Each member's analysis anomaly x'a becomes (1 - alpha) x'a + alpha x'b, where x'b is its
    background anomaly.

    Parameters
    ----------
    alpha : float
        The share of the background's anomalies, between 0 (no inflation) and 1.

    References
    ----------
    Zhang, F., Snyder, C. and Sun, J. (2004). Impacts of initial estimate and observation
    availability on convective-scale data assimilation with an ensemble Kalman filter. Monthly
    Weather Review, 132, 1238-1253.

    Examples
    --------
    The analysis would shrink the anomalies from ±4 to ±2.4.

    >>> import xarray as xr
    >>> import geoassim as ga
    >>> ensemble = ga.models.ring(4) + xr.DataArray([-4.0, 0.0, 4.0], dims="member")
    >>> obs = ga.make_observations(0, lat=0, lon=0, error=3)
    >>> result = ga.analyze(ensemble, obs, ga.EnSRF(inflation=ga.RTPP(0.5)))
    >>> result.ensemble.sel(lon=0, member=[0, 2]).values.round(3).tolist()
    [-3.2, 3.2]
    """


class RTPS(Relaxation):
    """Inflation by relaxation to prior spread.

    At each point the analysis anomalies are scaled so that their standard deviation σa becomes (1 -
    alpha) σa + alpha σb, where σb is the background's. That gives back part of what the analysis
    took, so it adds nothing where there are no observations.

    Parameters
    ----------
    alpha : float
        The share of the lost spread that is given back, between 0 (no inflation) and 1.

    References
    ----------
    Whitaker, J. S. and Hamill, T. M. (2012). Evaluating methods to account for system errors in
    ensemble data assimilation. Monthly Weather Review, 140, 3078-3089.

    Examples
    --------
    The analysis would lower the spread from 4 to 2.4.

    >>> import xarray as xr
    >>> import geoassim as ga
    >>> ensemble = ga.models.ring(4) + xr.DataArray([-4.0, 0.0, 4.0], dims="member")
    >>> obs = ga.make_observations(0, lat=0, lon=0, error=3)
    >>> result = ga.analyze(ensemble, obs, ga.EnSRF(inflation=ga.RTPS(0.5)))
    >>> round(result.variance.sel(lon=0).item() ** 0.5, 3)
    3.2
    """

    def _relaxed(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        old, new = np.sqrt(variance_of(before)), np.sqrt(variance_of(after))
        return after * (1 + self.alpha * (old - new) / np.where(new > 0, new, np.inf))[:, None]


@dataclass(frozen=True, eq=False)
class Adapted:
    """What `AdaptiveInflation` carries from one cycle to the next."""

    factors: list[np.ndarray]  # for each stack (point)
    first: list[np.ndarray]  # for each stack the first variance (layer, point)
    first_spread: float  # the mean of spread² / error² at the first observations
    growth: float = 1.0  # by how much the innovations exceed that


def adaptively_inflated(block: np.ndarray, points: np.ndarray, by: Adapted, at: int) -> np.ndarray:
    return inflated(block, points, by.factors[at], by.growth * by.first[at])


@dataclass(frozen=True)
class AdaptiveInflation:
    """Multiplicative inflation by a factor at each point, learned from the innovations.

    Each cycle moves the factor λ on the background covariance towards the value for which the
    squared innovations, under the localization weights, match λ × spread² + error². It stays
    between 1 and 10, and fades where there are no observations. It inflates no point beyond its
    first variance, times the growth that the innovations show. `Analysis.inflation` holds the last
    factor.

    Parameters
    ----------
    std : float, default 0.1
        The standard deviation of the uncertainty in λ. A larger value adapts faster, and is
        noisier.
    start : float, default 1.05
        The first value of λ, within the cutoff of the first observations. Where the spread is far
        below the errors the innovations say little about λ, and it stays near this.

    References
    ----------
    Miyoshi, T. (2011). The Gaussian approach to adaptive covariance inflation and its
    implementation with the local ensemble transform Kalman filter. Monthly Weather Review, 139,
    1519-1535.

    Examples
    --------
    Innovations that are too large for the spread raise the factor, but only near the station.

    >>> import xarray as xr
    >>> import geoassim as ga
    >>> ensemble = ga.models.ring(4) + xr.DataArray([-1.0, 0.0, 1.0], dims="member")
    >>> obs = ga.make_observations([4, -4, 4], lat=0, lon=0, error=1, time=[0, 1, 2])
    >>> method = ga.EnSRF(ga.GaspariCohn("5000 km"), ga.AdaptiveInflation())
    >>> result = ga.cycle(ensemble, obs, method, lambda state, start, end: state)
    >>> result.inflation.values.round(2).tolist()
    [1.12, 1.0, 1.0, 1.0]
    """

    std: float = 0.1
    start: float = 1.05

    def __post_init__(self) -> None:
        positive_number(self.std, "std")
        if not 1 <= positive_number(self.start, "start") <= _LARGEST_FACTOR:
            raise InputError(f"start must be between 1 and {_LARGEST_FACTOR:g}, not {self.start}.")

    def _adapted(
        self, grids: list[np.ndarray], used: Innovations, taper: Taper, last: Adapted | list[Array]
    ) -> Adapted:
        """`last` is the previous cycle's result, or the first time each stack's variance."""
        count = max(len(used.rows), 1)
        sums = [_localized_sums(used, taper, position) for position in grids]
        if not isinstance(last, Adapted):
            start = [np.where(one[:, 2] > _LEAST_WEIGHT, self.start, 1.0) for one in sums]
            spread = (row_variance(used.Hx) / used.error**2).sum() / count
            last = Adapted(start, [stack.reshape(len(stack), -1) for stack in last], spread)
        factors = list(map(self._revised, last.factors, sums))
        squares = ((used.departure / used.error) ** 2).sum() / count
        growth = max(1.0, squares / last.first_spread) if last.first_spread else 1.0
        return Adapted(factors, last.first, last.first_spread, growth)

    def _revised(self, factor: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The next factor (point), from the sums of `_localized_sums`."""
        squares, spread, count = sums.T
        informed = (count > _LEAST_WEIGHT) & (spread > 0)
        expected = np.where(informed, factor * spread + count, 1)
        information = count * (spread / expected) ** 2 / 2
        score = count * spread * (squares - expected) / (2 * expected**2)
        step = np.minimum(score / (self.std**-2 + information), self.std)
        return np.clip(
            np.where(informed, factor + step, factor - _FADING * (factor - 1)), 1, _LARGEST_FACTOR
        )


Inflation = float | Relaxation | AdaptiveInflation | None


def check_inflation(inflation: Inflation) -> None:
    if not isinstance(inflation, Relaxation | AdaptiveInflation | None):
        positive_number(inflation, "inflation")


def _localized_sums(innovations: Innovations, taper: Taper, position: np.ndarray) -> np.ndarray:
    """The localized sums (point, 3) of innovation² / error², of spread² / error², and of 1."""
    terms = [innovations.departure**2, row_variance(innovations.Hx), innovations.error**2]
    scaled = (np.array(terms) / innovations.error**2).T
    cutoff = cutoffs(taper, innovations.quantity)
    if np.isinf(cutoff).all() or np.isnan(position).all():
        return np.tile(scaled.sum(axis=0), (len(position), 1))
    weights = partial(weight_matrix, position, innovations.position, cutoff)
    return innovations.once(("taper weights", id(position)), weights) @ scaled
