"""netCDF observations as tables: points, stations, ragged series, swaths, and JEDI's IODA."""

import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, option
from geoassim.grids import axes
from geoassim.grids.formats import groups_of, open_dataset
from geoassim.grids.times import as_times
from geoassim.grids.validity import without_invalid
from geoassim.limits import within_limit
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.ioda import is_ioda, of_ioda
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.request import Request
from geoassim.units import are_alike, stated_units

Table = tuple[Cells, dict[str, str]]  # and the columns whose roles are sure
_VERTICAL = ("air_pressure", "sea_water_pressure", "altitude", "height", "depth")
NETCDF = Product(name="", declares_codes=True, directions_come_from=True)
_TOWARDS = r"_to_direction(_|$)|^direction_of_sea_(water|ice)_"
_STATION = (
    r"(station|site|stn|platform|profile|trajectory) ?(id|ids|identification|name|code|number)?"
    r"|stid|wmo( id)?"
)


def tables_in(path: Path, request: Request) -> Iterator[Table]:
    """One table for each set of variables that share their dimensions."""
    variable, columns = request.variable, request.columns
    labels = {"qc", *(condition.column for condition in request.where)}
    try:
        kind, dataset = _dataset(path, columns)
        for cells, roles in _flattened(_unragged(dataset), path, variable, columns, labels):
            cells.notes.append(("Format", kind))
            yield cells, roles
    except (OSError, RuntimeError, UnicodeError, OverflowError) as error:
        raise InputError(f"Cannot read {path}; is it cut off or damaged? ({error})") from error


def _dataset(path: Path, columns: Mapping[str, str]) -> tuple[str, xr.Dataset]:
    if is_ioda(path):
        return "JEDI IODA", of_ioda(path)
    names = groups_of(path)
    for group in sorted(names, key=lambda name: name != "/observations"):
        dataset = open_dataset(path, group=group)
        if all(_position(dataset, role, columns) for role in ("lat", "lon")):
            return "netCDF" + f", group {group}" * (group != "/"), dataset
    raise InputError(
        f"Found no latitude and longitude in {path}, which has "
        f"{listing(open_dataset(path).variables, 30)}. "
        f"Name them with {option('columns', {'lat': 'NAME', 'lon': 'NAME'})}."
    )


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
            counts = np.nan_to_num(without_invalid(axes.loaded(dataset[name])).values).astype(int)
            rows = attrs["sample_dimension"]
            if counts.min(initial=0) < 0 or counts.sum() > dataset.sizes[rows]:
                raise InputError(f"The counts in {name} do not add up to the length of {rows}.")
            owner, index = dataset[name].dims[0], np.arange(len(counts)).repeat(counts)
            # Space may be kept for rows that are yet to come.
            dataset = dataset.isel({rows: slice(counts.sum())})
        elif attrs.get("instance_dimension") in dataset.dims:
            owner = attrs["instance_dimension"]
            rows = dataset[name].dims[0]
            index = without_invalid(axes.loaded(dataset[name])).values
            dataset, index = dataset.isel({rows: ~np.isnan(index)}), index[~np.isnan(index)]
            if not ((index >= 0) & (index < dataset.sizes[owner])).all():
                raise InputError(f"{name} points outside {owner}.")
        else:
            continue
        dataset = dataset.drop_vars([name]).isel({owner: xr.Variable(rows, index.astype(int))})
    return dataset


def _flattened(
    dataset: xr.Dataset,
    path: Path,
    variable: str | None,
    columns: Mapping[str, str],
    more: set[str],
) -> Iterator[Table]:
    """`more` names variables to keep although they hold no values."""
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
            if n in (*roles.values(), *columns.values(), *more) or labels[n].dtype.kind in "OSUT"
        ]
        frame = {str(name): _values(dataset[name], sizes) for name in (*kept, *by_dims[dims])}
        units = [
            stated_units(dataset[name].attrs) if name != roles.get("time") else "" for name in frame
        ]
        for name in by_dims[dims]:
            flags = axes.text_attribute(dataset[name], "ancillary_variables").split()
            for flag in [n for n in flags if n in labels and "flag_values" in labels[n].attrs][:1]:
                frame[f"{name} flag"] = _meanings(dataset[flag], sizes)
                units += [""] * (len(frame) - len(units))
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
    if "level" not in roles and (own := [n for n in variables if _is_own_level(dataset, n, dated)]):
        roles["level"] = str(own[0])
    return roles


def _is_own_level(dataset: xr.Dataset, name: Hashable, dated: list[Hashable]) -> bool:
    """Whether CF's `positive` marks each row's height or depth, and not that of its station."""
    field, feature = dataset[name], str(dataset.attrs.get("featureType", "")).lower()
    units, standard_name = (axes.text_attribute(field, key) for key in ("units", "standard_name"))
    is_level = axes.is_named_as_level(name) or standard_name in _VERTICAL
    if "positive" not in field.attrs or feature == "timeseries" or not field.dims:
        return False
    if not (is_level or (name in dataset.coords and feature.startswith("traj"))):
        return False
    is_fixed = any(set(dataset[time].dims) - set(field.dims) for time in dated)
    return not is_fixed and (not units or are_alike(units, "m") or are_alike(units, "Pa"))


def _values(field: xr.DataArray, sizes: dict[Hashable, int]) -> Any:
    values = axes.loaded(field)
    if axes.holds_dates(field):
        values = values.copy(data=as_times(values.values))
    elif values.dtype.kind in "iuf":
        values = without_invalid(values)
    if re.search(_TOWARDS, axes.text_attribute(field, "standard_name") or str(field.name)):
        values = values.copy(data=_from_direction(values.values, field))
    return values.set_dims(sizes).values.ravel()


def _meanings(flag: xr.DataArray, sizes: dict[Hashable, int]) -> np.ndarray:
    """A CF flag in its own words."""
    words = axes.text_attribute(flag, "flag_meanings").split()
    meanings = dict(zip(np.atleast_1d(flag.attrs["flag_values"]).tolist(), words, strict=False))
    return pd.Series(_values(flag, sizes)).map(meanings).fillna("").to_numpy(object)


def _from_direction(towards: np.ndarray, field: xr.DataArray) -> np.ndarray:
    """Where a flow comes from. Beyond a turn, as 999, there is no direction."""
    half = np.pi if axes.text_attribute(field, "units").lower().startswith("rad") else 180.0
    is_valid = (towards >= -half * (1 + 1e-6)) & (towards <= 2 * half * (1 + 1e-6))
    # North is a whole turn, since 0 is a calm or a variable wind to some.
    return np.where(is_valid, 2 * half - (half - towards) % (2 * half), np.nan)
