"""Winds and tracers whose transport is known."""

import numpy as np
import xarray as xr

from geoassim.grids.harmonics import RADIUS
from geoassim.grids.sphere import unit_vectors

DAY = 86400


def solid_body(grid, tilt=90, days=12):
    """Case 1 of Williamson et al. (1992): one turn about a tilted axis."""
    lat, lon = (np.radians(xr.broadcast(grid[name], grid)[0]) for name in ("lat", "lon"))
    speed, tilt = 2 * np.pi * RADIUS / (days * DAY), np.radians(tilt)
    u = speed * (np.cos(lat) * np.cos(tilt) + np.sin(lat) * np.cos(lon) * np.sin(tilt))
    v = -speed * np.sin(lon) * np.sin(tilt)
    return xr.Dataset({"u": grid.copy(data=u.transpose(*grid.dims))}).assign(
        v=grid.copy(data=v.transpose(*grid.dims))
    )


def bell(grid, lat=0, lon=270, radius=1 / 3):
    """A cosine bell of height 1, with its radius in radians."""
    here = (xr.broadcast(grid[name], grid)[0].transpose(*grid.dims) for name in ("lat", "lon"))
    angle = np.arccos((unit_vectors(*here) @ unit_vectors(lat, lon)).clip(-1, 1))
    return grid.copy(data=(1 + np.cos(np.pi * np.minimum(angle / radius, 1))) / 2)
