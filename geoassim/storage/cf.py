"""Bring a dataset's attributes and types into line with the CF conventions."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from geoassim.grids import axes
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS
from geoassim.grids.layout import Layout, gridded_fields
from geoassim.grids.levels import is_of_model, positive_of
from geoassim.storage.references import named_by, references_of, with_referenced
from geoassim.units import are_alike, are_known, is_difference, spelled_for_cf, stated_units

_STALE = ("_FillValue", "missing_value", "coordinates", "_ChunkSizes")


def storable(value: Any) -> Any:
    """An attribute as text or as numbers that every netCDF reader has."""
    array = np.asarray(value, dtype=object if isinstance(value, dict | list | tuple) else None)
    if array.dtype.kind == "O" and all(type(item) in (int, float) for item in array.flat):
        array = np.array(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        return str(value)
    return _narrowed(array)[()]


def _narrowed(array: np.ndarray) -> np.ndarray:
    if array.dtype == np.int64 and np.abs(array).max(initial=0) < 2**31:
        return array.astype(np.int32)
    return array


def cf_order(field: xr.DataArray) -> list[Hashable]:
    """A field's dimensions as CF recommends them: member, time, level, latitude, longitude."""
    (own,) = Layout(field).fields.values()
    last = [*own.layer_sizes, *own.grid.dims]
    return [dim for dim in field.dims if dim not in last] + last


def as_cf(dataset: xr.Dataset, observations: bool = False) -> xr.Dataset:
    """A copy with CF attributes, and with none of the packing of the file that it came from."""
    dataset = dataset.reset_index([n for n, i in dataset.indexes.items() if i.nlevels > 1]).copy()
    if not observations:
        _describe_axes(dataset)
        dataset = with_referenced(dataset)
    references = [references_of(variable) for variable in dataset.variables.values()]
    bounds = {own.get(key) for own in references for key in ("bounds", "climatology")}
    known = {*dataset.variables, *str(dataset.attrs.get("external_variables", "")).split()}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "O" and variable.chunks is not None:
            # Only the values tell text from dates.
            variable.load(scheduler="synchronous")
        attrs = dict[str, Any](references_of(variable))
        attrs |= {k: storable(v) for k, v in variable.attrs.items() if k not in _STALE}
        for key in {*axes.REFERENCES, "ancillary_variables"} & set(attrs):
            if not set(named_by(key, attrs[key])) <= known:
                del attrs[key]
        if attrs.get("standard_name") == "unknown":
            del attrs["standard_name"]
        encoding: dict[str, Any] = {}
        if name in dataset.data_vars and not observations:
            encoding |= _own_coordinates(dataset[name])
        if (name in dataset.coords or name in bounds) and not observations:
            encoding["_FillValue"] = None
        if axes.holds_dates(dataset[name]):
            encoding |= {"dtype": "float64", "units": "seconds since 1970-01-01 00:00:00"}
            if variable.dtype.kind == "M":
                encoding["calendar"] = "proleptic_gregorian"
                attrs["units_metadata"] = "leap_seconds: none"
        elif variable.dtype.kind in "OUT" and variable.size:
            # The netCDF library can crash on reopening a file that has variable-length strings.
            encoding["dtype"] = "S1"
        elif variable.dtype.kind == "m":
            encoding["dtype"] = "float64"
        elif variable.dtype == np.int64 and variable.chunks is None:
            encoding["dtype"] = _narrowed(variable.values).dtype
        if name in bounds:
            attrs = {key: attrs[key] for key in ("formula_terms",) if key in attrs}
        else:
            attrs.setdefault("long_name", str(attrs.get("standard_name", name)).replace("_", " "))
            _spell_units(str(name), attrs)
        variable.attrs, variable.encoding = attrs, encoding
    dataset.encoding = {}
    return dataset


def _own_coordinates(field: xr.DataArray) -> dict[str, str]:
    """xarray would name all the positions along a field's dimensions, also those of others."""
    if not any(axes.POSITIONS_OF in coord.attrs for coord in field.coords.values()):
        return {}
    others = [
        name
        for kind in ("latitude", "longitude")
        for name, coord in field.coords.items()
        if axes.horizontal_rank(name, coord, kind) and name != axes.find_horizontal(field, kind)
    ]
    return {
        "coordinates": " ".join(str(n) for n in field.coords if n not in (*others, *field.dims))
    }


def _spell_units(name: str, attrs: dict[str, Any]) -> None:
    units = str(attrs.get("units", ""))
    is_stated = is_difference(stated_units(attrs))
    if are_known(units):
        attrs["units"] = spelled_for_cf(units)
    if are_alike(units, "K") or are_alike(units, "K2"):
        is_named = name.endswith(("_variance", "_increment")) or name in (
            "error",
            "spread",
            "residual",
        )
        kind = "difference" if is_stated or is_named else "on_scale"
        attrs.setdefault("units_metadata", f"temperature: {kind}")


def _describe_axes(dataset: xr.Dataset) -> None:
    """Say by CF attributes what was so far recognised by name."""

    def attrs_of(name: Any) -> dict[Any, Any]:
        return dataset.variables[name].attrs if name in dataset.variables else {}

    member = axes.find_member(dataset)
    if member in dataset.variables and dataset[member].dtype.kind in "iuf":
        attrs_of(member).update(standard_name="realization", units="1")
    for field in gridded_fields(dataset).values():
        taken = {member}
        # Arithmetic drops the attribute, and keeps the coordinate.
        mappings = [n for n, c in field.coords.items() if "grid_mapping_name" in c.attrs]
        if len(mappings) == 1 and "grid_mapping" not in references_of(field.variable):
            attrs_of(field.name)["grid_mapping"] = mappings[0]
        for kind, wanted in (("latitude", LATITUDE_ATTRS), ("longitude", LONGITUDE_ATTRS)):
            name = axes.find_horizontal(field, kind)
            attrs_of(name).update(wanted)
            taken |= set(field[name].dims)
        if (time := axes.find_time(field)) is not None:
            taken |= set(field[time].dims)
            if axes.holds_dates(field[time]):
                attrs_of(time).setdefault("standard_name", "time")
        if (name := axes.find_level(field, taken)) not in dataset.variables:
            continue
        level = attrs_of(name)
        if are_alike(str(level.get("units", "")), "Pa"):
            if not is_of_model(field[name], dataset):
                level.setdefault("standard_name", "air_pressure")
            level.setdefault("positive", "down")
        elif are_alike(str(level.get("units", "")), "m"):
            level.setdefault("positive", positive_of(field[name]) or "up")
