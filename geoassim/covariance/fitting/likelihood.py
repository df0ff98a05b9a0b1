"""The likelihood of a covariance for independent replicates of a field, and its gradient.

A replicate has the covariance variance × (correlation + nugget ratio × I) + the known error
variances. With none known, each replicate has a variance of its own, so that a stormy day weighs no
more than a calm one.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial import cKDTree
from scipy.special import gammaln

from geoassim.covariance.fitting.derivatives import (
    Distances,
    by_squared_chord,
    correlation_at,
    with_derivatives,
)
from geoassim.covariance.fitting.factors import Factor
from geoassim.covariance.fitting.regression import Regression, Replicate, Values
from geoassim.covariance.fitting.sharing import MOST_SHARED, Plan
from geoassim.covariance.models import Covariance
from geoassim.grids.sphere import EARTH_RADIUS_KM, arc_of_chord, chords

IMPOSSIBLE = 1e30  # the deviance of a matrix that is not positive definite
Logs = dict[str, float]  # the logarithms of the hyperparameters


class Hyperparameters(NamedTuple):
    """θ, which all replicates share."""

    correlation: Covariance  # with a std of 1
    nugget_ratio: float  # the unknown error variance over the background's
    variance: float = 1.0


class Likelihood:
    def __init__(self, replicates: list[Replicate], fits_error: bool) -> None:
        self.replicates, self.fits_error = replicates, fits_error
        self.has_known_errors = replicates[0].error_variance is not None
        self.degrees_of_freedom = np.array([r.degrees_of_freedom for r in replicates])
        self.plan, self.values = Plan(replicates), Values(replicates)
        self.apart = EARTH_RADIUS_KM * np.subtract(*self.plan.position[self.plan.pairs])
        self.distances, self.is_stretched = Distances(np.linalg.norm(self.apart, axis=1)), False

    def with_values(self, replicates: list[Replicate]) -> "Likelihood":
        """For others at the same places."""
        other = copy.copy(self)
        other.replicates, other.values = replicates, Values(replicates)
        return other

    def stretched(self, stretch: np.ndarray) -> "Likelihood":
        other = copy.copy(self)
        other.distances = Distances(np.linalg.norm(self.apart @ stretch, axis=1))
        other.is_stretched = True
        return other

    def spacings(self) -> tuple[float, np.ndarray]:
        """In kilometres: the network's width, and each station's distance from its nearest."""
        places = [np.unique(self.plan.position, axis=0)]
        if len(places[0]) > MOST_SHARED:
            places = [np.unique(r.position, axis=0) for r in self.replicates]
        widest = max(_width(own) for own in places)
        nearest = np.concatenate([cKDTree(own).query(own, [2])[0][:, 0] for own in places])
        return widest, np.minimum(arc_of_chord(EARTH_RADIUS_KM * nearest), widest)

    def factored(self, theta: Hyperparameters, correlation: np.ndarray | None = None) -> Factor:
        if correlation is None:
            correlation = correlation_at(theta.correlation, self.distances)
        variance = theta.variance * (1 + theta.nugget_ratio) + self.plan.error_variance
        return self.plan.factor(theta.variance * correlation, variance)

    def squares(self, theta: Hyperparameters) -> np.ndarray:
        """Each replicate's whitened sum of squares."""
        return self.values.regressed(self.factored(theta)).squares

    def means(self, theta: Hyperparameters) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's mean, and the variance that it would have as a constant."""
        if not self.values.terms.any():
            return np.zeros(len(self.replicates)), np.zeros(len(self.replicates))
        fit = self.values.regressed(self.factored(theta))
        precision = fit.information[:, 0, 0] * self.values.triangle[:, 0, 0] ** 2
        return self.values.coefficients(fit)[0][:, 0], 1 / precision

    def redundancy(self, power: int = 2, signal: float = 1.0) -> float:
        """How many replicates count as one, if each is like the one before (Bartlett 1935).

        `power` is 2 for what is quadratic in the values, and 1 for what is linear. `signal` is the
        share of the variance that counts, where the rest is noise.
        """
        sites, which = np.unique(self.plan.position, axis=0, return_inverse=True)
        values = np.full((len(self.replicates), len(sites)), np.nan)
        own, residuals = self.values.replicate, self.values.value
        rms = np.sqrt(self.values.summed(residuals**2) / np.bincount(own))
        values[own, which.ravel()[self.plan.site]] = residuals / np.where(rms > 0, rms, 1)[own]
        products = values[1:] * values[:-1]
        alike = (
            np.clip((np.nanmean(products) / signal) ** power, 0, 0.99)
            if np.isfinite(products).any()
            else 0
        )
        return float(min((1 + alike) / (1 - alike), len(self.replicates)))

    def deviance(self, theta: Hyperparameters) -> float:
        """-2 log likelihood, up to a constant; the restricted one if there is a trend."""
        try:
            return self._deviance(self.factored(theta))[0]
        except np.linalg.LinAlgError:
            return IMPOSSIBLE

    def _deviance(self, S: Factor) -> tuple[float, Regression, np.ndarray]:
        """Also the regression, and the Cholesky factors of its information."""
        fit = self.values.regressed(S)
        roots = np.linalg.cholesky(fit.information)
        if not (self.has_known_errors or fit.squares.all()):
            raise np.linalg.LinAlgError
        misfit = fit.squares
        if not self.has_known_errors:
            misfit = self.degrees_of_freedom * np.log(fit.squares)
        of_trends = 2 * np.log(np.einsum("rii->ri", roots)).sum()
        return float(S.log_determinant + of_trends + misfit.sum()), fit, roots

    def with_gradient(self, theta: Hyperparameters) -> tuple[float, Logs, np.ndarray]:
        """The deviance, its gradient by the logarithms, and that by T Tᵀ / 2 for a stretch T."""
        correlation, derivatives = with_derivatives(theta.correlation, self.distances)
        try:
            value, fit, roots = self._deviance(S := self.factored(theta, correlation))
        except np.linalg.LinAlgError:
            return IMPOSSIBLE, {}, np.zeros((3, 3))
        # Near θ, the trends' term and the misfit change as tr(Vᵀ S⁻¹ V) does for this fixed V.
        own, weight = self.values.replicate, np.ones(len(fit.squares))
        if not self.has_known_errors:
            weight = np.sqrt(self.degrees_of_freedom / fit.squares)
        design = np.einsum("vst,vt->vs", np.linalg.inv(roots)[own], self.values.basis)
        by_pair, by_nugget = S.gradient(np.column_stack([design, fit.residuals * weight[own]]))
        by_pair, by_variances = theta.variance * by_pair, theta.variance * by_nugget
        gradient = {name: float(by_pair @ one) for name, one in derivatives.items()}
        gradient["nugget ratio"] = theta.nugget_ratio * by_variances
        gradient["variance"] = by_pair @ correlation + (1 + theta.nugget_ratio) * by_variances
        if not self.is_stretched:
            return value, gradient, np.zeros((3, 3))
        by_pair *= by_squared_chord(theta.correlation, self.distances, derivatives)
        return value, gradient, (self.apart.T * by_pair) @ self.apart

    def variability(self, theta: Hyperparameters) -> tuple[float, float]:
        """The degrees of freedom and scale of the inverse χ² that the variances scatter by."""
        squares = self.squares(theta)
        pooled = squares.sum() / self.degrees_of_freedom.sum()

        def deviance(logs: np.ndarray) -> float:
            prior, scale = np.exp(logs)
            total = prior + self.degrees_of_freedom
            gammas = gammaln(prior / 2) - gammaln(total / 2)
            weight = prior * scale
            spread = total * np.log(weight + squares / pooled) - prior * np.log(weight)
            return float((2 * gammas + spread).sum())

        prior, scale = np.exp(minimize(deviance, [2.0, 0.0], bounds=[(0.7, 7), (-15, 3)]).x)
        return float(prior), 1.0 if self.has_known_errors else float(scale * pooled)

    def factor(self, theta: Hyperparameters, prior: float = 0.0, scale: float = 1.0) -> float:
        """The best factor on the variance, drawn towards the `variability` of others."""
        if not self.has_known_errors:
            squares = self.squares(theta).sum()
            return float((prior * scale + squares) / (prior + self.degrees_of_freedom.sum()))

        def deviance(log: float) -> float:
            scaled = theta._replace(variance=theta.variance * np.exp(log))
            return self.deviance(scaled) + prior * (log + np.exp(-log))

        return float(np.exp(minimize_scalar(deviance, bounds=(-9, 9)).x)) if prior else 1.0


def _width(position: np.ndarray) -> float:
    """The largest distance, which in a large network is sought among the outermost stations."""
    outward = np.argsort(np.linalg.norm(position - position.mean(axis=0), axis=1))
    return float(arc_of_chord(chords(position[outward[-MOST_SHARED:]], position).max()))
