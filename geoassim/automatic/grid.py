"""A grid for stations that come without one."""

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from geoassim.grids.axes import find_time
from geoassim.grids.grid import Grid, make_grid
from geoassim.grids.horizontal import horizontal_weights
from geoassim.grids.layout import Layout
from geoassim.grids.sphere import longitude_span, unit_vectors
from geoassim.observations.table import Table

_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0)
_MARGIN = 0.04
_FEWEST_DENSE, _POINTS_A_PLACE = 2000, 10
_FEWEST_POINTS, _MOST_POINTS = 1000, 2_000_000


def spanning(table: Table, usable: np.ndarray, gross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions that a grid must hold. A gross value far from the others does not count."""
    rows = usable & ~gross
    if gross.any() and rows.any():
        kept, wrong = (unit_vectors(table.lat[at], table.lon[at]) for at in (rows, gross))
        width = np.linalg.norm(np.ptp(kept, axis=0))
        rows[gross] = cKDTree(kept).query(wrong)[0] <= width
    return table.lat[rows], table.lon[rows]


def step_for(lat: np.ndarray, lon: np.ndarray, across: int) -> float:
    """A round spacing in degrees that crosses some positions and a margin in `across` steps."""
    west, east = longitude_span(lon)
    width = max(east - west, np.ptp(lat), 0.1)
    most = across * (1 + (width > 180))
    return next((s for s in _STEPS if width * (1 + 2 * _MARGIN) / s <= most), _STEPS[-1])


def following(step: float, lat: np.ndarray, lon: np.ndarray) -> float:
    """A finer step if the positions are denser, as far as they could fill such a grid."""
    if len(lat) < _FEWEST_DENSE:
        return step
    places = np.unique(unit_vectors(lat, lon), axis=0)
    some = places[:: len(places) // 2000 + 1]
    spacing = np.degrees(np.median(cKDTree(places).query(some, [4])[0]))
    west, east = longitude_span(lon)
    most = min(_POINTS_A_PLACE * len(places), _MOST_POINTS)
    allowed = [s for s in _STEPS if s < step and (east - west) * np.ptp(lat) / s**2 <= most]
    return min([step, *allowed], key=lambda s: abs(np.log(s / spacing)))


def grid_of_covariate(field: xr.DataArray, box: xr.DataArray) -> xr.DataArray | None:
    """The part of its grid that covers another, if that has enough points and not too many."""
    own = next(iter(Layout(field).fields.values()))
    grid, wanted = own.grid, Grid.of(box)
    found = horizontal_weights(wanted, *np.nan_to_num([grid.lat.ravel(), grid.lon.ravel()]))
    inside = xr.Variable(grid.dims, found.inside.reshape(grid.shape))
    if not _FEWEST_POINTS <= inside.sum() <= _MOST_POINTS or len(grid.dims) != 2:
        return None
    ends = {d: np.flatnonzero(inside.any(set(grid.dims) - {d})) for d in grid.dims}
    part = own.template.isel(dict.fromkeys(own.layer_sizes, 0), drop=True)
    part = part.isel({dim: slice(max(at[0] - 1, 0), at[-1] + 2) for dim, at in ends.items()})
    blank = (
        part.copy(data=np.zeros(part.shape))
        .rename(None)
        .drop_vars([find_time(part)], errors="ignore")
    )
    blank.attrs = {key: text for key, text in blank.attrs.items() if key == "grid_mapping"}
    blank.encoding = {key: text for key, text in blank.encoding.items() if key == "grid_mapping"}
    return blank


def grid_around(lat: np.ndarray, lon: np.ndarray, step: float | None, across: int) -> xr.DataArray:
    """A grid with round coordinates that holds the positions with a margin, in `across` steps."""
    west, east = longitude_span(lon)
    margin = _MARGIN * max(east - west, np.ptp(lat), 0.1)
    step = step_for(lat, lon, across) if step is None else step
    make_grid(lat=(0, 0), lon=(0, 0), step=step)  # refuses a wrong step
    low = step * np.floor((np.array([lat.min(), west]) - margin) / step)
    high = step * np.ceil((np.array([lat.max(), east]) + margin) / step)
    south, north = max(low[0], -90), min(high[0], 90)
    if high[1] - low[1] < 300:
        return make_grid(lat=(south, north), lon=(low[1], high[1]), step=step)
    # Stations all round the world enclose a pole.
    return make_grid(lat=(-90 if south < 0 else south, 90 if north > 0 else north), step=step)
