"""A horizontal grid: where its points are."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import roots_legendre

from geoassim.errors import InputError, either, option, positive_number
from geoassim.grids.axes import find_horizontal, find_time, loaded, no_position_error
from geoassim.grids.mesh import Mesh, mesh_of
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.limits import LIMITS, require, within_limit

LATITUDE_ATTRS = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
LONGITUDE_ATTRS = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}

# Degrees within which two coordinates are one: what float32 makes of a longitude near 360.
SAME_PLACE = 4e-5
POSITION_BYTES = 24
_STATION_DIMS = r".*(station|site|monitor|sensor).*|stn|obs|n?locations?"
_MESH_DIMS = r"n?_?(cells?|col|nodes?|faces?|edges|vertices|vertex)(_\d+)?|nod2|rgrid|values"
# Among scattered points the nearest neighbour is typically 0.71 times as far as the next.
_EVEN, _FEWEST_EVEN = 0.82, 40
_LONGEST_AXIS, _MOST_MEASURED = 100_000, 200_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Latitude and longitude in degrees, each with the shape of `dims`.

    A point's number is its index in the flattened arrays.
    """

    dims: tuple[Hashable, ...]
    lat: np.ndarray
    lon: np.ndarray

    @classmethod
    def of(cls, field: xr.DataArray) -> "Grid":
        """The grid of a field."""
        names = find_horizontal(field, "latitude"), find_horizontal(field, "longitude")
        if None in names:
            raise no_position_error(field)
        within_limit(
            np.prod(
                [field.sizes[d] for d in {d for n in names for d in field[n].dims}], dtype=float
            ),
            "grid points",
            "The state",
        )
        lat, lon = (_fixed_in_time(field, name) for name in names)
        sizes = {**lat.sizes, **lon.sizes}
        if 0 in sizes.values():
            raise InputError(
                "The grid has no points. A slice of a descending latitude must descend too."
            )
        if len(sizes) > 2:
            raise InputError(f"Latitude and longitude span {tuple(sizes)}; at most two can be.")
        north, east = _degrees(lat), _degrees(lon)
        if (np.abs(north) > 90 + SAME_PLACE).any() or (np.abs(east) > 1080).any():
            raise InputError(
                f"The grid is not in degrees: {names[0]} reaches {np.nanmax(np.abs(north)):g} and "
                f"{names[1]} {np.nanmax(np.abs(east)):g}. Are they swapped, or in metres?"
            )
        north = np.where(np.abs(north) > 90 - 1e-9, np.sign(north) * 90, north)
        return cls(
            tuple(sizes),
            xr.Variable(lat.dims, north).set_dims(sizes).values,
            xr.Variable(lon.dims, east).set_dims(sizes).values,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lat.shape

    def within(self, region: tuple[slice, ...]) -> "Grid":
        return Grid(self.dims, np.asarray(self.lat[region]), np.asarray(self.lon[region]))

    @cached_property
    def position(self) -> np.ndarray:
        """Unit vectors (point, 3)."""
        hint = either("Take a coarser grid.", "Take a larger --step, or a coarser --background.")
        # Making them takes as much again.
        require(2 * POSITION_BYTES * self.lat.size, f"A grid of {self.lat.size:,} points", hint)
        return unit_vectors(self.lat, self.lon).reshape(-1, 3)

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Latitudes, longitudes and the point numbers (lat, lon), if the grid is their product."""
        numbers = np.arange(self.lat.size).reshape(self.shape)
        views = [np.atleast_2d(array) for array in (self.lat, self.lon, numbers)]
        for lat, lon, points in (views, [view.T for view in views]):
            if (lat == lat[:, :1]).all() and (lon == lon[:1]).all():
                return lat[:, 0], lon[0], points
        return None

    @property
    def is_unstructured(self) -> bool:
        """Whether the points lie along one dimension, and not along a parallel or a meridian."""
        return sum(size > 1 for size in self.shape) == 1 and self.axes is None

    @property
    def mesh(self) -> Mesh:
        """Not kept with the grid, which travels to a cluster's workers."""
        return mesh_of(self.position)

    @cached_property
    def is_mesh(self) -> bool:
        """Whether unstructured points share out an area, as a list of stations does not."""
        name = str(self.dims[int(np.argmax(self.shape))]).lower() if self.dims else ""
        if not self.is_unstructured or re.fullmatch(_STATION_DIMS, name):
            return False
        first, second, _ = self.mesh.neighbour_distances.T
        if re.fullmatch(_MESH_DIMS, name):
            return len(first) > 0
        return len(first) >= _FEWEST_EVEN and bool(np.median(first / second) > _EVEN)

    @cached_property
    def spacing(self) -> float:
        """The typical distance in km between neighbours, along the coarser dimension."""
        if self.is_mesh:
            return float(np.median(self.mesh.neighbour_distances[:, 2]))
        position = self.position.reshape(*self.shape, 3)
        steps = [0.0]
        for axis in range(len(self.shape)):
            rows = np.moveaxis(position, axis, 0)
            if len(rows) > 1:
                rows = (
                    rows[:, :: len(self.position) // _MOST_MEASURED + 1] if rows.ndim > 2 else rows
                )
                steps.append(float(np.nanmedian(great_circle(rows[1:], rows[:-1]))))
        return max(steps)

    def areas(self, south: float = -90, north: float = 90) -> np.ndarray:
        """Each cell's area between two latitudes, up to a common factor."""
        inside = (self.lat >= south) & (self.lat <= north)
        if self.is_mesh and self.mesh.triangles is not None:
            return self.mesh.areas.reshape(self.shape) * inside
        if self.axes is None and len(self.shape) == 2 and min(self.shape) > 1:
            steps = np.gradient(self.position.reshape(*self.shape, 3), axis=(0, 1))
            return np.nan_to_num(np.linalg.norm(np.cross(steps[0], steps[1]), axis=-1)) * inside
        if self.axes is None or len(self.axes[0]) == 1:
            return inside.astype(float)
        lats, lons, points = self.axes
        edges = np.radians(np.clip(_latitude_edges(lats), max(south, -90), min(north, 90)))
        widths = np.abs(np.diff(_cell_edges(np.unwrap(lons, period=360))))
        # A meridian that is there twice, as 0 and 360, counts once.
        widths[-1] *= len(lons) == 1 or abs((lons[-1] - lons[0] + 180) % 360 - 180) > SAME_PLACE
        areas = np.empty(self.lat.size)
        areas[points] = np.abs(np.diff(np.sin(edges)))[:, None] * widths
        return areas.reshape(self.shape)


def _latitude_edges(lats: np.ndarray) -> np.ndarray:
    """Halfway between rows, or on a Gaussian grid such that areas are the quadrature's weights."""
    sines, weights = roots_legendre(len(lats))
    for sign in (1, -1):
        if np.allclose(sign * lats, np.degrees(np.arcsin(sines)), 0, 2e-3):
            return sign * np.degrees(np.arcsin(np.clip(np.cumsum([-1, *weights]), -1, 1)))
    return _cell_edges(lats)


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _fixed_in_time(field: xr.DataArray, name: Hashable) -> xr.Variable:
    coord = loaded(field[name])
    time = find_time(field)
    for dim in set(coord.dims) & set(field[time].dims if time is not None else ()):
        first = coord.isel({dim: 0})
        if not coord.broadcast_equals(first):
            raise InputError(f"The grid moves: {name} changes along {dim}. Select one time.")
        coord = first
    return coord


def _degrees(coord: xr.Variable) -> np.ndarray:
    if coord.dtype.kind not in "iuf":
        raise InputError(f"Latitude and longitude must be numbers, not {coord.dtype}.")
    # An axis stored as float32 36.1 means 36.1, and so matches its float64 twin.
    if coord.dtype == np.float32 and coord.ndim <= 1 and coord.size <= _LONGEST_AXIS:
        return coord.values.astype(str).astype(float)
    return coord.values.astype(float)


def make_grid(
    lat: tuple[float, float] | None = None,
    lon: tuple[float, float] | None = None,
    step: float = 1.0,
) -> xr.DataArray:
    """Zeros on a regular grid of latitudes and longitudes.

    Parameters
    ----------
    lat, lon : tuple of float, optional
        (south, north) and (west, east) in degrees, ends included. An end that is no whole number of
        steps away is passed, so that the grid covers it. `lon=(170, -170)` crosses the date line
        and is labelled 170 to 190. The defaults are global: -90 to 90, and 0 to 360 - step.
    step : float, default 1
        The spacing in degrees.

    Returns
    -------
    DataArray
        Zeros (lat, lon). Add a number to make a constant background.

    Examples
    --------
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(40, 48), lon=(170, -170), step=5)
    >>> grid["lat"].values.tolist(), grid["lon"].values.tolist()
    ([40.0, 45.0, 50.0], [170.0, 175.0, 180.0, 185.0, 190.0])
    """
    step = positive_number(step, "step")
    first, last = _bounds(lat, "lat", (-90, 90))
    west, east = _bounds(lon, "lon", (0, 360 - step))
    if max(abs(first), abs(last)) > 90:
        raise InputError(f"lat={lat} goes beyond 90 degrees. Are lat and lon swapped?")
    if east < west:
        east += 360
    if not 0 <= east - west <= 360:
        raise InputError(f"lon={lon} must span between 0 and 360 degrees, from west to east.")
    rows, columns = (
        int(np.ceil(span / step - 1e-9)) + 1 for span in (abs(last - first), east - west)
    )
    made = f"{option('step', step)} makes {rows:,} × {columns:,} points"
    if rows * columns > LIMITS["grid points"]:
        raise InputError(f"{made}. Take a larger step.")
    require(8 * rows * columns, f"{made}. One field of them", "Take a larger step.")
    lats = np.round(first + np.copysign(step, last - first) * np.arange(rows), 10).clip(-90, 90)
    lons = np.round(west + step * np.arange(columns), 10)
    return xr.DataArray(
        np.zeros((rows, columns)),
        dims=("lat", "lon"),
        coords={"lat": ("lat", lats, LATITUDE_ATTRS), "lon": ("lon", lons, LONGITUDE_ATTRS)},
    )


def _bounds(
    given: tuple[float, float] | None, name: str, default: tuple[float, float]
) -> tuple[float, float]:
    try:
        first, last = np.asarray_chkfinite(default if given is None else given, dtype=float)
        return float(first), float(last)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be two bounds in degrees, not {given!r}.") from None


def matching_labels(own: pd.Index, wanted: pd.Index, is_longitude: bool) -> np.ndarray:
    """Where each wanted label is among some, or -1. Float32 labels match their float64 twins."""
    if own.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":
        return own.get_indexer(wanted)
    apart = wanted.to_numpy(float)[:, None] - own.to_numpy()
    apart = np.abs((apart + 180) % 360 - 180 if is_longitude else apart)
    return np.where(apart.min(axis=1) <= SAME_PLACE, apart.argmin(axis=1), -1)
