"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass

import numpy as np

from geoassim.covariance.localization import Taper
from geoassim.estimates.base import Key, Pair, Update
from geoassim.grids.layout import Layers
from geoassim.methods.base import LocalMethod
from geoassim.methods.solvers.local import LocalDomains
from geoassim.operators.innovations import Innovations
from geoassim.squareroot import Transform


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

    References
    ----------
    Hunt, Kostelich and Szunyogh (2007), Efficient data assimilation for spatiotemporal chaos: a
    local ensemble transform Kalman filter. Physica D 230, 112-126.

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
