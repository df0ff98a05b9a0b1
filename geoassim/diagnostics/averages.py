"""Means over the sphere."""

from typing import Any

import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.grid import Grid
from geoassim.grids.layout import State, gridded_fields


def area_mean(state: State, lat: tuple[float, float] = (-90, 90)) -> Any:
    """The area-weighted mean of each field between two latitudes, leaving out masked points.

    The mean error of a region is `area_mean(result.variance) ** 0.5`, not the mean of the spreads.
    """
    fields = gridded_fields(state)
    if isinstance(state, xr.Dataset):
        return xr.Dataset({field.name: area_mean(field, lat) for field in fields.values()})
    grid = Grid.of(state)
    weights = xr.DataArray(grid.areas(*sorted(lat)), dims=grid.dims)
    if not weights.any():
        raise InputError(f"The grid has no point between the latitudes {lat[0]:g} and {lat[1]:g}.")
    return state.weighted(weights).mean(grid.dims, keep_attrs=True)
