"""Whether a fit makes claims, far from the stations, that their values do not support."""

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from geoassim.covariance.models import Covariance
from geoassim.grids.grid import Grid
from geoassim.grids.sphere import unit_vectors
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, own_flags

# A void is this many usual spacings from any station.
_VOID = 2
# In shares of the values' range: an overshoot, the standard error that makes it a guess, and the
# margin that the map is then allowed.
_OVERSHOOT, _UNSURE, _MARGIN = 0.1, 0.15, 0.02
_MOST_ROWS, _MOST_POINTS = 1000, 2000


def bounds_in_voids(
    covariance: Covariance, obs: xr.Dataset, grid: xr.DataArray
) -> tuple[float, float] | None:
    """Bounds near the values' range, if ordinary kriging would leave it far behind in a void.

    A smooth or long covariance carries a slope on, and on a sphere mirrors it at the antipode.
    """
    table = Table.of(obs)
    rows = np.flatnonzero(own_flags(table) == Flag.USED)
    if len(rows) < 2:
        return None
    low, high = table.value[rows].min(), table.value[rows].max()
    if low == high:
        return None
    random = np.random.default_rng(0)
    rows = random.permutation(rows)[:_MOST_ROWS]
    stations = unit_vectors(table.lat[rows], table.lon[rows])
    points = random.permutation(Grid.of(grid).position)[:_MOST_POINTS]
    tree = cKDTree(np.unique(stations, axis=0))
    voids = points[tree.query(points)[0] > _VOID * np.median(tree.query(tree.data, [2])[0])]
    nugget = np.maximum((table.error[rows] / covariance.std) ** 2, 1e-10)
    matrix = covariance._between(stations, stations) + np.diag(nugget)
    of_values, of_ones = np.linalg.solve(matrix, np.c_[table.value[rows], np.ones(len(rows))]).T
    mean, cross = of_values.sum() / of_ones.sum(), covariance._between(voids, stations).T
    found = mean + (of_values - mean * of_ones) @ cross
    cross = cross[:, np.maximum(found - high, low - found) > _OVERSHOOT * (high - low)]
    explained = (cross * np.linalg.solve(matrix, cross)).sum(axis=0)
    variance = covariance.std**2 * (1 - explained + (1 - of_ones @ cross) ** 2 / of_ones.sum())
    if not (variance > (_UNSURE * (high - low)) ** 2).any():
        return None
    margin, digits = _MARGIN * (high - low), 2 - int(np.floor(np.log10(high - low)))
    least = max(low - margin, 0) if low >= 0 else low - margin  # amounts stay positive
    return round(float(least), digits), round(float(high + margin), digits)
