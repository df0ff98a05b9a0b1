"""The projection in which a model's grid is a rectangle."""

import warnings
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import pyproj
import xarray as xr

from geoassim.grids.grid import Grid
from geoassim.plot.region import projected

# Of the domain's size, the most by which a row or a column may stray from a straight line.
_STRAY = 0.01
# Metres around the domain in which a user can still zoom out.
_SURROUNDINGS = 2e6
_SAMPLED_ROWS = 40


class ModelProjection(ccrs.Projection):
    """Any projection that PROJ knows, within (left, right, bottom, top)."""

    def __init__(self, definition: str, bounds: Any = (-2e7, 2e7, -2e7, 2e7)) -> None:
        super().__init__(definition)
        self.bounds = tuple(bounds)
        self.threshold = (bounds[1] - bounds[0]) / 2000

    def __reduce__(self) -> tuple[Any, ...]:
        """Cartopy 0.24 would call the class with no arguments."""
        return type(self), (self.srs, self.bounds)


def own_projection(field: xr.DataArray, grid: Grid) -> ccrs.Projection | None:
    """That of the field's CF grid mapping, if the grid's rows and columns run along its axes.

    Maps place everything by latitude and longitude, so they are right in any other projection too.
    """
    if len(grid.shape) != 2 or min(grid.shape) < 2:
        return None
    some = np.ix_(*(np.linspace(0, size - 1, _SAMPLED_ROWS).astype(int) for size in grid.shape))
    for coord in field.coords.values():
        if coord.ndim or "grid_mapping_name" not in coord.attrs:
            continue
        if (projection := _of_mapping(coord.attrs)) is None:
            continue
        xy = projected(projection, grid.lat[some], grid.lon[some])
        if isinstance(projection, ccrs.RotatedPole) and np.ma.masked_invalid(xy[0]).ptp() > 180:
            # Some domains, such as CORDEX's Australasia, lie across the rotated date line.
            projection = _rotated_pole(coord.attrs, 180)
            xy = projected(projection, grid.lat[some], grid.lon[some])
        if not _is_rectangle(xy):
            continue
        if isinstance(projection, ModelProjection):
            low, high = np.nanmin(xy, axis=(1, 2)), np.nanmax(xy, axis=(1, 2))
            margin = _SURROUNDINGS / projection.axis_info[0].unit_conversion_factor
            return ModelProjection(projection.srs, np.ravel([low - margin, high + margin], "F"))
        return projection
    return None


def _of_mapping(attrs: dict[Any, Any]) -> ccrs.Projection | None:
    try:
        if attrs["grid_mapping_name"] == "rotated_latitude_longitude":
            return _rotated_pole(attrs, 0)
        # Left to look Greenwich up by its name, PROJ takes a third of a second.
        crs = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0, **attrs})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You will likely lose")
            return ModelProjection(crs.to_proj4()) if crs.is_projected else None
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError):
        return None


def _rotated_pole(attrs: dict[Any, Any], turn: float) -> ccrs.RotatedPole:
    return ccrs.RotatedPole(
        float(attrs["grid_north_pole_longitude"]),
        float(attrs["grid_north_pole_latitude"]),
        float(attrs.get("north_pole_grid_longitude", 0)) + turn,
    )


def _is_rectangle(xy: np.ndarray) -> bool:
    """Whether x changes along one dimension only, and y along the other."""
    if np.isnan(xy).mean() > 0.5:
        return False
    known = np.ma.masked_invalid(xy)
    stray = np.array([[one.ptp(axis=axis).max() for axis in (0, 1)] for one in known])
    least = min(stray.diagonal().max(), stray[::-1].diagonal().max())
    return bool(least <= _STRAY * stray.max())
