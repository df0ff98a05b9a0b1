"""An estimate with its error, for places or regions."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.layout import gridded_fields
from geoassim.transforms import transform_of


@dataclass(frozen=True, eq=False)
class Answer:
    """What `Analysis.at` and `Analysis.average` return.

    Attributes
    ----------
    mean : DataArray or Dataset
        The estimates, in the analysis's units, along the points or regions and any times or levels.
    variance : DataArray or Dataset
        Their error variances.
    attrs : dict
        The analysis's method and settings.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
    >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
    >>> answer = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km"))).at(lat=41, lon=1)
    >>> round(answer.mean.item(), 6), round(answer.variance.item(), 6)
    (5.0, 2.0)
    """

    mean: Any
    variance: Any
    attrs: dict[str, Any] = field(default_factory=dict, repr=False)

    def interval(self, probability: float = 0.9) -> tuple[Any, Any]:
        """The ends of the central interval that holds the truth with some probability.

        Parameters
        ----------
        probability : float, default 0.9
            Between 0 and 1.

        Returns
        -------
        low, high : DataArray or Dataset
            Like `mean`. After a transform they are not equally far from it.

        Examples
        --------
        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
        >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
        >>> answer = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km"))).at(lat=41, lon=1)
        >>> [round(end.item(), 2) for end in answer.interval(0.9)]
        [2.67, 7.33]
        """
        names = list(self.mean.data_vars) if isinstance(self.mean, xr.Dataset) else []
        return interval_of(self.mean, self.variance, names, self.attrs, probability)


def limits_of(attrs: dict[str, Any], name: object) -> tuple[float, float]:
    """A field's bounds, from the text in which an analysis records them."""
    try:
        bounds = ast.literal_eval(
            re.sub(r"np\.float\d+|-?\binf\b", lambda m: "None" * ("inf" in m[0]), attrs["bounds"])
        )
    except (KeyError, ValueError, SyntaxError):
        bounds = None
    low, high = (bounds.get(name) if isinstance(bounds, dict) else bounds) or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def interval_of(
    mean: Any, variance: Any, names: list[Any] | None, attrs: dict[str, Any], probability: float
) -> tuple[Any, Any]:
    """`names` are a Dataset's estimates, by default its fields."""
    if not 0 < probability < 1:
        raise InputError(f"probability must be between 0 and 1, such as 0.9, not {probability}.")
    quantile = transform_of(attrs.get("transform")).quantile

    def end(mean: Any, variance: Any, level: float) -> Any:
        if isinstance(mean, xr.Dataset):
            own = names or [one.name for one in gridded_fields(mean).values()]
            return mean.assign({name: end(mean[name], variance[name], level) for name in own})
        options: Any = {"dask": "parallelized", "output_dtypes": [float], "keep_attrs": False}
        found = xr.apply_ufunc(quantile, mean.variable, variance.variable, level, **options)
        return mean.copy(data=found.clip(*limits_of(attrs, mean.name)).data)

    return end(mean, variance, (1 - probability) / 2), end(mean, variance, (1 + probability) / 2)
