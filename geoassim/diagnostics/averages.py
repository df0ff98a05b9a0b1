"""Means over the sphere."""

from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.grid import Grid
from geoassim.grids.layout import State, gridded_fields
from geoassim.grids.vectors import Vectors


def area_mean(state: State, lat: tuple[float, float] = (-90, 90)) -> Any:
    """The area-weighted mean of each field between two latitudes, leaving out masked points.

    `area_mean(result.variance) ** 0.5` is the typical error of a point. The error of the region's
    mean is smaller, since errors partly cancel: `area_mean(result.ensemble).std("member", ddof=1)`.

    Parameters
    ----------
    state : DataArray or Dataset
        A field, or several, on a grid or a mesh. A mesh's points count by their Voronoi cells, and
        the stations of a list count equally.
    lat : tuple of float, default (-90, 90)
        The two latitudes, in degrees north.

    Returns
    -------
    DataArray or Dataset
        The means in the fields' units, along any other dimensions such as time or member.

    Examples
    --------
    Half of the Earth lies within 30° of the equator.

    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(-89.5, 89.5))
    >>> round(float(ga.area_mean(grid + (abs(grid["lat"]) < 30))), 3)
    0.5
    """
    fields = gridded_fields(state)
    if isinstance(state, xr.Dataset):
        return xr.Dataset({field.name: area_mean(field, lat) for field in fields.values()})
    grid = Grid.of(state)
    weights = xr.DataArray(grid.areas(*sorted(lat)), dims=grid.dims)
    if not weights.any():
        raise InputError(f"The grid has no point between the latitudes {lat[0]:g} and {lat[1]:g}.")
    return state.weighted(weights).mean(grid.dims, keep_attrs=True)


def area_weights(vectors: Vectors, valid: np.ndarray, variable: str | None) -> np.ndarray:
    """Each value's weight in the area mean of one field, or of all."""
    layout = vectors.layout
    fields = [field for field in layout.gridded.values() if variable in (None, field.name)]
    if len({field.units for field in fields}) != 1:
        raise InputError(f"Choose the variable that counts, among {listing(layout.gridded)}.")
    areas = vectors.spread(
        [
            np.tile(s.grid.areas().ravel(), (s.layers.stop - s.layers.start, 1))
            for s in layout.stacks
        ]
    )
    counts = np.isin(layout.layers.field, [field.name for field in fields])[vectors.layer]
    weights = areas * counts * valid
    return weights / weights.sum()
