"""A local particle filter."""

from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from geoassim.errors import InputError, positive_number
from geoassim.estimates.base import Pair
from geoassim.methods.base import LocalMethod
from geoassim.squareroot import Transform

_LEAST_POWER = 0.05


@dataclass(frozen=True)
class LPF(LocalMethod):
    """A local particle filter, for skewed or many-peaked ensembles of some 50 members or more.

    In each local domain the members are weighted by the likelihood of the observations, whose
    1 / error² is multiplied by the localization weight. No member is copied: each value's members
    move to the quantiles of its weighted distribution, in the order that the `LETKF` would give
    them. So the fields stay smooth, and no random numbers are needed.

    Where the weights would rest on too few members, only a power of the likelihood is used so, and
    the rest of it in a Kalman update. That keeps the ensemble from collapsing.

    Parameters
    ----------
    taper : GaspariCohn, dict, "auto" or None
        The localization, as in `LETKF`. With none, the whole state is one domain.
    inflation : float, RTPS, RTPP, AdaptiveInflation or None
        A number is a factor on the background's covariance.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, or a dict of those by field. No member passes them.
    max_observations : int, optional
        A domain uses only so many, those with the largest localization weights, and any that tie.
    effective_share : float, default 0.3
        The least effective number of members, 1 / Σ weight², as a share of all. Towards 1 the
        filter becomes the `LETKF`.

    References
    ----------
    Farchi and Bocquet (2018), Comparison of local particle filters and new implementations.
    Nonlinear Processes in Geophysics 25, 765-807.

    Frei and Künsch (2013), Bridging the ensemble Kalman and particle filters. Biometrika 100,
    781-800.

    Examples
    --------
    Half of the members are near -3, and half near 3. The observation rules out the first half, and
    no member is left between the two.

    >>> import numpy as np
    >>> import xarray as xr
    >>> import geoassim as ga
    >>> peaks = np.random.default_rng(0).normal([-3, 3] * 100, 0.3)
    >>> prior = ga.models.ring(2) + xr.DataArray(peaks, dims="member")
    >>> obs = ga.make_observations(value=2, lat=0, lon=0, error=1)
    >>> members = ga.analyze(prior, obs, ga.LPF()).ensemble.sel(lon=0)
    >>> round(float(members.mean()), 1), bool(members.min() > 2)
    (3.0, True)
    """

    _: KW_ONLY
    effective_share: float = 0.3

    _is_linear = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive_number(self.effective_share, "effective_share") > 0.95:
            raise InputError(
                f"effective_share can be at most 0.95, not {self.effective_share}. Use LETKF."
            )

    def update(self, X: np.ndarray, Y: np.ndarray, d: np.ndarray) -> Pair:
        """Analyse one local domain. Y and d come scaled, as for the `LETKF`.

        Parameters
        ----------
        X : ndarray (value, member)
            The background's anomalies, in the state's units.
        Y : ndarray (obs, member)
            The anomalies of H(x), times √(W / (N - 1)).
        d : ndarray (obs,)
            The innovations, scaled alike.

        Returns
        -------
        increment : ndarray (value,)
            The analysis's mean less the background's.
        anomalies : ndarray (value, member)
            Those of the analysis.
        """
        count = X.shape[1]
        log_likelihood = (count - 1) * (d @ Y - np.einsum("om,om->m", Y, Y) / 2)
        power = _power(log_likelihood, max(self.effective_share * count, 1.5))
        # The weights' sampling noise would outdo the errors of observations far sharper than this.
        power *= min(power / _LEAST_POWER, 1)
        weights = _weights(power * log_likelihood)
        both = X if power == 1 else np.vstack([X, Y])
        _, kalman = Transform(np.sqrt(power) * Y, np.sqrt(power) * d)(both)
        mean, anomalies = both @ weights, np.empty(both.shape)
        np.put_along_axis(anomalies, kalman.argsort(axis=1), _quantiles(both, weights), axis=1)
        if power == 1:
            return mean, anomalies
        own, rest = len(X), np.sqrt(1 - power)
        more, anomalies = Transform(rest * anomalies[own:], rest * (d - mean[own:]))(
            anomalies[:own]
        )
        return mean[:own] + more, anomalies

    def _with_exact_gain(self) -> Self:
        raise InputError("LPF weights its members, and so has no gain. Use LETKF for the impacts.")


def _weights(logarithms: np.ndarray) -> np.ndarray:
    weights = np.exp(logarithms - logarithms.max())
    return weights / weights.sum()


def _power(log_likelihood: np.ndarray, least: float) -> float:
    """The largest power of the likelihood, up to 1, that leaves so many effective members."""

    def spare(log_power: float) -> float:
        weights = _weights(np.exp(log_power) * log_likelihood)
        return 1 / (weights @ weights) - least

    if spare(0) >= 0:
        return 1.0
    # At this power no weight is 1.11 times another.
    return float(np.exp(brentq(spare, np.log(0.1 / np.ptp(log_likelihood)), 0)))


def _quantiles(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, ascending anomalies of equal weight that stand for its weighted members.

    Each member's weight is spread evenly about it, halfway to its nearer neighbour, so that no two
    results are equal and a gap between peaks stays empty. A result is the mean of an N-th of that.
    """
    rows, count = np.arange(len(X))[:, None], X.shape[1]
    order = X.argsort(axis=1)
    x, w = X[rows, order] - (X @ weights)[:, None], weights[order]
    gaps = np.diff(x, axis=1)
    half = np.minimum(np.hstack([gaps[:, :1], gaps]), np.hstack([gaps, gaps[:, -1:]])) / 2
    below, moment = np.cumsum(w, axis=1) - w, np.cumsum(w * x, axis=1) - w * x
    # The member in whose weight each N-th ends. Rows are set apart, to be searched as one.
    ends = np.arange(1, count) / count
    at = rows, np.searchsorted((below + 2 * rows).ravel(), ends + 2 * rows) - 1 - count * rows
    part = ends - below[at]
    integral = moment[at] + part * (x[at] + half[at] * (part / np.maximum(w[at], part) - 1))
    found = count * np.diff(integral, axis=1, prepend=0, append=0)
    # Means have less variance than what they are taken of.
    wanted = (w * x**2).sum(axis=1) * (count - 1) / (1 - weights @ weights)
    squares = (found**2).sum(axis=1)
    return found * np.sqrt(wanted / np.where(squares > 0, squares, np.inf))[:, None]
