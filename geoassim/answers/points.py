"""The places at which an analysis is asked for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.blocks import Array
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS, Grid
from geoassim.grids.horizontal import Weights, horizontal_weights
from geoassim.operators.interpolation import NEGLIGIBLE_SHARE

POINT = "point"


class Points:
    """Flat positions, which `labelled` gives the shape and the labels that they came with."""

    def __init__(self, lat: Any, lon: Any, columns: Mapping[str, Any]) -> None:
        given = {"lat": lat, "lon": lon, **columns}
        dims = next(
            (v.dims for v in given.values() if isinstance(v, xr.DataArray) and v.dims), None
        )
        try:
            arrays = [
                value.astype(float)
                if isinstance(value, xr.DataArray)
                else xr.DataArray(a := np.asarray(value, float), dims=(dims or (POINT,))[: a.ndim])
                for value in given.values()
            ]
            self.given = dict(zip(given, xr.broadcast(*arrays), strict=True))
        except (TypeError, ValueError):
            raise InputError(
                "lat, lon and any covariates must be numbers, or lists of numbers of one length."
            ) from None
        self.lat, self.lon = (self.given[name].values.ravel() for name in ("lat", "lon"))
        if (np.abs(self.lat) > 90).any() or (np.abs(self.lon) > 720).any():
            raise InputError("A position is not in degrees. Are lat and lon swapped, or in metres?")
        self._weights: dict[tuple[Any, ...], Weights] = {}

    def __len__(self) -> int:
        return len(self.lat)

    def column(self, name: str, rows: np.ndarray) -> xr.DataArray | None:
        if (own := self.given.get(name)) is None:
            return None
        return xr.DataArray(own.values.ravel()[rows], attrs=own.attrs)

    def weights(self, grid: Grid) -> Weights:
        key = grid.dims, grid.shape, grid.lat.flat[0], grid.lon.flat[0]
        if key not in self._weights:
            is_known = np.isfinite(self.lat + self.lon)
            found = horizontal_weights(grid, *np.where(is_known, [self.lat, self.lon], 0))
            self._weights[key] = found._replace(inside=found.inside & is_known)
        return self._weights[key]

    def of_layers(self, columns: Array, grid: Grid) -> np.ndarray:
        """Values (layer, point) from (layer, *grid)."""
        field = xr.DataArray(columns, dims=("layer", *grid.dims))
        return self.interpolated(field, grid).transpose("layer", POINT).values.astype(float)

    def interpolated(self, field: xr.DataArray, grid: Grid) -> xr.DataArray:
        """Along POINT, and NaN outside the grid and on its mask."""
        index, weight, inside = self.weights(grid)
        where = np.unravel_index(index, grid.shape)
        nodes = without_grid(field, grid).isel(
            {
                dim: xr.Variable((POINT, "node"), at)
                for dim, at in zip(grid.dims, where, strict=True)
            }
        )
        known = xr.DataArray(weight * inside[:, None], dims=(POINT, "node")) * nodes.notnull()
        total = known.sum("node")
        return (nodes.fillna(0) * known).sum("node") / total.where(total > 1 - NEGLIGIBLE_SHARE)

    def labelled(self, values: xr.DataArray) -> xr.DataArray:
        like, values = self.given["lat"], values.transpose(..., POINT)
        data = values.data.reshape((*values.shape[:-1], *like.shape))
        found = xr.DataArray(data, values.coords, (*values.dims[:-1], *like.dims))
        for name, attrs in (("lat", LATITUDE_ATTRS), ("lon", LONGITUDE_ATTRS)):
            if name not in like.dims:
                found.coords[name] = like.dims, self.given[name].values, attrs
        return found.assign_coords({n: c for n, c in like.coords.items() if n not in found.coords})


def without_grid(field: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Without the coordinates that lie along the grid, or that describe its projection."""
    names = [
        name
        for name, coord in field.coords.items()
        if set(coord.dims) & set(grid.dims) or "grid_mapping_name" in coord.attrs
    ]
    return field.drop_vars(names)
