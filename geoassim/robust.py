"""Observation errors with heavy tails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geoassim.errors import InputError, positive_number
from geoassim.grids.neighbours import tiles_with_halo
from geoassim.operators.innovations import Innovations

_ROUNDS, _SETTLED = 30, 0.01
# The logarithms of the factors on 1 / error² that are summed over.
_LOG_FACTORS = np.linspace(-40, 4, 150)


@dataclass(frozen=True)
class StudentT:
    """Trust an observation less the more it disagrees with the background and with all the others.

    It goes among the `checks`, and rejects nothing. An observation's error is taken to follow
    Student's t, with the stated error as its scale. Each observation gets the `weight` w ≤ 1 on 1 /
    error² with which a Gaussian update has that posterior's mean, given what the other observations
    predict for it. The errors must be independent.

    Parameters
    ----------
    freedom : float, default 6
        The degrees of freedom. Fewer mean heavier tails.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1.0, 1.2, 0.8, 9.0], lat=0, lon=0, error=1)
    >>> result = ga.analyze(ga.models.ring(4), obs, ga.KF(2.0), checks=[ga.StudentT()])
    >>> result.observations["weight"].values.round(1).tolist()
    [1.0, 1.0, 1.0, 0.1]
    """

    freedom: float = 6

    def __post_init__(self) -> None:
        positive_number(self.freedom, "freedom")

    def _weights(
        self, innovations: Innovations, covariance_among: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        if innovations.correlation is not None:
            raise InputError("StudentT needs independent observation errors.")
        weights, error = np.ones(len(innovations.rows)), innovations.error
        for own, near in tiles_with_halo(innovations.position):
            signal = covariance_among(innovations.rows[near]) / np.outer(error[near], error[near])
            found = self._settled(signal, innovations.departure[near] / error[near])
            weights[own] = found[np.searchsorted(near, own)]
        return weights

    def _settled(self, signal: np.ndarray, departure: np.ndarray) -> np.ndarray:
        """The weights, with everything in units of the errors."""
        least = 1 + 1e-10 * signal.diagonal()
        noise = least
        for number in range(_ROUNDS):
            inverse = np.linalg.inv(signal + np.diag(noise))
            miss = inverse @ departure / inverse.diagonal()
            variance = np.maximum(1 / inverse.diagonal() - noise, 0)
            wanted = np.maximum(self._noise(miss, variance), least)
            if np.abs(1 / wanted - 1 / noise).max() < _SETTLED:
                return least / wanted
            # Damped, or two contradictory observations would take turns at being right.
            noise = np.sqrt(noise * wanted) if number else wanted
        return least / noise

    def _noise(self, miss: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Student's t is a mixture of normal errors, over which the gain is averaged."""
        noise, half = np.exp(-_LOG_FACTORS), self.freedom / 2
        total = variance[:, None] + noise
        logs = half * (_LOG_FACTORS - 1 / noise)
        logs = logs - (np.log(total) + miss[:, None] ** 2 / total) / 2
        share = np.exp(logs - logs.max(axis=1, keepdims=True)) / total
        return share @ noise / share.sum(axis=1)
