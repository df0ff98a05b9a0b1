"""The serial ensemble square-root filter. Its loop is `observe` in kernels/serial.py."""

from dataclasses import dataclass

from geoassim.covariance.localization import Taper
from geoassim.estimates.base import Key, Update
from geoassim.grids.layout import Layers
from geoassim.methods.base import EnsembleMethod
from geoassim.methods.solvers.serial import Serial
from geoassim.operators.innovations import Innovations


@dataclass(frozen=True)
class EnSRF(EnsembleMethod):
    """The serial ensemble square-root filter.

    The observations are taken one by one, in the table's order. With h the members' H(x) for one,
    s its variance, r = error² and w the localization weight, the gain is K = w cov(x, h) / (s + r).
    The mean gains K (value - mean h), and each anomaly loses K h' / (1 + √(r / (s + r))).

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

    References
    ----------
    Whitaker and Hamill (2002), Ensemble data assimilation without perturbed observations. Monthly
    Weather Review 130, 1913-1924.

    Examples
    --------
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> B = ga.Exponential(std=20, length="500 km")
    >>> prior = 60 + B.sample(grid, members=50, seed=0)
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=6)
    >>> result = ga.analyze(prior, obs, ga.EnSRF(ga.GaspariCohn("1000 km")))
    >>> round(result.mean.sel(lat=40, lon=-90).item())
    69
    """

    def _update(self, used: Innovations, taper: Taper, layers: Layers, key: Key) -> Update:
        return Serial(used, taper, layers)
