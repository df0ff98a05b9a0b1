"""Turn what models write in ways of their own into ordinary coordinates.

The files' dimensions and variables keep their names. Each step leaves alone what it has done once.
"""

from typing import Any

import xarray as xr

from geoassim.grids.axes import has_positions, with_position_coords
from geoassim.grids.conventions import cf, dates, ioapi, meshes, wrf


def with_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Times and levels."""
    for step in (with_position_coords, dates.with_dates, ioapi.with_labels, meshes.with_levels):
        dataset = step(dataset)
    return dataset


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Latitude and longitude in degrees, and the projection with its x and y."""
    for model in (meshes, cf, ioapi, wrf):
        dataset = model.with_positions(dataset)
    return dataset


def as_understood(state: Any) -> Any:
    """A state that may have come from plain xarray. One with positions is only made safe."""
    if isinstance(state, xr.DataArray):
        if has_positions(state):
            return meshes.with_level_numbers(state)
        own = with_positions(with_labels(state.coords.to_dataset().assign(_field=state.variable)))
        return own["_field"].rename(state.name) if "_field" in own else state
    located = with_position_coords(state)
    if has_positions(located) and not ioapi.has_unmarked_winds(state):
        mended = wrf.with_staggered_positions(located)
        return meshes.with_level_numbers(state if mended is located else mended)
    return with_positions(with_labels(state))
