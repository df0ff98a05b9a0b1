"""The stochastic ensemble Kalman filter. Its loop is `observe` in kernels/serial.py."""

from dataclasses import dataclass

import numpy as np

from geoassim.covariance.localization import Taper
from geoassim.errors import whole_number
from geoassim.estimates.base import Key, Update
from geoassim.grids.layout import Layers
from geoassim.methods.base import EnsembleMethod
from geoassim.methods.solvers.serial import Serial
from geoassim.operators.innovations import Innovations


@dataclass(frozen=True)
class EnKF(EnsembleMethod):
    """The serial ensemble Kalman filter with perturbed observations.

    With h the members' H(x) for one observation, s its variance, r = error² and w the localization
    weight, the gain is K = w cov(x, h) / (s + r). Each member gains K (value + e - h), where e is
    its own draw of the observation error. The draws have zero mean.

    Parameters
    ----------
    taper : GaspariCohn, dict, "auto" or None
        The localization: a `GaspariCohn`, a dict with one for each observed quantity, or "auto" to
        take the cutoff from the ensemble. With none, every observation updates every point.
    inflation : float, RTPS, RTPP, AdaptiveInflation or None
        A number is a factor on the background's covariance.
    seed : int, optional
        For the draws. Without one, `analyze` draws afresh, and `cycle` uses its own seed.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        No member passes them.

    References
    ----------
    Burgers, van Leeuwen and Evensen (1998), Analysis scheme in the ensemble Kalman filter. Monthly
    Weather Review 126, 1719-1724.

    Examples
    --------
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> B = ga.Exponential(std=20, length="500 km")
    >>> prior = 60 + B.sample(grid, members=50, seed=0)
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=6)
    >>> result = ga.analyze(prior, obs, ga.EnKF(ga.GaspariCohn("1000 km"), seed=0))
    >>> round(result.mean.sel(lat=40, lon=-90).item())
    69
    """

    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed is not None:
            whole_number(self.seed, "seed", 0)

    def _update(self, used: Innovations, taper: Taper, layers: Layers, key: Key) -> Update:
        random = np.random.default_rng(key if self.seed is None else [self.seed, *key[1:]])
        # Drawn for all observations, so that rejecting one leaves the others' draws as they are.
        e = random.normal(size=(used.rows.max(initial=-1) + 1, used.Hx.shape[1]))[used.rows]
        return Serial(used, taper, layers, e - e.mean(axis=1, keepdims=True))
