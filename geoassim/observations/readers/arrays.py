"""netCDF observations as tables: points, stations, ragged series, swaths, and JEDI's IODA."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, option
from geoassim.grids import axes
from geoassim.grids.times import as_times
from geoassim.grids.validity import without_invalid
from geoassim.limits import within_limit
from geoassim.notes import Notes
from geoassim.observations.readers import cf_flags, directions
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.groups import Gathered, gathered, is_called, position
from geoassim.observations.readers.ioda import is_ioda, of_ioda
from geoassim.observations.readers.offsets import with_whole_times
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.request import NoValuesError, Request
from geoassim.units import are_alike, stated_units

Table = tuple[Cells, dict[str, str]]  # and the columns whose roles are sure
_VERTICAL = ("air_pressure", "sea_water_pressure", "altitude", "height", "depth")
NETCDF = Product(name="", declares_codes=True)
_TOWARDS = r"_to_direction(_|$)|^direction_of_sea_(water|ice)_"
_STATION = (
    r"(station|site|stn|platform|profile|trajectory) ?(id|ids|identification|name|code|number)?"
    r"|stid|wmo( id)?"
)


def tables_in(path: Path, request: Request, notes: Notes) -> Iterator[Table]:
    """One table for each set of variables that share their dimensions."""
    try:
        if is_ioda(path):
            kind, found = "JEDI IODA", Gathered(of_ioda(path), "/", set(), [])
        else:
            found = gathered(path, request)
            kind = "netCDF" + f", group {found.group}" * (found.group != "/")
        is_eos = found.group.startswith("/HDFEOS/")
        dataset = _unragged(found.dataset)
        dataset = with_whole_times(dataset, request, is_eos, found.notes)
        for cells, roles in _flattened(dataset, path, request, found.guests, notes):
            cells.notes[:0] = [("Format", kind), *found.notes]
            yield cells, roles
    except (OSError, RuntimeError, UnicodeError, OverflowError) as error:
        raise InputError(f"Cannot read {path}; is it cut off or damaged? ({error})") from error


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
    dataset: xr.Dataset, path: Path, request: Request, guests: set[Hashable], passed: Notes
) -> Iterator[Table]:
    """`guests` are no values, unless they are asked for or are the errors of those that are.

    `passed` gets notes of the variables that no table can hold.
    """
    variable, columns = request.variable, request.columns
    more = {"qc", *(condition.column for condition in request.where)}
    wanted = columns.get("value", variable)
    lat, lon = (position(dataset, role, columns) for role in ("lat", "lon"))
    if lat is None or lon is None:
        raise InputError(f"Found no latitude and longitude in {path}.")
    for given in filter(None, map(columns.get, ("direction_from", "direction_to"))):
        if not headers.column_called(list(map(str, dataset.variables)), given):
            raise InputError(
                f"{path} has no direction {given!r}; it has {listing(dataset.variables, 30)}."
            )
    place = {*dataset[lat].dims, *dataset[lon].dims}
    bounds = {v.attrs.get("bounds") for v in dataset.variables.values()}
    by_dims: dict[frozenset[Hashable], list[Hashable]] = {}
    guests = _unwanted(dataset, guests, wanted)
    for name, values in dataset.variables.items():
        if name in guests and name not in columns.values():
            continue
        is_axis = (
            name in (lat, lon, *bounds) or name in dataset.dims or "flag_meanings" in values.attrs
        )
        if values.dtype.kind in "iuf" and values.dims and place <= set(values.dims) and not is_axis:
            by_dims.setdefault(frozenset(values.dims), []).append(name)
    named = [
        d
        for d, names in by_dims.items()
        if wanted and any(is_called(n, dataset.variables[n], wanted) for n in names)
    ]
    # What a station has once, such as its height, is no measurement beside its series.
    measured = [
        d
        for d in by_dims
        if not any(d < other and _has_time(dataset, other - d) for other in by_dims)
    ]
    is_empty, unplaced = True, []
    hint = f"If a variable has the levels, name it, as with {option('columns', {'level': 'NAME'})}."
    for dims in named or measured:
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
        if named and "level" not in roles and "level" not in columns:
            roles |= _level_along(labels, dims - place, roles.values())
        told = {
            dim for role, name in roles.items() if role != "value" for dim in dataset[name].dims
        }
        if unknown := [dim for dim in dims - told if sizes[dim] > 1]:
            if named or len(by_dims) == 1:
                raise InputError(
                    f"{listing(by_dims[dims])} in {path} has the dimension {listing(unknown)}, "
                    f"which is no place, time or level. {hint}"
                )
            unplaced.append(f"{listing(by_dims[dims])}, along {listing(unknown)}")
            continue
        kept = [
            n
            for n in labels
            if n in (*roles.values(), *columns.values(), *more) or labels[n].dtype.kind in "OSUT"
        ]
        senses = directions.senses_in(dataset, by_dims[dims])
        turned = [name for name in (*kept, *by_dims[dims]) if _is_turned(dataset[name], columns)]
        senses |= dict.fromkeys(map(str, turned), "turned")
        frame = {str(name): _values(dataset[name], sizes) for name in (*kept, *by_dims[dims])}
        frame |= {str(n): _from_direction(frame[str(n)], dataset[n]) for n in turned}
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
        cells = Cells.of_frame(pd.DataFrame(frame), path, units)
        flagged = partial(cf_flags.ruled_out, dataset, sizes)
        is_empty = False
        yield replace(cells, senses=senses, ruled_out=flagged), roles | dict(columns)
    if is_empty and unplaced:
        raise NoValuesError(
            f"{path} has values only along dimensions that are no place, time or level: "
            f"{'; '.join(unplaced[:5])}. {hint}"
        )
    passed += [("  not read", text) for text in unplaced]


def _unwanted(dataset: xr.Dataset, guests: set[Hashable], wanted: str | None) -> set[Hashable]:
    """Those of some variables that are neither the wanted one nor its error."""
    if not wanted:
        return guests
    names = [str(name) for name in guests]
    kept = {name for name in guests if is_called(name, dataset.variables[name], wanted)}
    kept |= {names[at] for at in headers.error_columns(names, wanted.rpartition("/")[2])}
    return guests - kept


def _level_along(
    labels: dict[Hashable, xr.Variable], dims: frozenset[Hashable], taken: Iterable[str]
) -> dict[str, str]:
    """The one pressure or height along a dimension that nothing else explains, if it has units."""
    free = dims - {dim for name in taken if name in labels for dim in labels[name].dims}
    found = [
        str(name)
        for name, field in labels.items()
        if len(field.dims) == 1
        and field.dims[0] in free
        and re.fullmatch("pressure|altitude|height", headers.words(str(name)))
        and stated_units(field.attrs)
    ]
    return {"level": found[0]} if len(found) == 1 else {}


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

    def rank(name: Hashable) -> int:
        """ARM's time_offset has the dates, where `time` has lost its units."""
        is_dated = axes.holds_dates(dataset[name])
        return {"time": 1 + 2 * is_dated, "time_offset": 2}.get(str(name), 0)

    if dated:
        roles["time"] = str(max(dated, key=lambda n: (variables[n].size, rank(n))))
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
    return values.set_dims(sizes).values.ravel()


def _meanings(flag: xr.DataArray, sizes: dict[Hashable, int]) -> np.ndarray:
    """A CF flag in its own words."""
    words = axes.text_attribute(flag, "flag_meanings").split()
    meanings = dict(zip(np.atleast_1d(flag.attrs["flag_values"]).tolist(), words, strict=False))
    return pd.Series(_values(flag, sizes)).map(meanings).fillna("").to_numpy(object)


def _is_turned(field: xr.DataArray, columns: Mapping[str, str]) -> bool:
    """Whether CF says that it is where a flow goes, and the user does not say what it is."""
    is_told = field.name in (columns.get("direction_to"), columns.get("direction_from"))
    name = axes.text_attribute(field, "standard_name") or str(field.name)
    return field.dtype.kind in "iuf" and not is_told and re.search(_TOWARDS, name) is not None


def _from_direction(towards: np.ndarray, field: xr.DataArray) -> np.ndarray:
    """Where a flow comes from. Beyond a turn, as 999, there is no direction."""
    half = np.pi if axes.text_attribute(field, "units").lower().startswith("rad") else 180.0
    is_valid = (towards >= -half * (1 + 1e-6)) & (towards <= 2 * half * (1 + 1e-6))
    # North is a whole turn, since 0 is a calm or a variable wind to some.
    return np.where(is_valid, 2 * half - (half - towards) % (2 * half), np.nan)
