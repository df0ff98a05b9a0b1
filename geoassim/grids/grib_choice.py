"""Choose fields and times of a GRIB file, whose fields may each have axes of their own."""

import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing, option, warn
from geoassim.grids.axes import text_attribute
from geoassim.grids.times import Time, matching, show_range

_GRID_DIMS = r"(latitude|longitude|x|y|values)(_\d+)?"
_NUMBERED = re.compile(r"(.+)_(\d+)")
_SAME_FIELD = ("paramId", "typeOfLevel", "stepType", "gridType", "numberOfPoints", "dataType")


def is_grib(dataset: xr.Dataset) -> bool:
    return "grib" in dataset.encoding


def for_fields(dataset: xr.Dataset, variable: str | Sequence[str] | None) -> xr.Dataset:
    """Some fields, as if the file held only them and what may place their levels."""
    if not is_grib(dataset):
        return dataset
    source, left_out = dataset.encoding["source"], dataset.attrs.get("GRIB_left_out", "")
    if left_out and (variable is None or dataset.encoding["grib"]["damaged"]):
        warn(f"Left out of {source}: {left_out}.")
    if variable is None:
        return dataset
    names = [variable] if isinstance(variable, str) else list(variable)
    for name in names:
        if name not in (dataset := with_former_name(dataset, name, names)).data_vars:
            refuse_unclear(dataset, name)
            return dataset
    dims = {dim for name in names for dim in dataset.variables[name].dims}
    fields = {}
    for key, field in dataset.data_vars.variables.items():
        own = [dim for dim in field.dims if dim not in dims]
        # The ground is the same at any time.
        if not own or (key == "orog" and all(str(d).startswith(("time", "step")) for d in own)):
            fields[key] = field.isel(dict.fromkeys(own, 0))
    others = [name for name in dataset.data_vars if name not in fields]
    dataset = dataset.drop_vars(others).assign(fields)
    return tidied(dataset.drop_dims([dim for dim in dataset.dims if dim not in dims]), names)


def refuse_unclear(dataset: xr.Dataset, name: str, keyword: str = "variable") -> None:
    """Say why a GRIB file has no field of a name, if it does have such messages."""
    if not is_grib(dataset):
        return
    source, parameters = dataset.encoding["source"], dataset.encoding["grib"]["parameters"]
    if alike := [field for field, parameter in parameters.items() if parameter == name]:
        raise InputError(
            f"{source} has {name} on several types of level. Choose among {listing(alike, 30)}, "
            f"as with {option(keyword, alike[0])}."
        )
    for text in dataset.attrs.get("GRIB_left_out", "").split("; "):
        if text.startswith(f"{name} on "):
            raise InputError(f"Cannot read this from {source}: {text}.")


def with_former_name(dataset: xr.Dataset, name: str, kept: Sequence[str] = ()) -> xr.Dataset:
    """Rename a field that is asked for as in release 1.0. Today's name stays if it is `kept`."""
    if not is_grib(dataset) or name in dataset or (today := _called_today(dataset, name)) is None:
        return dataset
    dataset = dataset.assign({name: dataset.variables[today]})
    return dataset if today in kept else dataset.drop_vars([today])


def _called_today(dataset: xr.Dataset, name: str) -> Hashable | None:
    """The field that release 1.0 knew as t_3, by the number of its part in `open_datasets`."""
    import cfgrib

    parameters = dataset.encoding["grib"]["parameters"]
    match = _NUMBERED.fullmatch(name)
    if not match or match[1] not in parameters.values():
        return None
    old, number = match[1], int(match[2])
    with warnings.catch_warnings(action="ignore"):
        options = {"indexpath": "", "errors": "ignore"}
        parts = cfgrib.open_datasets(dataset.encoding["source"], options)
    if not 1 < number <= len(parts) or old not in parts[number - 1]:
        return None
    if not any(old in part for part in parts[: number - 1]):
        return None

    def traits(field: xr.Variable) -> list[Any]:
        return [field.size, *(field.attrs.get(f"GRIB_{key}") for key in _SAME_FIELD)]

    wanted = traits(parts[number - 1].variables[old])
    return next((n for n, v in dataset.data_vars.variables.items() if traits(v) == wanted), None)


def tidied(dataset: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """With scalars for the single values that some fields share, and plain names where free."""
    if not is_grib(dataset):
        return dataset
    fields = [dataset.variables[name] for name in names]
    mappings = {field.attrs.get("grid_mapping") for field in fields}
    dataset = dataset.drop_vars(
        [
            n
            for n, c in dataset.coords.items()
            if "grid_mapping_name" in c.attrs and n not in mappings
        ]
    )
    single = [
        dim
        for dim, size in dataset.sizes.items()
        if size == 1
        and not re.fullmatch(_GRID_DIMS, str(dim))
        and all(dim in field.dims for field in fields)
    ]
    dataset, plain = dataset.isel(dict.fromkeys(single, 0)), {}
    taken = {*dataset.variables, *dataset.dims}
    for name in dict.fromkeys([*dataset.dims, *dataset.coords]):
        match = _NUMBERED.fullmatch(str(name))
        if match and name not in mappings and match[1] not in taken:
            plain[name] = match[1]
            taken.add(match[1])
    return dataset.rename(plain)


def along_valid_time(dataset: xr.Dataset) -> xr.Dataset:
    """Forecasts that follow each other, as ERA5's sums do, as one series."""
    for valid in _valid_times(dataset) if is_grib(dataset) else ():
        if valid.ndim == 2 and len(np.unique(valid)) == valid.size:
            order = np.unravel_index(np.argsort(valid.values, axis=None), valid.shape)
            starts, steps = valid.dims
            at = {dim: xr.Variable(starts, i) for dim, i in zip(valid.dims, order, strict=True)}
            dataset = dataset.drop_vars([starts, steps]).isel(at)
    return dataset


def has_own_times(dataset: xr.Dataset) -> bool:
    """Whether a GRIB file's fields are not all at the same times."""
    return is_grib(dataset) and len(_valid_times(dataset)) > 1


def _valid_times(dataset: xr.Dataset) -> list[xr.DataArray]:
    return [c for c in dataset.coords.values() if text_attribute(c, "standard_name") == "time"]


def at_own_times(dataset: xr.Dataset, time: Time, source: str) -> xr.Dataset:
    """The fields that have a time, each at that time."""
    everything = np.concatenate([np.ravel(coord.values) for coord in _valid_times(dataset)])
    if not matching(everything, time).any():
        raise InputError(f"{source} has nothing at {time}. It covers {show_range(everything)}.")
    for coord in _valid_times(dataset):
        at = np.nonzero(matching(np.ravel(coord.values), time).reshape(coord.shape))
        if len(at[0]):
            dataset = dataset.isel({d: np.unique(i) for d, i in zip(coord.dims, at, strict=True)})
        else:
            dataset = dataset.drop_dims(coord.dims)
    used = {dim for field in dataset.data_vars.variables.values() for dim in field.dims}
    dataset = dataset.drop_dims([dim for dim in dataset.dims if dim not in used])
    left = _valid_times(dataset)
    if len(left) > 1 and len(np.unique(np.concatenate([np.ravel(c) for c in left]))) == 1:
        first = {dim: 0 for coord in left for dim in coord.dims}
        valid = left[0].variable.isel(first, "ignore")
        dataset = dataset.isel(first, drop=True).assign_coords(valid_time=valid)
    return tidied(dataset, list(dataset.data_vars))
