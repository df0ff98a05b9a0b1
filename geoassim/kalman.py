"""The Kalman filter on plain arrays, for systems with no geography.

Examples
--------
>>> from geoassim import kalman
>>> prior = kalman.Estimate.of(mean=[0.0], covariance=[[4.0]])
>>> kalman.update(prior, value=[10.0], operator=[[1.0]], error_covariance=4).mean.round(6)
array([5.])
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geoassim.errors import InputError
from geoassim.squareroot import Link, Transform, Whitener, as_covariance, compact, root_of

__all__ = ["Estimate", "gain", "predict", "smooth", "update"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean (n), and a root S (n, k) of its error covariance P = S Sᵀ."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, mean: ArrayLike, covariance: ArrayLike) -> "Estimate":
        """From a mean (n) and a covariance (n, n), or n variances, or one for all."""
        vector = np.atleast_1d(np.asarray(mean, dtype=float))
        if vector.ndim != 1 or not np.isfinite(vector).all():
            raise InputError("mean must be a vector of finite numbers.")
        return cls(vector, root_of(_covariance(covariance, len(vector), "covariance")))

    @property
    def covariance(self) -> np.ndarray:
        """P (n, n)."""
        return self.root @ self.root.T

    @property
    def variance(self) -> np.ndarray:
        """The diagonal of P."""
        return (self.root**2).sum(axis=1)


def predict(estimate: Estimate, model: ArrayLike, noise_covariance: ArrayLike = 0.0) -> Estimate:
    """M x, with the covariance M P Mᵀ + Q.

    `model` is M (n, n). `noise_covariance` is Q (n, n), or n variances, or one for all.
    """
    mean, root = _ahead(estimate, model, noise_covariance)
    return Estimate(mean, compact(root))


def update(
    estimate: Estimate, value: ArrayLike, operator: ArrayLike, error_covariance: ArrayLike
) -> Estimate:
    """x + K (y - H x), with the covariance (I - K H) P. Values that are NaN are left out.

    `value` is y (p), and `operator` H (p, n). `error_covariance` is R (p, p), or p variances, or
    one for all.
    """
    matrix = _matrix(operator, estimate, "operator")
    values = np.atleast_1d(np.asarray(value, float))
    if values.shape != (len(matrix),):
        raise InputError(
            f"value has the shape {values.shape}, but operator has {len(matrix)} rows."
        )
    known = np.isfinite(values)
    whiten = _whitener(
        _covariance(error_covariance, len(matrix), "error_covariance")[np.ix_(known, known)]
    )
    departure = whiten(values[known] - matrix[known] @ estimate.mean)
    increment, root = Transform(whiten(matrix[known] @ estimate.root), departure)(estimate.root)
    return Estimate(estimate.mean + increment, root)


def gain(estimate: Estimate, operator: ArrayLike, error_covariance: ArrayLike) -> np.ndarray:
    """K = P Hᵀ (H P Hᵀ + R)⁻¹ (n, p), for the estimate before its update."""
    matrix = _matrix(operator, estimate, "operator")
    whiten = _whitener(_covariance(error_covariance, len(matrix), "error_covariance"))
    seen = whiten(matrix @ estimate.root)
    return Transform(seen, np.zeros(len(seen))).gain(estimate.root, seen, whiten)


def smooth(
    analyses: Sequence[Estimate], model: ArrayLike, noise_covariance: ArrayLike = 0.0
) -> list[Estimate]:
    """The Rauch-Tung-Striebel estimates, one for each of a run's `analyses` from `update`.

    Each gains P Mᵀ (M P Mᵀ + Q)⁻¹ times the next one's change from its forecast. `model` and
    `noise_covariance` are those that `predict` was given.
    """
    smoothed = list(analyses[-1:])
    for analysis in reversed(analyses[:-1]):
        link = Link.of(analysis.mean, analysis.root, *_ahead(analysis, model, noise_covariance))
        smoothed.append(Estimate(*link.back(smoothed[-1].mean, smoothed[-1].root)))
    return smoothed[::-1]


def _ahead(
    estimate: Estimate, model: ArrayLike, noise_covariance: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    matrix = _matrix(model, estimate, "model")
    added = root_of(
        _covariance(noise_covariance, len(matrix), "noise_covariance"), "noise_covariance"
    )
    return matrix @ estimate.mean, np.hstack([matrix @ estimate.root, added])


def _matrix(given: ArrayLike, estimate: Estimate, name: str) -> np.ndarray:
    matrix, size = np.atleast_2d(np.asarray(given, dtype=float)), len(estimate.mean)
    if matrix.shape[1:] != (size,) or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a finite matrix of {size} columns, not {matrix.shape}.")
    return matrix


def _covariance(given: ArrayLike, size: int, name: str) -> np.ndarray:
    array = np.asarray(given, dtype=float)
    if array.shape in ((), (size,)):
        array = np.diag(np.broadcast_to(array, size))
    return as_covariance(array, size, name)


def _whitener(matrix: np.ndarray) -> Whitener:
    error = np.sqrt(matrix.diagonal())
    if not error.all():
        raise InputError("The observations' error variances must be positive.")
    return Whitener(error, matrix / error / error[:, None])
