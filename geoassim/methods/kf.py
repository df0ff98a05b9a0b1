"""The filters that carry the whole covariance. They differ in how it goes through a function."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from geoassim.errors import InputError, positive_number
from geoassim.grids.layout import State
from geoassim.methods.base import ExactMethod

Function = Callable[[np.ndarray], np.ndarray]
# In multiples of a value's usual size: small beside curvature, and large beside rounding.
_RELATIVE_STEP = 3e-5


def _steps(root: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each column, the multiple that moves no value by more than its scale."""
    largest = (np.abs(root) / scale[:, None]).max(axis=0)
    return 1 / np.where(largest > 1e-200, largest, 1)


def _either_side(function: Function, mean: np.ndarray, apart: np.ndarray) -> list[np.ndarray]:
    """The function at the mean, and at the mean plus and less each column."""
    centre = mean[:, None]
    return np.split(
        function(np.hstack([centre, centre + apart, centre - apart])), [1, 1 + apart.shape[1]], 1
    )


@dataclass(frozen=True)
class KF(ExactMethod):
    """The Kalman filter, in square-root form, for a linear model and linear operators.

    The analysis is x + K (y - H x) with K = P Hᵀ (H P Hᵀ + R)⁻¹, and the forecast's covariance is
    M P Mᵀ + Q. The result has the last time's `covariance` and `gain`.

    Parameters
    ----------
    covariance
        The initial one: a model, a standard deviation, a dict of those by field, or a matrix.
    inflation
        A factor on the background's covariance.
    bounds
        As in `OI`.
    """

    def _through(
        self, function: Function, mean: np.ndarray, root: np.ndarray, scale: np.ndarray, name: str
    ) -> tuple[np.ndarray, np.ndarray]:
        steps = _steps(root, scale)
        mix = np.cos(1.0 + np.arange(len(steps)) ** 2) / np.sqrt(max(len(steps), 1))
        apart = np.column_stack([0 * scale, (root * steps) @ mix, root * steps])
        results = function(mean[:, None] + apart)
        centre, change = results[:, 0], results[:, 1:] - results[:, :1]
        size = np.abs(results).max(axis=1)
        if (
            np.abs(change[:, 0] - change[:, 1:] @ mix)
            > 1e-5 * size + 1e-12 * np.nanmax(size, initial=0)
        ).any():
            raise InputError(f"KF needs a linear {name}, and this one is not. Use EKF or UKF.")
        return centre, change[:, 1:] / steps


@dataclass(frozen=True)
class EKF(ExactMethod):
    """The extended Kalman filter: `KF` with the model and the operators linearised.

    It uses the model's `tangent` if it has one, and otherwise central differences.

    Parameters
    ----------
    trajectory
        States along `time` to linearise about, in place of the estimate.
    covariance, inflation, bounds
        As in `KF`.
    """

    _: KW_ONLY
    trajectory: State | None = None

    def _through(
        self, function: Function, mean: np.ndarray, root: np.ndarray, scale: np.ndarray, name: str
    ) -> tuple[np.ndarray, np.ndarray]:
        steps = _RELATIVE_STEP * _steps(root, scale)
        centre, up, down = _either_side(function, mean, root * steps)
        return centre[:, 0], (up - down) / (2 * steps)


@dataclass(frozen=True)
class UKF(ExactMethod):
    """The unscented Kalman filter, with scaled sigma points (β = 2, κ = 0).

    With P = S Sᵀ of n columns, the model and the operators are applied to x and x ± alpha √n S.
    The weighted mean and covariance of the results stand for M x and M P Mᵀ in `KF`.

    Parameters
    ----------
    alpha
        The points are alpha √n standard deviations from the mean. By default that is at most √3.
    covariance, inflation, bounds
        As in `KF`.
    """

    _: KW_ONLY
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None and positive_number(self.alpha, "alpha") > 1:
            raise InputError(f"alpha must be at most 1, not {self.alpha}.")

    def _through(
        self, function: Function, mean: np.ndarray, root: np.ndarray, scale: np.ndarray, name: str
    ) -> tuple[np.ndarray, np.ndarray]:
        count = max(root.shape[1], 1)
        alpha = self.alpha or min(1.0, np.sqrt(3 / count))
        reach = alpha * np.sqrt(count)
        centre, up, down = _either_side(function, mean, reach * root)
        # The usual weighted sum, regrouped so that the centre's negative weight never appears.
        curvature = (up + down - 2 * centre) / (2 * reach**2)
        shift = curvature.sum(axis=1, keepdims=True)
        columns = (up - down) / (2 * reach), reach * curvature, np.sqrt(2 - alpha**2) * shift
        return (centre + shift)[:, 0], np.hstack(columns)
