"""What a small ensemble costs, and the best remedies, after Furrer and Bengtsson (2007).

All take a true covariance P (value, value) and Gaussian members. The sample covariance P̂ has
n = members - 1 degrees of freedom, or n = members with `known_mean`. A `taper` is a matrix of
weights on it, such as `GaspariCohn(cutoff)(distance)`. Errors are in the Frobenius norm.
"""

from bisect import bisect_left
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from geoassim import kalman
from geoassim.covariance.localization import gaspari_cohn
from geoassim.errors import InputError, positive_number, whole_number
from geoassim.squareroot import as_covariance, root_of

__all__ = [
    "members_needed",
    "optimal_cutoff",
    "optimal_inflation",
    "optimal_taper",
    "squared_error",
]

_MOST_MEMBERS, _MOST_INFLATION = 2**40, 1e3


def squared_error(
    covariance: ArrayLike, members: int, *, taper: ArrayLike | None = None, known_mean: bool = False
) -> float:
    """E‖T ∘ P̂ - P‖² = Σ (1 - tᵢⱼ)² pᵢⱼ² + tᵢⱼ² (pᵢⱼ² + pᵢᵢ pⱼⱼ) / n.

    With no taper that is (Σλ² + (Σλ)²) / n, for the eigenvalues λ of P.
    """
    signal, noise = _terms(covariance, members, known_mean)
    weights = _taper(taper, signal)
    return float(((1 - weights) ** 2 * signal + weights**2 * noise).sum())


def optimal_taper(covariance: ArrayLike, members: int, *, known_mean: bool = False) -> np.ndarray:
    """The best weights entry by entry: pᵢⱼ² / (pᵢⱼ² + (pᵢⱼ² + pᵢᵢ pⱼⱼ) / n).

    They need not be positive definite, so they are a bound on what a usable taper can do.
    """
    signal, noise = _terms(covariance, members, known_mean)
    return signal / np.where(noise > 0, signal + noise, 1)


def optimal_cutoff(
    covariance: ArrayLike, members: int, *, distance: ArrayLike, known_mean: bool = False
) -> float:
    """The cutoff of the best `GaspariCohn`, in the units of `distance` (value, value)."""
    signal, noise = _terms(covariance, members, known_mean)
    apart = _like(distance, signal, "distance")
    if (apart < 0).any() or not apart.any():
        raise InputError("distance must be positive between different places.")

    def error(log: float) -> float:
        weights = gaspari_cohn(apart / np.exp(log))
        return float(((1 - weights) ** 2 * signal + weights**2 * noise).sum())

    logs = np.log(np.geomspace(apart[apart > 0].min() / 2, 1e3 * apart.max(), 40))
    best = int(np.clip(np.argmin(list(map(error, logs))), 1, len(logs) - 2))
    return float(np.exp(minimize_scalar(error, bounds=logs[[best - 1, best + 1]]).x))


def members_needed(
    covariance: ArrayLike,
    tolerance: float,
    *,
    taper: ArrayLike | Literal["optimal"] | None = None,
    known_mean: bool = False,
) -> int:
    """The fewest members for which the root of `squared_error` is ≤ `tolerance` × ‖P‖."""
    allowed = positive_number(tolerance, "tolerance") ** 2 * _terms(covariance, 2, False)[0].sum()

    def suffices(members: int) -> bool:
        is_optimal = isinstance(taper, str) and taper == "optimal"
        weights = optimal_taper(covariance, members, known_mean=known_mean) if is_optimal else taper
        return squared_error(covariance, members, taper=weights, known_mean=known_mean) <= allowed

    if not suffices(_MOST_MEMBERS):
        raise InputError("No ensemble is large enough: the taper's own bias exceeds the tolerance.")
    return 2 + bisect_left(range(2, _MOST_MEMBERS), True, key=suffices)


def optimal_inflation(
    covariance: ArrayLike,
    members: int,
    *,
    operator: ArrayLike,
    error_covariance: ArrayLike,
    taper: ArrayLike | None = None,
    known_mean: bool = False,
    repeats: int = 100,
    seed: int = 0,
) -> float:
    """The factor on P̂ with which the analysis variance, summed, is on average what P would give.

    Sampling makes it too small, since (I - K H) P is concave in P. The average is over `repeats`
    ensembles. `operator` and `error_covariance` are H and R, as in `kalman.update`.
    """
    true, freedom = _matrix(covariance), _freedom(members, known_mean)
    prior = kalman.Estimate(np.zeros(len(true)), root_of(true))
    weights = _taper(taper, true)
    wanted = kalman.update(
        prior, np.zeros(len(np.atleast_2d(operator))), operator, error_covariance
    ).variance.sum()
    seen = np.atleast_2d(np.asarray(operator, dtype=float))
    seen = np.linalg.solve(kalman.Estimate.of(np.zeros(len(seen)), error_covariance).root, seen)
    random, spectra, traces = np.random.default_rng(whole_number(seed, "seed", 0)), [], []
    for _ in range(whole_number(repeats, "repeats", 1)):
        draws = prior.root @ random.normal(size=(prior.root.shape[1], freedom))
        sample = weights * (draws @ draws.T) / freedom
        values, vectors = np.linalg.eigh(seen @ sample @ seen.T)
        spectra.append((values.clip(0), ((sample @ seen.T @ vectors) ** 2).sum(axis=0)))
        traces.append(np.trace(sample))
    values, reach = np.swapaxes(spectra, 0, 1)
    # The samples' own total variance is known to be unbiased, so its noise is divided out.
    chance = np.trace(weights * true) / np.mean(traces)

    def excess(factor: float) -> float:
        factor *= chance
        removed = (factor**2 * reach / (1 + factor * values)).sum(axis=1)
        return float(np.mean(factor * np.array(traces) - removed) - wanted)

    if not excess(1 / _MOST_INFLATION) < 0 < excess(_MOST_INFLATION):
        raise InputError(
            "No inflation can make up for so few members. Give a taper, or more members."
        )
    return float(brentq(excess, 1 / _MOST_INFLATION, _MOST_INFLATION))


def _matrix(covariance: ArrayLike) -> np.ndarray:
    if np.asarray(covariance).dtype.kind not in "iuf":
        raise InputError("covariance must be a matrix, such as model.correlation(distances).")
    return as_covariance(covariance, len(np.atleast_1d(covariance)), "covariance")


def _freedom(members: int, known_mean: bool) -> int:
    return whole_number(members, "members", 2) - (not known_mean)


def _terms(covariance: ArrayLike, members: int, known_mean: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's square, and its sampling variance."""
    true = _matrix(covariance)
    products = np.outer(true.diagonal(), true.diagonal())
    return true**2, (true**2 + products) / _freedom(members, known_mean)


def _taper(taper: ArrayLike | None, like: np.ndarray) -> np.ndarray:
    return np.ones(like.shape) if taper is None else _like(taper, like, "taper")


def _like(given: ArrayLike, like: np.ndarray, name: str) -> np.ndarray:
    if np.shape(given) != like.shape or not np.isfinite(given).all():
        raise InputError(f"{name} must be a finite matrix of the covariance's shape, {like.shape}.")
    return np.asarray(given, dtype=float)
