"""What a fit says of each value when it is left out, and of each replicate's slopes."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from geoassim.covariance.fitting.likelihood import Hyperparameters, Likelihood
from geoassim.covariance.fitting.regression import Regression, Replicate, Values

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

    def __init__(self, likelihood: Likelihood, theta: Hyperparameters) -> None:
        self.has_known_errors, self.S = likelihood.has_known_errors, likelihood.factored(theta)
        self.diagonal = self.S.inverse_diagonal()

    def _solved(self, replicates: list[Replicate]) -> tuple[Values, Regression, np.ndarray]:
        """Also each replicate's factor on the variance."""
        fit = (values := Values(replicates)).regressed(self.S)
        if self.has_known_errors:
            return values, fit, np.ones(len(replicates))
        freedom = np.array([one.degrees_of_freedom for one in replicates])
        pooled = fit.squares.sum() / max(freedom.sum(), 1)
        return values, fit, (_POOLED * pooled + fit.squares) / (_POOLED + freedom)

    def predictions(self, replicates: list[Replicate]) -> Predictions:
        """After Dubrule (1983). It is NaN where the others cannot fix the trend."""
        values, fit, scales = self._solved(replicates)
        QF, covariance = fit.solved_design, np.linalg.inv(fit.information)[values.replicate]
        diagonal = self.diagonal - np.einsum("vs,vst,vt->v", QF, covariance, QF)
        diagonal[diagonal < 1e-9 * self.diagonal] = np.nan
        rows = np.concatenate([one.rows for one in replicates])
        std = np.sqrt(scales[values.replicate] / diagonal)
        return Predictions(rows, fit.weights / diagonal, std)

    def slopes(self, replicates: list[Replicate], count: int) -> list[Slope]:
        """Of the last `count` terms, from the replicates that have them."""
        values, fit, scales = self._solved(replicates)
        each = zip(*values.coefficients(fit), values.terms, scales, replicates, strict=True)
        pairs = [
            (beta[terms - count : terms], scale * variance[terms - count : terms])
            for beta, variance, terms, scale, one in each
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
