"""A covariance model laid over the fields, levels and times of a state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.axes import find_horizontal, text_attribute
from geoassim.grids.blocks import Array
from geoassim.grids.grid import SAME_PLACE
from geoassim.grids.layout import Field, Layers, Layout
from geoassim.grids.levels import separation
from geoassim.units import conversion, of_difference

if TYPE_CHECKING:
    from geoassim.covariance.models import Covariance


def correlation_of_layers(model: "Covariance", layers: Layers, chosen: np.ndarray) -> np.ndarray:
    """Correlation (chosen, chosen) that level and time give to the layers of one family."""
    level, time = layers.level[chosen], layers.time_index[chosen]
    if model.vertical is None:
        value = np.nan_to_num(level["value"])
        vertical = value[:, None] == value
    else:
        vertical = model._of_lengths(separation(level, level, model.vertical))
    return vertical * (time[:, None] == time).astype(float)


def std_columns(models: "Mapping[str, Covariance]", layout: Layout) -> list[Array]:
    """For each stack, the standard deviation (layer, point), or (layer, 1) if it is uniform."""
    if scalars := [
        n for n, m in models.items() if m._is_nondivergent and layout.fields[n].partner is None
    ]:
        raise InputError(
            "NondivergentWind is for a pair of fields such as u and v, not for "
            f"{listing(scalars)}. Give a dict with a covariance for each field."
        )
    for field in (layout.fields[name] for name, model in models.items() if model._is_nondivergent):
        if conversion(layout.fields[str(field.partner)].units, field.units).scale != 1:
            raise InputError(
                f"NondivergentWind needs {field.name} and {field.partner} in the same units."
            )
    stacks = []
    for stack in layout.stacks:
        parts = [
            _std_of_field(models[f.name].std if f.name in models else 0, f, layout)
            for f in stack.fields
        ]
        width = max(part.shape[1] for part in parts)
        stacks.append(np.concatenate([np.broadcast_to(p, (p.shape[0], width)) for p in parts]))
    return stacks


def _std_of_field(std: float | xr.DataArray, field: Field, layout: Layout) -> Array:
    count = field.layers.stop - field.layers.start
    if not isinstance(std, xr.DataArray):
        return np.full((count, 1), float(std))
    for kind in ("latitude", "longitude"):
        own = find_horizontal(std, kind)
        wanted = find_horizontal(field.template, kind)
        if own is not None and own != wanted:
            std = std.rename({own: wanted})
    allowed = [dim for dim in field.template.dims if dim != layout.member_dim]
    if extra := [dim for dim in std.dims if dim not in allowed]:
        raise InputError(f"std has the dimension {listing(extra)}, which {field.name} lacks.")
    for dim in std.dims:
        std = _aligned(std, field, dim)
    units = of_difference(text_attribute(std, "units")), of_difference(field.units)
    scaled = std.variable.astype(float) * conversion(*units, "std").scale
    return layout.field_columns(field, scaled, 1).reshape(count, -1)


def _aligned(std: xr.DataArray, field: Field, dim: object) -> xr.DataArray:
    """Put std in the field's order along a dimension. Float32 labels match float64 twins."""
    problem = InputError(f"std is not on the grid of {field.name}: they differ in {dim}.")
    if dim not in std.indexes or dim not in field.template.indexes:
        if std.sizes[dim] != field.template.sizes[dim]:
            raise problem
        return std
    own, wanted = std.indexes[dim], field.template.indexes[dim]
    if own.equals(wanted):
        return std
    if own.dtype.kind not in "iuf":
        index = own.get_indexer(wanted)
    else:
        apart = wanted.values[:, None].astype(float) - own.values
        if dim == find_horizontal(field.template, "longitude"):
            apart = (apart + 180) % 360 - 180
        index = np.where(np.abs(apart).min(axis=1) <= SAME_PLACE, np.abs(apart).argmin(axis=1), -1)
    if (index < 0).any():
        raise problem
    return std.isel({dim: index})


def std_at(std: np.ndarray, points: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The standard deviation (layer, point) at some points, where it must be known if `valid`."""
    here = np.broadcast_to(std, valid.shape) if std.shape[1] == 1 else std[:, points]
    if (valid & ~(np.isfinite(here) & (here >= 0))).any():
        raise InputError("std is negative or missing at points where the background has a value.")
    return here
