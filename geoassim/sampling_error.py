"""What a small ensemble costs, and the best remedies, after Furrer and Bengtsson (2007).

All take a true covariance P (value, value) and Gaussian members. The sample covariance P̂ has
n = members - 1 degrees of freedom, or n = members with `known_mean`. A `taper` is a matrix of
localization weights on it, such as `GaspariCohn(cutoff)(distance)`. Errors are in the Frobenius
norm.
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
    """The expected squared error of a localized sample covariance, in the Frobenius norm.

    E‖T ∘ P̂ - P‖² = Σ (1 - tᵢⱼ)² pᵢⱼ² + tᵢⱼ² (pᵢⱼ² + pᵢᵢ pⱼⱼ) / n.

    With no localization that is (Σλ² + (Σλ)²) / n, for the eigenvalues λ of P.

    Parameters
    ----------
    covariance : array_like (value, value)
        The true covariance P, from which Gaussian members are drawn.
    members : int
        The size of the ensemble, at least 2.
    taper : array_like (value, value), optional
        The localization weights T, such as `GaspariCohn(cutoff)(distance)`. By default all are 1.
    known_mean : bool, default False
        Whether the true mean is known, so that the sample covariance has n = members degrees of
        freedom and not members - 1.

    Returns
    -------
    float
        The squared error, in the square of the units of P.

    References
    ----------
    Furrer, R. and Bengtsson, T. (2007). Estimation of high-dimensional prior and posterior
    covariance matrices in Kalman filter variants. Journal of Multivariate Analysis, 98, 227-255.

    Examples
    --------
    >>> import numpy as np
    >>> import geoassim as ga
    >>> distance = 100.0 * np.abs(np.subtract.outer(range(40), range(40)))
    >>> P = np.exp(-distance / 300)
    >>> round(ga.sampling_error.squared_error(P, members=10))
    191
    >>> taper = ga.GaspariCohn("1000 km")(distance)
    >>> round(ga.sampling_error.squared_error(P, members=10, taper=taper))
    40
    """
    signal, noise = _terms(covariance, members, known_mean)
    weights = _taper(taper, signal)
    return float(((1 - weights) ** 2 * signal + weights**2 * noise).sum())


def optimal_taper(covariance: ArrayLike, members: int, *, known_mean: bool = False) -> np.ndarray:
    """The localization weights with the least `squared_error`, entry by entry.

    tᵢⱼ = pᵢⱼ² / (pᵢⱼ² + (pᵢⱼ² + pᵢᵢ pⱼⱼ) / n).

    They need not be positive definite, so they are a bound on what a usable localization can do.

    Parameters
    ----------
    covariance : array_like (value, value)
        The true covariance P, from which Gaussian members are drawn.
    members : int
        The size of the ensemble, at least 2.
    known_mean : bool, default False
        Whether the true mean is known, so that the sample covariance has n = members degrees of
        freedom and not members - 1.

    Returns
    -------
    ndarray (value, value)
        The weights, between 0 and 1.

    References
    ----------
    Furrer, R. and Bengtsson, T. (2007). Estimation of high-dimensional prior and posterior
    covariance matrices in Kalman filter variants. Journal of Multivariate Analysis, 98, 227-255.

    Examples
    --------
    The weaker a correlation, the less of its sample estimate is worth keeping.

    >>> import geoassim as ga
    >>> P = [[1, 0.8, 0.1], [0.8, 1, 0.1], [0.1, 0.1, 1]]
    >>> ga.sampling_error.optimal_taper(P, members=10)[0].round(2).tolist()
    [0.82, 0.78, 0.08]
    """
    signal, noise = _terms(covariance, members, known_mean)
    return signal / np.where(noise > 0, signal + noise, 1)


def optimal_cutoff(
    covariance: ArrayLike, members: int, *, distance: ArrayLike, known_mean: bool = False
) -> float:
    """The cutoff of the `GaspariCohn` localization with the least `squared_error`.

    Parameters
    ----------
    covariance : array_like (value, value)
        The true covariance P, from which Gaussian members are drawn.
    members : int
        The size of the ensemble, at least 2.
    distance : array_like (value, value)
        The distances between the values, in any units.
    known_mean : bool, default False
        Whether the true mean is known, so that the sample covariance has n = members degrees of
        freedom and not members - 1.

    Returns
    -------
    float
        The cutoff, in the units of `distance`.

    References
    ----------
    Furrer, R. and Bengtsson, T. (2007). Estimation of high-dimensional prior and posterior
    covariance matrices in Kalman filter variants. Journal of Multivariate Analysis, 98, 227-255.

    Examples
    --------
    A larger ensemble needs less localization.

    >>> import numpy as np
    >>> import geoassim as ga
    >>> distance = 100.0 * np.abs(np.subtract.outer(range(40), range(40)))
    >>> P = np.exp(-distance / 300)
    >>> for members in (10, 100):
    ...     round(ga.sampling_error.optimal_cutoff(P, members, distance=distance), -2)
    900.0
    2100.0
    """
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
    """The fewest members for which the root of `squared_error` is at most `tolerance` × ‖P‖.

    Parameters
    ----------
    covariance : array_like (value, value)
        The true covariance P, from which Gaussian members are drawn.
    tolerance : float
        The error that is allowed, as a fraction of the Frobenius norm of P.
    taper : array_like (value, value) or "optimal", optional
        The localization weights, or "optimal" for the `optimal_taper` of each ensemble size. By
        default all are 1. Weights whose own bias exceeds the tolerance are refused.
    known_mean : bool, default False
        Whether the true mean is known, so that the sample covariance has n = members degrees of
        freedom and not members - 1.

    Returns
    -------
    int
        The size of the ensemble, at least 2.

    References
    ----------
    Furrer, R. and Bengtsson, T. (2007). Estimation of high-dimensional prior and posterior
    covariance matrices in Kalman filter variants. Journal of Multivariate Analysis, 98, 227-255.

    Examples
    --------
    >>> import numpy as np
    >>> import geoassim as ga
    >>> distance = 100.0 * np.abs(np.subtract.outer(range(40), range(40)))
    >>> P = np.exp(-distance / 300)
    >>> ga.sampling_error.members_needed(P, tolerance=0.3)
    161
    >>> ga.sampling_error.members_needed(P, tolerance=0.3, taper="optimal")
    51
    """
    allowed = positive_number(tolerance, "tolerance") ** 2 * _terms(covariance, 2, False)[0].sum()

    def suffices(members: int) -> bool:
        is_optimal = isinstance(taper, str) and taper == "optimal"
        weights = optimal_taper(covariance, members, known_mean=known_mean) if is_optimal else taper
        return squared_error(covariance, members, taper=weights, known_mean=known_mean) <= allowed

    if not suffices(_MOST_MEMBERS):
        raise InputError(
            "No ensemble is large enough: the localization's own bias exceeds the tolerance."
        )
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
    """The inflation with which an ensemble's analysis variance is right on average.

    Sampling makes that variance too small, since (I - K H) P is concave in P. This is the factor on
    the sample covariance with which the analysis variance, summed over the values and averaged over
    random ensembles, is what the true P would give.

    Parameters
    ----------
    covariance : array_like (value, value)
        The true covariance P, from which Gaussian members are drawn.
    members : int
        The size of the ensemble, at least 2.
    operator : array_like (obs, value)
        The observation operator H.
    error_covariance : float or array_like
        The observation error covariance R: a matrix (obs, obs), a variance for each observation, or
        one for all.
    taper : array_like (value, value), optional
        The localization weights T, such as `GaspariCohn(cutoff)(distance)`. By default all are 1.
    known_mean : bool, default False
        Whether the true mean is known, so that the sample covariance has n = members degrees of
        freedom and not members - 1.
    repeats : int, default 100
        The number of random ensembles in the average.
    seed : int, default 0
        The seed of their draws.

    Returns
    -------
    float
        The factor on the covariance, not on the spread.

    References
    ----------
    Furrer, R. and Bengtsson, T. (2007). Estimation of high-dimensional prior and posterior
    covariance matrices in Kalman filter variants. Journal of Multivariate Analysis, 98, 227-255.

    Examples
    --------
    >>> import numpy as np
    >>> import geoassim as ga
    >>> distance = 100.0 * np.abs(np.subtract.outer(range(40), range(40)))
    >>> P = np.exp(-distance / 300)
    >>> network = {"operator": np.eye(40)[::4], "error_covariance": 1.0}
    >>> round(ga.sampling_error.optimal_inflation(P, members=20, repeats=400, **network), 1)
    1.3
    """
    true, freedom = _matrix(covariance), _freedom(members, known_mean)
    prior = kalman.Estimate(np.zeros(len(true)), root_of(true))
    weights = _taper(taper, true)
    wanted = kalman.update(
        prior, np.zeros(len(np.atleast_2d(operator))), operator, error_covariance
    ).variance.sum()
    H = np.atleast_2d(np.asarray(operator, dtype=float))
    H = np.linalg.solve(kalman.Estimate.of(np.zeros(len(H)), error_covariance).root, H)
    random, spectra, traces = np.random.default_rng(whole_number(seed, "seed", 0)), [], []
    for _ in range(whole_number(repeats, "repeats", 1)):
        draws = prior.root @ random.normal(size=(prior.root.shape[1], freedom))
        sample = weights * (draws @ draws.T) / freedom
        values, vectors = np.linalg.eigh(H @ sample @ H.T)
        spectra.append((values.clip(0), ((sample @ H.T @ vectors) ** 2).sum(axis=0)))
        traces.append(np.trace(sample))
    values, cross = np.swapaxes(spectra, 0, 1)
    # The samples' own total variance is known to be unbiased, so its noise is divided out.
    chance = np.trace(weights * true) / np.mean(traces)

    def excess(factor: float) -> float:
        factor *= chance
        removed = (factor**2 * cross / (1 + factor * values)).sum(axis=1)
        return float(np.mean(factor * np.array(traces) - removed) - wanted)

    if not excess(1 / _MOST_INFLATION) < 0 < excess(_MOST_INFLATION):
        raise InputError(
            "No inflation can make up for so few members. Localize with a taper, or take more."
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
