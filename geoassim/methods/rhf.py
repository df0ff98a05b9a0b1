"""The rank histogram filter. The posterior's quantiles are in kernels/rank_histogram.py."""

from dataclasses import dataclass

from geoassim.covariance.localization import Taper
from geoassim.estimates.base import Key, Update
from geoassim.grids.layout import Layers
from geoassim.methods.base import EnsembleMethod
from geoassim.methods.solvers.serial import Serial
from geoassim.operators.innovations import Innovations


@dataclass(frozen=True)
class RHF(EnsembleMethod):
    """The rank histogram filter, for skewed or two-peaked ensembles of some 30 members or more.

    Like `EnSRF` it takes the observations one by one, but the members' h = H(x) is not taken to be
    Gaussian. The prior has the mass 1 / (N + 1) between neighbouring members, and in each normal
    tail. The members keep their order, and move by Δh to the posterior's quantiles. The state
    follows by regression, Δx = w cov(x, h) / var(h) Δh, where w is the localization weight.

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
    Anderson (2010), A non-Gaussian ensemble filter update for data assimilation. Monthly Weather
    Review 138, 4186-4198.

    Examples
    --------
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> B = ga.Exponential(std=20, length="500 km")
    >>> prior = 60 + B.sample(grid, members=50, seed=0)
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=6)
    >>> result = ga.analyze(prior, obs, ga.RHF(ga.GaspariCohn("1000 km")))
    >>> round(result.mean.sel(lat=40, lon=-90).item())
    69
    """

    _is_linear = False

    def _update(self, used: Innovations, taper: Taper, layers: Layers, key: Key) -> Update:
        return Serial(used, taper, layers, by_rank=True)
