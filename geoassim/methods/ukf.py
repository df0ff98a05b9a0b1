"""The unscented Kalman filter."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from geoassim.errors import InputError, positive_number
from geoassim.estimates.base import Pair
from geoassim.estimates.square_root import Function
from geoassim.methods.kf import FullCovarianceMethod, either_side


@dataclass(frozen=True)
class UKF(FullCovarianceMethod):
    """The unscented Kalman filter, with scaled sigma points (β = 2, κ = 0).

    With P = S Sᵀ of n columns, the model and the operators are applied to x and x ± alpha √n S.
    The weighted mean and covariance of the results stand for M x and M P Mᵀ in `KF`.

    Parameters
    ----------
    covariance : Covariance, float, dict, Modes or ndarray (value, value)
        P at the first time: a model, a standard deviation in the state's units, a dict of those by
        field, or a matrix.
    inflation : float, optional
        A factor on the background's covariance.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        The mean is clipped to them.
    alpha : float, optional
        The points are alpha √n standard deviations from the mean. By default that is at most √3.

    References
    ----------
    Julier and Uhlmann (2004), Unscented filtering and nonlinear estimation. Proceedings of the
    IEEE 92, 401-422.

    Examples
    --------
    The square of 2 ± 0.5 has the mean 4 + 0.5², where `EKF` gives 4:

    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=3, lat=0, lon=180, error=1, time=1)
    >>> def square(state, start, end):
    ...     return state**2
    >>> result = ga.cycle(ga.models.ring(4) + 2, obs, ga.UKF(0.5), square, times=[0, 1])
    >>> round(result.observations["background"].item(), 6)
    4.25
    """

    _: KW_ONLY
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None and positive_number(self.alpha, "alpha") > 1:
            raise InputError(f"alpha must be at most 1, not {self.alpha}.")

    def _through(
        self, f: Function, x: np.ndarray, S: np.ndarray, scale: np.ndarray, name: str
    ) -> Pair:
        n = max(S.shape[1], 1)
        alpha = self.alpha or min(1.0, np.sqrt(3 / n))
        step = alpha * np.sqrt(n)
        centre, up, down = either_side(f, x, step * S)
        # The usual weighted sum, regrouped so that the centre's negative weight never appears.
        curvature = (up + down - 2 * centre) / (2 * step**2)
        shift = curvature.sum(axis=1, keepdims=True)
        columns = (up - down) / (2 * step), step * curvature, np.sqrt(2 - alpha**2) * shift
        return (centre + shift)[:, 0], np.hstack(columns)
