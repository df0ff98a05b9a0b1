"""A grid for stations that come without one."""

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from geoassim.grids.grid import make_grid
from geoassim.grids.sphere import longitude_span, unit_vectors
from geoassim.observations.table import Table

_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0)


def spanning(table: Table, usable: np.ndarray, gross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions that a grid must hold. A gross value far from the others does not count."""
    rows = usable & ~gross
    if gross.any() and rows.any():
        kept, wrong = (unit_vectors(table.lat[at], table.lon[at]) for at in (rows, gross))
        width = np.linalg.norm(np.ptp(kept, axis=0))
        rows[gross] = cKDTree(kept).query(wrong)[0] <= width
    return table.lat[rows], table.lon[rows]


def grid_around(lat: np.ndarray, lon: np.ndarray, step: float | None, across: int) -> xr.DataArray:
    """A grid with round coordinates that holds the positions with a margin, in `across` steps."""
    west, east = longitude_span(lon)
    width = max(east - west, np.ptp(lat), 0.1)
    margin = 0.04 * width
    if step is None:
        step = next(
            (s for s in _STEPS if (width + 2 * margin) / s <= across * (1 + (width > 180))),
            _STEPS[-1],
        )
    make_grid(lat=(0, 0), lon=(0, 0), step=step)  # refuses a wrong step
    low = step * np.floor((np.array([lat.min(), west]) - margin) / step)
    high = step * np.ceil((np.array([lat.max(), east]) + margin) / step)
    south, north = max(low[0], -90), min(high[0], 90)
    if high[1] - low[1] < 300:
        return make_grid(lat=(south, north), lon=(low[1], high[1]), step=step)
    # Stations all round the world enclose a pole.
    return make_grid(lat=(-90 if south < 0 else south, 90 if north > 0 else north), step=step)
