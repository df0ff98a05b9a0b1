"""The local ensemble transform Kalman filter."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from geoassim.covariance.localization import Heights, Taper
from geoassim.errors import InputError, option, positive_number
from geoassim.estimates.base import Key, Pair, Update
from geoassim.estimates.ensemble import Ensemble
from geoassim.grids.layout import Layers
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import LocalMethod
from geoassim.methods.solvers.interpolated import Interpolated
from geoassim.methods.solvers.local import LocalDomains
from geoassim.operators.innovations import Innovations
from geoassim.squareroot import Transform

_MOST_TOLERANCE = 0.5


@dataclass(frozen=True)
class LETKF(LocalMethod):
    """The local ensemble transform Kalman filter.

    For a column with the anomalies X (value, N), let Y (obs, N) be those of H(x), d the
    innovations, and W the localization weights over error². With A = I + Yᵀ W Y / (N - 1), the
    gain is K = X A⁻¹ Yᵀ W / (N - 1). The mean gains K d, and X becomes X A^(-1/2). So every field
    and level is updated, observed or not.

    Parameters
    ----------
    taper : GaspariCohn, dict, "auto" or None
        The localization: a `GaspariCohn`, a dict with one for each observed quantity, or "auto" to
        take the cutoff from the ensemble. With none, every observation updates every point.
    inflation : float, RTPS, RTPP, AdaptiveInflation or None
        A number is a factor on the background's covariance.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        No member passes them.
    max_observations : int, optional
        A column uses only so many, those with the largest localization weights, and any that tie.
    tolerance : float, optional
        Solve the transform only at anchor points, and interpolate it horizontally and vertically.
        The anchors are set as close as it takes to keep the mean within so many analysis spreads
        (rms) of the exact one; 0.05 is usual. That saves time where the cutoff spans over ten grid
        steps. The distance that a sample of exact columns shows is in the result's
        `observations["interpolation_error"]`. By default every column is solved exactly.

    References
    ----------
    Hunt, Kostelich and Szunyogh (2007), Efficient data assimilation for spatiotemporal chaos: a
    local ensemble transform Kalman filter. Physica D 230, 112-126.

    Yang, Kalnay, Hunt and Bowler (2009), Weight interpolation for efficient data assimilation with
    the local ensemble transform Kalman filter. Q. J. R. Meteorol. Soc. 135, 251-262.

    Examples
    --------
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> B = ga.Exponential(std=20, length="500 km")
    >>> prior = 60 + B.sample(grid, members=50, seed=0)
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=6)
    >>> result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn("1000 km")))
    >>> round(result.mean.sel(lat=40, lon=-90).item())
    69
    """

    _: KW_ONLY
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is None:
            return
        if positive_number(self.tolerance, option("tolerance").rstrip("=")) > _MOST_TOLERANCE:
            raise InputError(
                f"{option('tolerance', self.tolerance)} is a share of the analysis spread, and can "
                f"be at most {_MOST_TOLERANCE}. 0.05 is usual."
            )
        if type(self).update is not LETKF.update:
            raise InputError(
                f"tolerance interpolates the LETKF's own transform, and {type(self).__name__} has "
                "another update. Leave it out."
            )

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> Ensemble:
        plain = super()._start(vectors, limits)
        if self.tolerance is None:
            return plain
        solve = partial(self._interpolated, [stack.grid.spacing for stack in vectors.layout.stacks])
        reports = (*plain.reports, "interpolation_error")
        return replace(plain, solve=solve, tolerance=self.tolerance, reports=reports)

    def _with_exact_gain(self) -> Self:
        return replace(super()._with_exact_gain(), tolerance=None)

    def update(self, X: np.ndarray, Y: np.ndarray, d: np.ndarray) -> Pair:
        """Analyse one local domain. Y and d come scaled, so that A = I + Yᵀ Y.

        Parameters
        ----------
        X : ndarray (value, member)
            The background's anomalies, in the state's units.
        Y : ndarray (obs, member)
            The anomalies of H(x), times √(W / (N - 1)).
        d : ndarray (obs,)
            The innovations, scaled alike.

        Returns
        -------
        increment : ndarray (value,)
            K d.
        anomalies : ndarray (value, member)
            Those of the analysis.
        """
        U, s, Vt = np.linalg.svd(Y, full_matrices=False)  # A = I + V s² Vᵀ
        K = X @ (Vt.T * (s / (1 + s**2))) @ U.T  # the gain, X A⁻¹ Yᵀ
        return K @ d, X + X @ (Vt.T * (1 / np.sqrt(1 + s**2) - 1)) @ Vt  # X A^(-1/2)

    def _update(self, used: Innovations, taper: Taper, layers: Layers, key: Key) -> Update:
        if type(self).update is not LETKF.update:
            return super()._update(used, taper, layers, key)
        # The same equations, solved for many columns at once.
        return LocalDomains(used, taper, layers, self.max_observations, Transform, compiled=True)

    def _interpolated(
        self, spacings: list[float], used: Innovations, taper: Taper, layers: Layers, key: Key
    ) -> Update:
        exact: Any = self._update(used, taper, layers, key)
        if exact.is_global or self.tolerance is None:
            return exact
        heights = exact.heights or Heights.of(taper, used.quantity, used.level, layers)
        return Interpolated(exact, heights, self.tolerance, spacings)
