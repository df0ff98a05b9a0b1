"""A wind from any grid, as vectors in space at the points of a tracer's grid."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from geoassim.errors import InputError, listing
from geoassim.grids.axes import text_attribute
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import horizontal_weights
from geoassim.grids.sphere import east_and_north, longitude_span
from geoassim.grids.winds import wind_pairs, x_axis_of
from geoassim.units import conversion

_FASTEST = 300  # m/s


def no_wind_error(fields: Mapping[str, xr.DataArray], owner: str) -> InputError:
    return InputError(
        f"{owner} needs two components on the same levels and times, and has "
        f"{listing(fields, 30)}. If two of those are the eastward and the northward wind, select "
        "what they share, and rename them to u and v."
    )


def the_wind(fields: Mapping[str, xr.DataArray], owner: str) -> tuple[str, str]:
    """The names of the two components."""
    if len(pairs := wind_pairs(fields)) > 1:
        raise InputError(
            f"{owner} has several winds ({listing(map(' and '.join, pairs))}). Keep one."
        )
    if not pairs:
        raise no_wind_error(fields, owner)
    return pairs[0]


class Component:
    """One component's part of the vectors. It may be staggered, or along a turned grid's axes."""

    def __init__(self, field: xr.DataArray, is_first: bool, target: Grid) -> None:
        self.name, grid = str(field.name), Grid.of(field)
        self.dims = grid.dims
        east, north = east_and_north(grid.lat.ravel(), grid.lon.ravel())
        if (x_axis := x_axis_of(self.name, field, grid)) is not None:
            east, north = x_axis, np.cross(grid.position, x_axis)
        scale = conversion(text_attribute(field, "units"), "m s-1", self.name).scale
        across = horizontal_weights(grid, target.lat.ravel(), target.lon.ravel())
        if not across.inside.all():
            raise InputError(
                f"The wind ({_extent(grid)}) does not cover the tracer's grid ({_extent(target)}). "
                "Give a wider wind, or a smaller grid."
            )
        direction = scale * (east if is_first else north)[across.index]
        weights = (across.weight[..., None] * direction).swapaxes(1, 2).reshape(-1, 4)
        rows, node = np.nonzero(weights)
        entries = weights[rows, node], (rows, across.index[rows // 3, node])
        self.matrix = csr_array(entries, shape=(len(weights), grid.lat.size))

    def __call__(self, variable: xr.Variable, batch: Mapping[Hashable, int]) -> np.ndarray:
        """Vectors (batch, point, 3) in m/s, from values with no dimension but those of `batch`."""
        sizes: dict[Any, int] = {dim: variable.sizes[dim] for dim in self.dims} | dict(batch)
        values = variable.set_dims(sizes).values.reshape(self.matrix.shape[1], -1)
        vectors = self.matrix @ values.astype(float)
        if not (np.abs(vectors) < _FASTEST).all():
            raise InputError(
                f"The wind's {self.name} is missing, or over {_FASTEST} m/s, on the tracer's grid. "
                "Fill its gaps, such as those below the ground, and check its units."
            )
        return vectors.T.reshape(values.shape[1], -1, 3)


def _extent(grid: Grid) -> str:
    west, east = longitude_span(grid.lon.ravel())
    south, north = grid.lat.min(), grid.lat.max()
    return f"latitudes {south:.4g} to {north:.4g}, longitudes {west:.4g} to {east:.4g}"
