"""netCDF observations as tables: points, stations, ragged series, swaths, and JEDI's IODA."""

import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids import axes
from geoassim.grids.formats import groups_of, open_dataset
from geoassim.grids.times import as_times
from geoassim.limits import within_limit
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells

Table = tuple[Cells, dict[str, str]]  # and the columns whose roles are sure
_IODA_LEVELS = (
    "pressure",
    "air_pressure",
    "depth",
    "depthBelowWaterSurface",
    "height",
    "geopotentialHeight",
)
_VERTICAL = ("air_pressure", "sea_water_pressure", "altitude", "height", "depth")
_STATION = (
    r"(station|site|stn|platform|profile|trajectory) ?(id|ids|identification|name|code|number)?"
    r"|stid|wmo( id)?"
)


def tables_in(path: Path, variable: str | None, columns: Mapping[str, str]) -> Iterator[Table]:
    """One table for each set of variables that share their dimensions."""
    try:
        kind, dataset = _dataset(path, columns)
        for cells, roles in _flattened(_unragged(dataset), path, variable, columns):
            cells.notes.append(("Format", kind))
            yield cells, roles
    except (OSError, RuntimeError, UnicodeError, OverflowError) as error:
        raise InputError(f"Cannot read {path}; is it cut off or damaged? ({error})") from error


def is_ioda(path: Path) -> bool:
    return "/ObsValue" in groups_of(path) or any(
        str(n).endswith("@ObsValue") for n in open_dataset(path).variables
    )


def _dataset(path: Path, columns: Mapping[str, str]) -> tuple[str, xr.Dataset]:
    if is_ioda(path):
        return "JEDI IODA", _of_ioda(path)
    names = groups_of(path)
    for group in sorted(names, key=lambda name: name != "/observations"):
        dataset = open_dataset(path, group=group)
        if all(_position(dataset, role, columns) for role in ("lat", "lon")):
            return "netCDF" + f", group {group}" * (group != "/"), dataset
    raise InputError(
        f"Found no latitude and longitude in {path}, which has "
        f"{listing(open_dataset(path).variables, 30)}. "
        'Name them with columns={"lat": ..., "lon": ...} (--column lat=...).'
    )


def _of_ioda(path: Path) -> xr.Dataset:
    root, groups = open_dataset(path), {}
    for group in ("MetaData", "ObsValue", "ObsError"):
        own = {
            str(n).split("@")[0]: v
            for n, v in root.variables.items()
            if str(n).endswith(f"@{group}")
        }
        if f"/{group}" in groups_of(path):
            own = {str(n): v for n, v in open_dataset(path, group=group).variables.items()}
        groups[group] = {
            name: v.squeeze([d for d in v.dims[1:] if v.sizes[d] == 1]) for name, v in own.items()
        }
    meta, values = groups["MetaData"], groups["ObsValue"]
    wanted = {
        "latitude": ["latitude"],
        "longitude": ["longitude"],
        "time": ["dateTime", "datetime"],
        "level": _IODA_LEVELS,
        "station": ["stationIdentification", "station_id"],
    }
    found = {
        role: meta[name]
        for role, names in wanted.items()
        for name in reversed(names)
        if name in meta
    }
    if "level" not in found and "pressure" in values and len(values) > 1:
        found["level"] = values.pop("pressure")
    if "time" in found and found["time"].dtype.kind != "M":
        found["time"] = xr.Variable(found["time"].dims, found["time"].values)
    found |= {
        f"{name}_error": error for name, error in groups["ObsError"].items() if name in values
    }
    for name, variable in (values | found).items():
        if variable.ndim == 2 and variable.dtype.kind == "f":
            stem = name.removesuffix("_error")
            suffix = "_error" * name.endswith("_error")
            channels = (
                root[variable.dims[1]].values
                if variable.dims[1] in root.coords
                else 1 + np.arange(variable.shape[1])
            )
            found |= {
                f"{stem}_{number:g}{suffix}": variable[:, at] for at, number in enumerate(channels)
            }
            found.pop(name, None)
        else:
            found[name] = variable
    return xr.Dataset(found)


def _position(dataset: xr.Dataset, role: str, columns: Mapping[str, str]) -> Hashable | None:
    if role in columns:
        return columns[role] if columns[role] in dataset.variables else None
    kind = {"lat": "latitude", "lon": "longitude"}[role]
    names = [
        n for n in dataset.variables if not re.search("bound|bnds|corner", str(n), re.IGNORECASE)
    ]
    ranks = {
        n: axes.horizontal_rank(n, dataset[n], kind) + (str(n).lower() in (role, kind))
        for n in names
    }
    best = [str(name) for name, rank in ranks.items() if rank == max(ranks.values()) > 0]
    best = best or [str(names[at]) for at in headers.candidates(list(map(str, names)), role)]
    return best[headers.only(best, list(range(len(best))), role)] if best else None


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat what belongs to each station for each of its rows, where CF stores it once."""
    for name in [name for _ in range(2) for name in dataset.variables]:
        attrs = dataset[name].attrs if name in dataset.variables else {}
        if attrs.get("sample_dimension") in dataset.dims:
            counts = np.nan_to_num(dataset[name].values).astype(int)
            rows = attrs["sample_dimension"]
            if counts.min(initial=0) < 0 or counts.sum() != dataset.sizes[rows]:
                raise InputError(f"The counts in {name} do not add up to the length of {rows}.")
            owner, index = dataset[name].dims[0], np.arange(len(counts)).repeat(counts)
        elif attrs.get("instance_dimension") in dataset.dims:
            owner = attrs["instance_dimension"]
            rows = dataset[name].dims[0]
            index = dataset[name].values
            if not ((index >= 0) & (index < dataset.sizes[owner])).all():
                raise InputError(f"{name} points outside {owner}.")
        else:
            continue
        dataset = dataset.drop_vars([name]).isel({owner: xr.Variable(rows, index.astype(int))})
    return dataset


def _flattened(
    dataset: xr.Dataset, path: Path, variable: str | None, columns: Mapping[str, str]
) -> Iterator[Table]:
    lat, lon = (_position(dataset, role, columns) for role in ("lat", "lon"))
    if lat is None or lon is None:
        raise InputError(f"Found no latitude and longitude in {path}.")
    place = {*dataset[lat].dims, *dataset[lon].dims}
    bounds = {v.attrs.get("bounds") for v in dataset.variables.values()}
    by_dims: dict[frozenset[Hashable], list[Hashable]] = {}
    for name, values in dataset.variables.items():
        is_axis = (
            name in (lat, lon, *bounds) or name in dataset.dims or "flag_meanings" in values.attrs
        )
        if values.dtype.kind in "iuf" and values.dims and place <= set(values.dims) and not is_axis:
            by_dims.setdefault(frozenset(values.dims), []).append(name)
    wanted = columns.get("value", variable)
    named = [
        d
        for d, names in by_dims.items()
        if wanted and any(_is_called(dataset[n], wanted) for n in names)
    ]
    # What a station has once, such as its height, is no measurement beside its series.
    for dims in named or [
        d
        for d in by_dims
        if not any(d < other and _has_time(dataset, other - d) for other in by_dims)
    ]:
        sizes = {dim: size for dim, size in dataset.sizes.items() if dim in dims}
        within_limit(np.prod(list(sizes.values()), dtype=float), "rows", path)
        labels = {
            name: values
            for name, values in dataset.variables.items()
            if set(values.dims) <= dims and name not in by_dims[dims] and name not in bounds
        }
        roles = {
            "lat": str(lat),
            "lon": str(lon),
            **_roles(
                dataset, {**labels, **{n: dataset.variables[n] for n in by_dims[dims]}}, place
            ),
        }
        roles |= {
            role: name for role, name in columns.items() if name in labels or name in by_dims[dims]
        }
        told = {
            dim for role, name in roles.items() if role != "value" for dim in dataset[name].dims
        }
        if unknown := [dim for dim in dims - told if sizes[dim] > 1]:
            if named or len(by_dims) == 1:
                raise InputError(
                    f"{listing(by_dims[dims])} in {path} has the dimension {listing(unknown)}, "
                    "which is no place, time or level."
                )
            continue
        kept = [
            n
            for n in labels
            if n in roles.values() or n in columns.values() or labels[n].dtype.kind in "OSUT"
        ]
        frame = {str(name): _values(dataset[name], sizes) for name in (*kept, *by_dims[dims])}
        units = [
            axes.text_attribute(dataset[name], "units") if name != roles.get("time") else ""
            for name in frame
        ]
        if variable is not None and "value" not in columns and variable not in frame:
            for name in by_dims[dims]:
                if axes.text_attribute(dataset[name], "standard_name") == variable:
                    roles["value"] = str(name)
        yield Cells.of_frame(pd.DataFrame(frame), path, units), roles | dict(columns)


def _is_called(field: xr.DataArray, name: str) -> bool:
    return name.lower() in (str(field.name).lower(), axes.text_attribute(field, "standard_name"))


def _has_time(dataset: xr.Dataset, dims: frozenset[Hashable]) -> bool:
    return any(
        axes.holds_dates(dataset[n]) and set(v.dims) & dims for n, v in dataset.variables.items()
    )


def _roles(
    dataset: xr.Dataset, variables: dict[Hashable, xr.Variable], place: set[Hashable]
) -> dict[str, str]:
    """The roles that types and CF attributes settle."""
    roles = {}
    dated = [n for n in variables if axes.holds_dates(dataset[n]) or n == "time"]
    if dated:
        roles["time"] = str(max(dated, key=lambda n: (variables[n].size, n == "time")))
    for name, values in variables.items():
        if str(values.attrs.get("cf_role", "")).endswith("_id") or (
            "station" not in roles and re.fullmatch(_STATION, headers.words(str(name)))
        ):
            roles["station"] = str(name)
    rest = {n: v for n, v in variables.items() if n in dataset.coords and not set(v.dims) <= place}
    for name in variables:
        is_vertical = axes.text_attribute(dataset[name], "axis") == "Z" or name == "level"
        is_profile = not set(variables[name].dims) <= place and not any(
            set(variables[name].dims) - place <= set(variables[n].dims) for n in dated
        )
        is_vertical |= (
            is_profile and axes.text_attribute(dataset[name], "standard_name") in _VERTICAL
        )
        if is_vertical or (
            name in rest
            and axes.find_level(xr.DataArray(dataset[name], {name: rest[name]})) == name
        ):
            roles["level"] = str(name)
    return roles


def _values(field: xr.DataArray, sizes: dict[Hashable, int]) -> Any:
    values = field.variable.to_base_variable().compute(scheduler="synchronous")
    if axes.holds_dates(field):
        values = values.copy(data=as_times(values.values))
    elif values.dtype.kind in "iuf":
        values = _without_invalid(values, field)
    if axes.text_attribute(field, "standard_name") == "wind_to_direction":
        # Directions are read as where the wind comes from.
        values = values.copy(data=(values.values + 180) % 360)
    return values.set_dims(sizes).values.ravel()


def _without_invalid(values: xr.Variable, field: xr.DataArray) -> xr.Variable:
    """Mask what xarray leaves: values beyond the valid range, and cells that were never written."""
    import netCDF4

    scale = field.encoding.get("scale_factor", 1)
    offset = field.encoding.get("add_offset", 0)
    stored, attrs = np.dtype(field.encoding.get("dtype", values.dtype)), field.attrs
    raw = np.round((values - offset) / scale) if stored.kind in "iu" else values
    low, high = attrs.get(
        "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    )
    # Bounds of the packed type are packed, and others are not.
    bounded = raw if "i" in (np.asarray(low).dtype.kind, np.asarray(high).dtype.kind) else values
    valid = (bounded >= low) & (bounded <= high)
    if stored.kind in "iu" and stored.itemsize > 1:
        valid = valid & (raw != netCDF4.default_fillvals[stored.str[1:]])
    return values if valid.all() else values.where(valid)
