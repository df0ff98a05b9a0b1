"""CF's grid mappings: projections and rotated poles, of which a file may have only x and y."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import find_horizontal, has_positions, loaded, text_attribute
from geoassim.grids.projections import (
    WKT,
    crs_of,
    free_name,
    is_grid_mapping,
    positions_of,
)
from geoassim.units import are_alike, conversion

_STANDARD_NAMES = {
    "x": r"projection_x_(angular_)?coordinate|grid_longitude",
    "y": r"projection_y_(angular_)?coordinate|grid_latitude",
}
_NAMES = {"x": r"xc?\d?|s?rlonu?|eastings?", "y": r"yc?\d?|s?rlatv?|northings?"}
_OFFSETS = {"x": "false_easting", "y": "false_northing"}
_GREATEST_OFFSET = 1e8  # metres


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    mappings = [name for name, one in dataset.variables.items() if is_grid_mapping(one)]
    mappings = [name for name in mappings if name not in dataset.dims]
    if not mappings:
        return dataset
    dataset = dataset.assign_coords({name: _as_scalar(dataset[name]) for name in mappings})
    dataset = _without_unwritten_positions(dataset)
    has_some, refusals = has_positions(dataset), []
    for name in list(dataset.data_vars):
        if has_positions(field := dataset[name]):
            continue
        mapping, along = _mapping_of(field, mappings), [_axis(dataset, field, a) for a in "xy"]
        if mapping is None or along[0] is None or along[1] is None:
            continue
        try:
            found = _positions(dataset[mapping].attrs, along[0], along[1])
        except InputError as refusal:
            refusals.append(refusal)
            continue
        names = (free_name(one, {*dataset.variables, *dataset.dims}) for one in ("lat", "lon"))
        dataset, has_some = dataset.assign_coords(dict(zip(names, found, strict=True))), True
    if refusals and not has_some:
        raise refusals[0]
    return dataset


def _without_unwritten_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Some programs declare a latitude and a longitude, and never fill them."""
    names = [find_horizontal(dataset, kind) for kind in ("latitude", "longitude")]
    if None in names or dataset[names[0]].ndim != 2 or not dataset[names[0]].size:
        return dataset
    return dataset if (abs(loaded(dataset[names[0]])) < 1e30).any() else dataset.drop_vars(names)


def _as_scalar(mapping: xr.DataArray) -> xr.Variable:
    """As a coordinate it stays with a field. Joining files may have given it a dimension."""
    first = loaded(mapping.variable[(0,) * mapping.ndim])
    own = xr.Variable((), np.int32(0) if first.isnull() else first.data, dict(mapping.attrs))
    if "grid_mapping_name" not in own.attrs:
        with suppress(InputError):
            own.attrs = crs_of(own.attrs).to_cf() | own.attrs
    return own


def _mapping_of(field: xr.DataArray, mappings: list[Hashable]) -> Hashable | None:
    """The first that the field names, or else the only one."""
    stated = str({**field.encoding, **field.attrs}.get("grid_mapping", ""))
    named = [word for word in re.findall(r"[^\s:]+", stated) if word in mappings]
    return named[0] if named else mappings[0] if len(mappings) == 1 else None


def _axis(dataset: xr.Dataset, field: xr.DataArray, axis: str) -> xr.DataArray | None:
    ranks = {}
    for name, one in dataset.variables.items():
        rank = (
            bool(re.fullmatch(_STANDARD_NAMES[axis], text_attribute(one, "standard_name"))),
            text_attribute(one, "axis").lower() == axis,
            bool(re.fullmatch(_NAMES[axis], str(name), re.IGNORECASE)),
        )
        if any(rank) and one.dtype.kind in "iuf" and set(one.dims) <= set(field.dims):
            ranks[name] = (one.ndim > 0, *rank)
    return dataset[max(ranks, key=ranks.__getitem__)] if ranks else None


def _positions(attrs: dict[Any, Any], x: xr.DataArray, y: xr.DataArray) -> tuple[xr.Variable, ...]:
    mapping, crs, along = dict(attrs), crs_of(attrs), []
    for axis, coord in (("x", x), ("y", y)):
        units, values = text_attribute(coord, "units"), loaded(coord).astype(float)
        own, is_length = crs.axis_info[0].unit_conversion_factor, are_alike(units, "m")
        if crs.is_geographic and not is_length:
            values = values * (180 / np.pi if units.startswith("rad") else 1)
        elif units.startswith("rad") and "perspective_point_height" in attrs:
            values = values * float(attrs["perspective_point_height"])
        elif is_length and not crs.is_geographic:
            metres = conversion(units, "m").scale
            values = values * (metres / own)
            # CF has the offsets in the axes' units, yet some files in km keep them in metres.
            offset = float(attrs.get(_OFFSETS[axis], 0)) * metres
            if abs(offset) < _GREATEST_OFFSET and not set(WKT) & set(attrs):
                mapping[_OFFSETS[axis]] = offset
        elif units or not (set(WKT) & set(attrs) or abs(values).max() > 2e4):
            # A smaller number may be kilometres, or an index.
            raise InputError(
                f"The grid is projected ({attrs.get('grid_mapping_name')}), but the units of "
                f"{coord.name} ({units or 'none'}) do not place it. Give it its attribute units, "
                "such as m or km."
            )
        along.append(values)
    return positions_of(mapping, *along)
