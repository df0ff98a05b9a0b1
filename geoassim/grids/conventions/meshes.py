"""ICON, MPAS and UGRID: positions along one dimension, and their levels."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids import axes
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS

# Edges get no positions. Their winds are across each edge, though MPAS calls them u.
_PAIRS = {"clat": "clon", "vlat": "vlon", "latCell": "lonCell", "latVertex": "lonVertex"}
_OTHER_PAIRS = {"lat": "lon", "latitude": "longitude"}
_WINDS = {"uReconstructZonal": "eastward_wind", "uReconstructMeridional": "northward_wind"}
_CONNECTIVITY = r"[a-z]\w*On(Cell|Vertex|Edge)(_sign)?|indexTo\w+ID|\w+_of_(cell|vertex|edge)"
_CUBE = ("nf", "Ydim", "Xdim")
_NUMBERS = {"standard_name": "model_level_number", "long_name": "model level number"}


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    for lat, lon in (_PAIRS | _OTHER_PAIRS).items():
        if {lat, lon} <= set(dataset.variables):
            units = axes.text_attribute(dataset[lat], "units")
            if units.startswith("rad") or (not units and lat.startswith("lat") and lat in _PAIRS):
                dataset = _in_degrees(dataset, lat, lon)
    return dataset


def _in_degrees(dataset: xr.Dataset, *names: str) -> xr.Dataset:
    if axes.text_attribute(dataset, "on_a_sphere").upper().startswith("NO"):
        raise InputError("This mesh of MPAS is on a plane. An analysis needs one on the sphere.")
    # xarray keeps the attribute when a user converts the numbers.
    is_converted = abs(axes.loaded(dataset[names[0]])).max() > np.pi / 2 + 1e-6

    def converted(name: Hashable, attrs: dict[str, Any]) -> xr.Variable:
        own = axes.loaded(dataset[name]).astype(float)
        # MPAS repeats them at each time if files are joined.
        own = own.isel(Time=0) if "Time" in own.dims else own
        degrees = own.values if is_converted else np.degrees(own.values)
        return xr.Variable(own.dims, degrees, attrs)

    for name, attrs in zip(names, (LATITUDE_ATTRS, LONGITUDE_ATTRS), strict=True):
        bounds = {**dataset[name].encoding, **dataset[name].attrs}.get("bounds")
        if bounds in dataset.variables and not is_converted:
            dataset = dataset.assign({bounds: converted(bounds, {})})
            attrs = attrs | {"bounds": str(bounds)}
        dataset = dataset.assign_coords({name: converted(name, attrs)})
    return dataset


def with_levels(dataset: xr.Dataset) -> xr.Dataset:
    """Also leave out the tables of neighbours, which are not fields."""
    _refuse_cubed_sphere(dataset)
    dataset = with_level_numbers(dataset)
    roles = {name: axes.text_attribute(one, "cf_role") for name, one in dataset.variables.items()}
    if tables := [name for name, role in roles.items() if role.endswith("connectivity")]:
        dataset = dataset.drop_vars(tables)
    if not {"nCells", "cell", "ncells"} & set(dataset.dims):
        return dataset
    dataset = dataset.drop_vars(
        name for name in dataset.data_vars if re.fullmatch(_CONNECTIVITY, str(name))
    ).copy()
    for name in _WINDS.keys() & dataset.keys():
        dataset.variables[name].attrs.setdefault("standard_name", _WINDS[name])
    # MPAS counts upward in the air, and downward in the sea.
    is_ocean = axes.text_attribute(dataset, "core_name") == "ocean" or bool(
        {"layerThickness", "bottomDepth", "refBottomDepth", "salinity"} & set(dataset.variables)
    )
    for dim in {"nVertLevels", "nVertLevelsP1"} & set(dataset.dims) - set(dataset.coords):
        attrs = _NUMBERS | {"axis": "Z", "positive": "down" if is_ocean else "up"}
        numbers = np.arange(1, dataset.sizes[dim] + 1, dtype=np.int32)
        dataset = dataset.assign_coords({dim: (dim, numbers, attrs)})
    return dataset


def _refuse_cubed_sphere(dataset: xr.Dataset) -> None:
    """Its Xdim and Ydim only pose as positions."""
    if "lats" in dataset.variables and dataset["lats"].dims == _CUBE:
        raise InputError(
            "The grid is a cubed sphere, whose faces must first be joined into one mesh, as "
            f"xarray.open_dataset(FILE, drop_variables={[*_CUBE, 'anchor', 'cubed_sphere']})"
            f".stack(cell={list(_CUBE)}, create_index=False).to_netcdf(NEW) does."
        )


def with_heights(dataset: xr.Dataset, beside: xr.Dataset | None) -> xr.Dataset:
    """MPAS has the heights of its layers' edges, and its fields lie midway between them."""
    source = dataset if "zgrid" in dataset or beside is None else beside
    edges = source.variables.get("zgrid")
    layers = dataset.sizes.get("nVertLevels", -1)
    if edges is None or edges.sizes.get("nVertLevelsP1") != layers + 1 or "altitude" in dataset:
        return dataset
    lower, upper = (edges.isel(nVertLevelsP1=part) for part in (slice(-1), slice(1, None)))
    ground = edges.isel(nVertLevelsP1=0)
    dims = ["nVertLevels" if dim == "nVertLevelsP1" else dim for dim in edges.dims]
    middle, common = (lower + upper) / 2, {"units": "m"}
    return dataset.assign_coords(
        altitude=(dims, middle.data, {"standard_name": "altitude", "positive": "up", **common}),
        height_above_ground=(dims, (middle - ground).data, {"standard_name": "height", **common}),
    )


def with_level_numbers(state: Any) -> Any:
    """ICON calls its level numbers heights. They count from the top."""
    for name, coord in state.coords.variables.items():
        if axes.text_attribute(coord, "long_name") == "generalized_height":
            attrs = _NUMBERS | {"axis": "Z", "positive": "down"}
            state = state.assign_coords({name: (coord.dims, coord.values, attrs)})
    return state
