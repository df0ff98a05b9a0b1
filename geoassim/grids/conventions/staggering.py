"""Positions half a cell away from those of a grid."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from geoassim.grids.axes import loaded
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS
from geoassim.grids.sphere import unit_vectors


def edges_of(
    lat: xr.Variable, lon: xr.Variable, dim: Hashable, new: Hashable
) -> tuple[xr.Variable, xr.Variable]:
    """The n + 1 edges, along `new`, of n cells along `dim`. As vectors they may cross a pole."""
    lat, lon = loaded(lat).astype(float), loaded(lon).astype(float).transpose(*lat.dims)
    cells = np.moveaxis(unit_vectors(lat.values, lon.values), lat.dims.index(dim), 0)
    cells = np.concatenate([2 * cells[:1] - cells[1:2], cells, 2 * cells[-1:] - cells[-2:-1]])
    x, y, z = np.moveaxis(np.moveaxis(cells[1:] + cells[:-1], 0, lat.dims.index(dim)), -1, 0)
    north, east = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    # On a grid of meridians and parallels an edge stays exactly on its line.
    if (lat == lat.isel({dim: 0})).all():
        north = np.broadcast_to(lat.isel({dim: [0]}).values, north.shape)
    if (lon == lon.isel({dim: 0})).all():
        east = np.broadcast_to(lon.isel({dim: [0]}).values, east.shape)
    east = east % 360 if (lon > 180).any() else east
    dims = [new if one == dim else one for one in lat.dims]
    return xr.Variable(dims, north, LATITUDE_ATTRS), xr.Variable(dims, east, LONGITUDE_ATTRS)
