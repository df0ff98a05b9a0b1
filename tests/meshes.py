"""Points along one dimension, and projected grids."""

import numpy as np
import pyproj
import xarray as xr

LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [33.0, 45.0],
    "longitude_of_central_meridian": -97.0,
    "latitude_of_projection_origin": 40.0,
    "longitude_of_prime_meridian": 0.0,
    "earth_radius": 6_370_000.0,
}


def points(lat, lon, dim="cell"):
    """Zeros at some places."""
    coords = {"lat": (dim, np.ravel(lat)), "lon": (dim, np.ravel(lon))}
    return xr.DataArray(np.zeros(np.size(lat)), coords, dim, name="t")


def spiral(count, stretch=1.0, dim="cell"):
    """Fibonacci's even points, shuffled. Schmidt's stretch refines them towards the North Pole."""
    number = np.random.default_rng(0).permutation(count) + 0.5
    colatitude = 2 * np.arctan(np.tan(np.arccos(1 - 2 * number / count) / 2) / stretch)
    return points(90 - np.degrees(colatitude), (number * 137.50776405 + 180) % 360 - 180, dim)


def projected(mapping, x, y):
    """A field that is x + y / 1000, with its grid mapping."""
    crs = pyproj.CRS.from_cf(mapping)
    x, y = np.meshgrid(x, y)
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon), "crs": ((), 0, mapping)}
    return xr.DataArray(x + y / 1000, coords, ("y", "x"), name="t")
