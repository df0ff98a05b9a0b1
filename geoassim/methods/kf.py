"""The Kalman filter. `EKF` and `UKF` differ only in how the covariance goes through a function."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from geoassim.covariance.dense import MOST_VALUES, Modes, check_complete, dense_root, named_scalars
from geoassim.errors import InputError, positive_number
from geoassim.estimates.base import Pair
from geoassim.estimates.square_root import Function, Gain, SquareRoot
from geoassim.grids.layout import Layout
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import FieldMethod
from geoassim.operators.innovations import Innovations
from geoassim.squareroot import Transform


@dataclass(frozen=True)
class FullCovarianceMethod(FieldMethod):
    """The covariance is held whole, as a root S with P = S Sᵀ, and carried through time."""

    inflation: float | None = None

    _is_dense = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inflation is not None:
            positive_number(self.inflation, "inflation")

    @staticmethod
    def _update(
        S: np.ndarray, HS: np.ndarray, used: Innovations
    ) -> tuple[np.ndarray, np.ndarray, Gain]:
        """The increment K d, the analysis's root, and the gain K = P Hᵀ (H P Hᵀ + R)⁻¹.

        With Y = R^(-1/2) H S and A = I + Yᵀ Y, they are K = S A⁻¹ Yᵀ R^(-1/2) and S A^(-1/2).
        """
        Y, d = used.whiten(HS), used.whiten(used.departure)
        transform = Transform(Y, d)
        return *transform(S), partial(transform.gain, S, Y, used.whiten)

    @abstractmethod
    def _through(
        self, f: Function, x: np.ndarray, S: np.ndarray, scale: np.ndarray, name: str
    ) -> Pair:
        """The mean and root of f(x), where f is the model or an operator, as `name` says.

        The first columns answer to those of S. `scale` is each value's usual size.
        """

    def _parameters(self, state: xr.Dataset) -> list[str]:
        return named_scalars(self.covariance, state)

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> SquareRoot:
        layout, size, P, name = vectors.layout, vectors.size, self.covariance, type(self).__name__
        columns = Layout(P.perturbations).members if isinstance(P, Modes) else size
        if size * columns > MOST_VALUES**2:
            raise InputError(
                f"{name} holds the whole covariance, which for {size:,} values takes "
                f"{8e-9 * size**2:,.1f} GB; its limit is {MOST_VALUES:,} values. Use LETKF, EnSRF "
                "or EnKF, or OI or Var3D with a fixed covariance."
            )
        check_complete(P, layout, name)
        mean = vectors.joined(layout.columns(layout.template))[:, 0]
        return SquareRoot(
            vectors=vectors,
            limits=limits,
            mean=mean,
            root=dense_root(P, vectors, np.isfinite(mean)),
            update=self._update,
            through=self._through,
            inflation=self.inflation or 1.0,
        )


@dataclass(frozen=True)
class KF(FullCovarianceMethod):
    """The Kalman filter, in square-root form, for a linear model and linear operators.

    The analysis is x + K (y - H x), with the gain K = P Hᵀ (H P Hᵀ + R)⁻¹ and the covariance
    (I - K H) P. The forecast is M x, with the covariance M P Mᵀ + Q. The result has the last time's
    `covariance` and `gain`.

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

    References
    ----------
    Kalman (1960), A new approach to linear filtering and prediction problems. Journal of Basic
    Engineering 82, 35-45.

    Examples
    --------
    With equal errors, the observed point moves halfway:

    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=4, lat=0, lon=0, error=1)
    >>> result = ga.analyze(ga.models.ring(4), obs, ga.KF(covariance=1.0))
    >>> result.gain.ravel().round(6).tolist(), round(result.mean.sel(lon=0).item(), 6)
    ([0.5, 0.0, 0.0, 0.0], 2.0)
    """

    def _through(
        self, f: Function, x: np.ndarray, S: np.ndarray, scale: np.ndarray, name: str
    ) -> Pair:
        steps = steps_within(S, scale)
        # One further state, a mix of all the columns, tells whether f is linear.
        mix = np.cos(1.0 + np.arange(len(steps)) ** 2) / np.sqrt(max(len(steps), 1))
        results = f(x[:, None] + np.column_stack([0 * scale, (S * steps) @ mix, S * steps]))
        centre, change = results[:, 0], results[:, 1:] - results[:, :1]
        size = np.abs(results).max(axis=1)
        tolerance = 1e-5 * size + 1e-12 * np.nanmax(size, initial=0)
        if (np.abs(change[:, 0] - change[:, 1:] @ mix) > tolerance).any():
            raise InputError(f"KF needs a linear {name}, and this one is not. Use EKF or UKF.")
        return centre, change[:, 1:] / steps


def steps_within(S: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each column, the multiple that moves no value by more than its scale."""
    largest = (np.abs(S) / scale[:, None]).max(axis=0)
    return 1 / np.where(largest > 1e-200, largest, 1)


def either_side(f: Function, x: np.ndarray, apart: np.ndarray) -> list[np.ndarray]:
    """f at x, and at x plus and less each column."""
    centre = x[:, None]
    results = f(np.hstack([centre, centre + apart, centre - apart]))
    return np.split(results, [1, 1 + apart.shape[1]], 1)
