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
    """A mean with its error covariance P = S Sᵀ, which is kept as the root S.

    `Estimate.of` makes one from the covariance itself.

    Parameters
    ----------
    mean : ndarray (n,)
        The estimate of the state.
    root : ndarray (n, k)
        S, in the units of the mean. It may have any number of columns.

    Examples
    --------
    >>> import numpy as np
    >>> from geoassim import kalman
    >>> estimate = kalman.Estimate(mean=np.zeros(2), root=np.array([[2.0], [1.0]]))
    >>> estimate.covariance.tolist(), estimate.variance.tolist()
    ([[4.0, 2.0], [2.0, 1.0]], [4.0, 1.0])
    """

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, mean: ArrayLike, covariance: ArrayLike) -> "Estimate":
        """Make an estimate from a mean and a covariance.

        Parameters
        ----------
        mean : array_like (n,)
            The estimate of the state.
        covariance : float or array_like
            Its error covariance P: a matrix (n, n), n variances, or one variance for all.

        Returns
        -------
        Estimate
            The mean with a root of P.

        Examples
        --------
        >>> from geoassim import kalman
        >>> kalman.Estimate.of([1, 2], covariance=[4, 9]).variance.round(6).tolist()
        [4.0, 9.0]
        """
        vector = np.atleast_1d(np.asarray(mean, dtype=float))
        if vector.ndim != 1 or not np.isfinite(vector).all():
            raise InputError("mean must be a vector of finite numbers.")
        return cls(vector, root_of(_covariance(covariance, len(vector), "covariance")))

    @property
    def covariance(self) -> np.ndarray:
        """The error covariance P (n, n)."""
        return self.root @ self.root.T

    @property
    def variance(self) -> np.ndarray:
        """The error variances (n,), which are the diagonal of P."""
        return (self.root**2).sum(axis=1)


def predict(estimate: Estimate, model: ArrayLike, noise_covariance: ArrayLike = 0.0) -> Estimate:
    """The forecast step: the mean M x, with the covariance M P Mᵀ + Q.

    Parameters
    ----------
    estimate : Estimate
        The mean x (n,) and its error covariance P.
    model : array_like (n, n)
        The model M.
    noise_covariance : float or array_like, default 0
        The model error covariance Q: a matrix (n, n), n variances, or one variance for all.

    Returns
    -------
    Estimate
        The forecast.

    References
    ----------
    Kalman, R. E. (1960). A new approach to linear filtering and prediction problems. Journal of
    Basic Engineering, 82, 35-45.

    Examples
    --------
    A position moves with its velocity, and takes on that velocity's uncertainty.

    >>> from geoassim import kalman
    >>> now = kalman.Estimate.of(mean=[0, 2], covariance=[1, 4])
    >>> ahead = kalman.predict(now, model=[[1, 1], [0, 1]], noise_covariance=0.5)
    >>> ahead.mean.tolist(), ahead.variance.round(6).tolist()
    ([2.0, 2.0], [5.5, 4.5])
    """
    mean, root = _ahead(estimate, model, noise_covariance)
    return Estimate(mean, compact(root))


def update(
    estimate: Estimate, value: ArrayLike, operator: ArrayLike, error_covariance: ArrayLike
) -> Estimate:
    """The analysis step: the mean x + K (y - H x), with the covariance (I - K H) P.

    Parameters
    ----------
    estimate : Estimate
        The background x (n,) and its error covariance P.
    value : array_like (p,)
        The observations y. Those that are NaN are left out.
    operator : array_like (p, n)
        The observation operator H.
    error_covariance : float or array_like
        The observation error covariance R: a matrix (p, p), p variances, or one variance for all.

    Returns
    -------
    Estimate
        The analysis.

    References
    ----------
    Kalman, R. E. (1960). A new approach to linear filtering and prediction problems. Journal of
    Basic Engineering, 82, 35-45.

    Examples
    --------
    An observation of the first value corrects the second too, through their covariance.

    >>> from geoassim import kalman
    >>> prior = kalman.Estimate.of(mean=[0, 0], covariance=[[4, 2], [2, 4]])
    >>> analysis = kalman.update(prior, value=[10], operator=[[1, 0]], error_covariance=4)
    >>> analysis.mean.round(6).tolist(), analysis.variance.round(6).tolist()
    ([5.0, 2.5], [2.0, 3.5])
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
    """The Kalman gain K = P Hᵀ (H P Hᵀ + R)⁻¹.

    Parameters
    ----------
    estimate : Estimate
        The estimate before its update, with the error covariance P (n, n).
    operator : array_like (p, n)
        The observation operator H.
    error_covariance : float or array_like
        The observation error covariance R: a matrix (p, p), p variances, or one variance for all.

    Returns
    -------
    ndarray (n, p)
        K, which turns the innovations y - H x into the increment.

    References
    ----------
    Kalman, R. E. (1960). A new approach to linear filtering and prediction problems. Journal of
    Basic Engineering, 82, 35-45.

    Examples
    --------
    >>> from geoassim import kalman
    >>> prior = kalman.Estimate.of(mean=[0, 0], covariance=[[4, 2], [2, 4]])
    >>> kalman.gain(prior, operator=[[1, 0]], error_covariance=4).round(6).tolist()
    [[0.5], [0.25]]
    """
    matrix = _matrix(operator, estimate, "operator")
    whiten = _whitener(_covariance(error_covariance, len(matrix), "error_covariance"))
    Y = whiten(matrix @ estimate.root)
    return Transform(Y, np.zeros(len(Y))).gain(estimate.root, Y, whiten)


def smooth(
    analyses: Sequence[Estimate], model: ArrayLike, noise_covariance: ArrayLike = 0.0
) -> list[Estimate]:
    """The Rauch-Tung-Striebel smoother, which gives each time the benefit of later observations.

    Going back in time, each analysis gains P Mᵀ (M P Mᵀ + Q)⁻¹ times the difference between the
    next smoothed estimate and its forecast. M and Q are those that `predict` was given.

    Parameters
    ----------
    analyses : sequence of Estimate
        A run's results from `update`, in order of time.
    model : array_like (n, n)
        The model M.
    noise_covariance : float or array_like, default 0
        The model error covariance Q: a matrix (n, n), n variances, or one variance for all.

    Returns
    -------
    list of Estimate
        One for each analysis. The last is unchanged.

    References
    ----------
    Rauch, H. E., Tung, F. and Striebel, C. T. (1965). Maximum likelihood estimates of linear
    dynamic systems. AIAA Journal, 3, 1445-1450.

    Examples
    --------
    >>> from geoassim import kalman
    >>> first = kalman.update(kalman.Estimate.of([0], 1), [2], [[1]], error_covariance=1)
    >>> forecast = kalman.predict(first, [[1]], noise_covariance=0.5)
    >>> second = kalman.update(forecast, [5], [[1]], error_covariance=1)
    >>> [round(one.mean.item(), 6) for one in (first, second)]
    [1.0, 3.0]
    >>> smoothed = kalman.smooth([first, second], [[1]], noise_covariance=0.5)
    >>> [round(one.mean.item(), 6) for one in smoothed]
    [2.0, 3.0]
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
