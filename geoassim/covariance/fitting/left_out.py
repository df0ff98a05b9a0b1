"""What a fit says of each value when it is left out, and of each replicate's slopes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from geoassim.covariance.fitting.likelihood import Hyperparameters, Replicate

# A replicate's variance is drawn towards that of all, as by so many more values.
_POOLED = 4


class Predictions(NamedTuple):
    """Along all the replicates' `rows`: by how much the others miss each, and the expected size."""

    rows: np.ndarray
    miss: np.ndarray
    std: np.ndarray


class Slope(NamedTuple):
    """The mean of the replicates' slopes, its standard error, and their own scatter about it."""

    mean: float
    error: float
    scatter: float


class LeftOut:
    """Kriging with fixed hyperparameters, for any values at some replicates' places."""

    def __init__(self, replicates: list[Replicate], theta: Hyperparameters) -> None:
        self.has_known_errors, self.inverses = replicates[0].error_variance is not None, []
        for one in replicates:
            matrix = theta.variance * theta.correlation._between(one.position, one.position)
            known = 0 if one.error_variance is None else one.error_variance
            matrix.flat[:: len(matrix) + 1] += theta.variance * theta.nugget_ratio + known
            self.inverses.append(np.linalg.inv(matrix))

    def _solved(self, replicates: list[Replicate]) -> tuple[list[Any], np.ndarray]:
        """Each one's P d, diagonal of P, coefficients and their variances; and its variance."""
        found, squares = [], []
        for Q, one in zip(self.inverses, replicates, strict=True):
            QF = Q @ one.design_matrix
            information = one.design_matrix.T @ QF
            scale = np.outer(*[np.sqrt(information.diagonal())] * 2)
            covariance = np.linalg.inv(information / scale) / scale
            beta = covariance @ (QF.T @ one.value)
            weights = Q @ one.value - QF @ beta
            diagonal = Q.diagonal() - (QF @ covariance * QF).sum(axis=1)
            found.append((weights, diagonal, beta, covariance.diagonal()))
            squares.append(weights @ (one.value - one.design_matrix @ beta))
        if self.has_known_errors:
            return found, np.ones(len(found))
        freedom = np.array([one.degrees_of_freedom for one in replicates])
        pooled = sum(squares) / max(freedom.sum(), 1)
        return found, (_POOLED * pooled + np.array(squares)) / (_POOLED + freedom)

    def predictions(self, replicates: list[Replicate]) -> Predictions:
        """After Dubrule (1983). It is NaN where the others cannot fix the trend."""
        found, scales = self._solved(replicates)
        weights, diagonal = (np.concatenate([one[part] for one in found]) for part in (0, 1))
        diagonal[diagonal < 1e-9 * np.concatenate([Q.diagonal() for Q in self.inverses])] = np.nan
        scale = np.repeat(scales, [len(one.value) for one in replicates])
        rows = np.concatenate([one.rows for one in replicates])
        return Predictions(rows, weights / diagonal, np.sqrt(scale / diagonal))

    def slopes(self, replicates: list[Replicate], count: int) -> list[Slope]:
        """Of the last `count` terms, from the replicates that have them."""
        found, scales = self._solved(replicates)
        pairs = [
            (beta[-count:], scale * variance[-count:])
            for (*_, beta, variance), scale, one in zip(found, scales, replicates, strict=True)
            if one.has_covariates
        ]
        if not pairs:
            return [Slope(0.0, np.inf, 0.0)] * count
        return [_pooled(*one) for one in np.transpose(pairs, (2, 1, 0))]


def _pooled(slopes: np.ndarray, variances: np.ndarray) -> Slope:
    """A random-effects mean, by restricted likelihood."""
    variances = np.maximum(variances, 1e-100)

    def deviance(log: float) -> float:
        weight = 1 / (variances + np.exp(log))
        apart = slopes - weight @ slopes / weight.sum()
        return float(weight @ apart**2 - np.log(weight).sum() + np.log(weight.sum()))

    middle, between = np.log(np.median(variances)), 0.0
    if len(slopes) > 2:
        between = np.exp(minimize_scalar(deviance, bounds=(middle - 8, middle + 12)).x)
    weight = 1 / (variances + between)
    return Slope(*map(float, (weight @ slopes / weight.sum(), weight.sum() ** -0.5, between**0.5)))
