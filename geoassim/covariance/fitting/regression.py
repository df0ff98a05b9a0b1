"""A replicate's values, and the generalised least squares of many replicates at once."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from geoassim.covariance.fitting.factors import Factor


@dataclass(frozen=True, eq=False)
class Replicate:
    """The values of one time and level, taken as an independent draw of the field."""

    position: np.ndarray
    value: np.ndarray
    error_variance: np.ndarray | None  # as far as it is known
    design_matrix: np.ndarray  # (value, coefficient) of the trend
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # in the table
    has_covariates: bool = False  # as the design matrix's last columns

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.value) - self.design_matrix.shape[1]

    @property
    def residuals(self) -> np.ndarray:
        return self.value - self.design_matrix @ np.linalg.lstsq(self.design_matrix, self.value)[0]


class Regression(NamedTuple):
    """Each replicate's trend F β, in the orthonormal basis of `Values`."""

    information: np.ndarray  # Fᵀ S⁻¹ F (replicate, term, term)
    beta: np.ndarray
    residuals: np.ndarray  # r = d - F β (value)
    weights: np.ndarray  # S⁻¹ r
    solved_design: np.ndarray  # S⁻¹ F (value, term)
    squares: np.ndarray  # rᵀ S⁻¹ r (replicate)


class Values:
    """The replicates' values and design matrices, along one axis.

    Each design matrix is made orthonormal, F = basis × triangle, and the plain least-squares trend
    is taken off the values. So a large mean or covariate costs no precision.
    """

    def __init__(self, replicates: list[Replicate]) -> None:
        sizes = [len(one.value) for one in replicates]
        self.starts = np.cumsum([0, *sizes[:-1]])
        self.replicate = np.repeat(np.arange(len(sizes)), sizes)
        self.terms = np.array([one.design_matrix.shape[1] for one in replicates])
        most = self.terms.max()
        self.basis, self.value = np.zeros((sum(sizes), most)), np.zeros(sum(sizes))
        self.triangle = np.tile(np.eye(most), (len(sizes), 1, 1))
        self.plain = np.zeros((len(sizes), most))
        for number, (one, start) in enumerate(zip(replicates, self.starts, strict=True)):
            own, terms = slice(start, start + len(one.value)), slice(self.terms[number])
            basis, self.triangle[number, terms, terms] = np.linalg.qr(one.design_matrix)
            self.basis[own, terms], self.plain[number, terms] = basis, one.value @ basis
            self.value[own] = one.value - basis @ self.plain[number, terms]

    def summed(self, terms: np.ndarray) -> np.ndarray:
        """Over each replicate's values."""
        return np.add.reduceat(terms, self.starts)

    def regressed(self, S: Factor) -> Regression:
        solved = S.solve(np.column_stack([self.basis, self.value]))
        products = self.summed(self.basis[:, :, None] * solved[:, None])
        information = products[..., :-1]
        # A replicate with fewer terms than others gets ones that change nothing.
        np.einsum("rii->ri", information)[np.arange(products.shape[1]) >= self.terms[:, None]] = 1
        beta = np.linalg.solve(information, products[..., -1:])[..., 0]
        residuals = self.value - np.einsum("vt,vt->v", self.basis, beta[self.replicate])
        weights = solved[:, -1] - np.einsum("vt,vt->v", solved[:, :-1], beta[self.replicate])
        squares = self.summed(residuals * weights).clip(0)
        return Regression(information, beta, residuals, weights, solved[:, :-1], squares)

    def coefficients(self, fit: Regression) -> tuple[np.ndarray, np.ndarray]:
        """Those (replicate, term) of the replicates' own design matrices, and their variances."""
        back = np.linalg.inv(self.triangle)
        covariance = back @ np.linalg.inv(fit.information) @ back.mT
        return (back @ (fit.beta + self.plain)[..., None])[..., 0], np.einsum("rii->ri", covariance)
