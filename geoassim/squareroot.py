"""Algebra on covariances held as roots S, with P = S Sᵀ, which keeps them positive."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, cholesky, qr, solve_triangular, svd
from scipy.linalg.lapack import dpstrf

from geoassim.errors import InputError, warn

# Rounding in Yᵀ Y is its trace times 1e-16, beside the identity that is added to it.
_SAFE_TO_SQUARE = 1e6


def as_covariance(given: ArrayLike, size: int, name: str) -> np.ndarray:
    """A checked matrix (size, size)."""
    matrix = np.asarray(given, dtype=float)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has the shape {matrix.shape}; it must be {(size, size)}.")
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        raise InputError(f"{name} must be finite, with no negative variance.")
    std = np.sqrt(matrix.diagonal())
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(std, std)).any():
        raise InputError(f"{name} is not symmetric.")
    return matrix


def root_of(covariance: np.ndarray, name: str = "The covariance") -> np.ndarray:
    """A root with as many columns as the matrix has rank, by pivoted Cholesky."""
    std = np.sqrt(covariance.diagonal())
    unit = np.where(std > 0, std, 1.0)
    factor, order, rank, _ = dpstrf(covariance / unit / unit[:, None], 1e-14, lower=True)
    root = np.empty((len(std), rank))
    root[order - 1] = np.tril(factor[:, :rank])
    # The factorisation stops short where the matrix is singular, but also where it is indefinite.
    rest = order[rank:][:200] - 1
    if (np.abs(root[rest] @ root.T - covariance[rest] / unit / unit[rest, None]) > 1e-5).any():
        raise InputError(f"{name} is not positive semidefinite.")
    return root * std[:, None]


def compact(*roots: np.ndarray) -> np.ndarray:
    """A root of the sum of covariances, with no more columns than rows."""
    root = np.hstack(roots)
    size = len(root)
    return root if root.shape[1] <= size else qr(root.T, mode="r", check_finite=False)[0][:size].T


class Whitener:
    """Multiplies by R^(-1/2), for error standard deviations and their correlation, if any."""

    def __init__(self, error: np.ndarray, correlation: np.ndarray | None = None) -> None:
        self.error = error
        try:
            self.lower = None if correlation is None else cholesky(correlation, lower=True)
        except LinAlgError:
            raise InputError(
                "The observations' error covariance is not positive definite."
            ) from None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        scaled = (values.T / self.error).T
        return scaled if self.lower is None else solve_triangular(self.lower, scaled, lower=True)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        if self.lower is not None:
            values = solve_triangular(self.lower, values, lower=True, trans="T")
        return (values.T / self.error).T


class Transform:
    """The Kalman update of a root's columns, from whitened Y = H S (obs, column) and departure.

    It works in the smaller of the two spaces, and forms Yᵀ Y only where that costs no accuracy.
    """

    def __init__(self, Y: np.ndarray, d: np.ndarray) -> None:
        count, columns = Y.shape
        if count > 2 * columns > 0 and np.einsum("oc,oc->", Y, Y) < _SAFE_TO_SQUARE:
            squares, vectors = np.linalg.eigh(Y.T @ Y)
            self._weigh(np.sqrt(squares.clip(0)), vectors.T, d @ Y @ vectors)
            return
        if count > 2 * columns > 0:
            both = np.empty((count, columns + 1), order="F")
            both[:, :-1], both[:, -1] = Y, d
            upper = qr(both, mode="raw", overwrite_a=True, check_finite=False)[1][:columns]
            Y, d = upper[:, :-1], upper[:, -1]
        try:
            left, singular, directions = np.linalg.svd(Y, full_matrices=False)
        except LinAlgError:
            left, singular, directions = svd(Y, False, lapack_driver="gesvd")
        # What is left of a zero by rounding would turn a large departure into an increment.
        singular[singular < 1e-14 * singular.max(initial=0)] = 0
        self._weigh(singular, directions, singular * (d @ left))

    def _weigh(self, singular: np.ndarray, directions: np.ndarray, pull: np.ndarray) -> None:
        self.singular, self.directions = singular, directions
        self.mean_weights = pull / (1 + singular**2)
        self.shrink = 1 / np.sqrt(1 + singular**2) - 1

    def __call__(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increment, and the analysis's root."""
        along = root @ self.directions.T
        return along @ self.mean_weights, root + (along * self.shrink) @ self.directions

    def gain(self, root: np.ndarray, Y: np.ndarray, whiten: Whitener) -> np.ndarray:
        """K (value, obs), from the background's root and the whitened Y."""
        weights = (Y @ self.directions.T) / (1 + self.singular**2)
        return (root @ self.directions.T) @ whiten.transposed(weights).T


class Link(NamedTuple):
    """An analysis given the next state x: mean + gain whiten (x - forecast), with the root `rest`.

    The two factors stay apart. Where a model all but forgets a pattern their product is vast, and
    each step back would amplify the rounding of the one before.
    """

    mean: np.ndarray
    forecast: np.ndarray
    gain: np.ndarray
    rest: np.ndarray
    whiten: np.ndarray | None = None  # stores of release 1.0.0 have the product as `gain`

    @classmethod
    def of(
        cls, mean: np.ndarray, root: np.ndarray, forecast: np.ndarray, ahead: np.ndarray
    ) -> "Link":
        """`ahead` is the forecast's root, whose first columns are those of `root` carried on."""
        padded = np.pad(root, ((0, 0), (0, ahead.shape[1] - root.shape[1])))
        size = np.linalg.norm(ahead, axis=1)
        size[size == 0] = 1
        left, singular, directions = np.linalg.svd(ahead / size[:, None], full_matrices=False)
        kept = singular > 1e-11 * singular.max(initial=0)
        gain, whiten = padded @ directions[kept].T, (left[:, kept] / singular[kept]).T / size
        return cls(mean, forecast, gain, compact(padded - gain @ directions[kept]), whiten)

    def back(self, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Rauch-Tung-Striebel step from the next time's smoothed estimate."""
        both = np.column_stack([np.nan_to_num(mean - self.forecast), root])
        both = self.gain @ (both if self.whiten is None else self.whiten @ both)
        return self.mean + both[:, 0], compact(self.rest, both[:, 1:])


def lower_root(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """L, where L Lᵀ is the matrix with the noise on its diagonal."""
    signal = matrix.diagonal().copy()
    for floor in (1e-13, 1e-11, 1e-9):
        np.fill_diagonal(matrix, signal + np.maximum(noise, floor * signal))
        try:
            lower = cholesky(matrix.T, lower=True, check_finite=False)
        except LinAlgError:
            continue
        if (noise < floor * signal).any():
            warn(
                "Some observation errors are too small beside the background's for float64. They "
                f"are raised to {np.sqrt(floor):.0e} of its standard deviation."
            )
        return lower
    raise InputError("The observations' covariance is singular. Give them larger errors.")
