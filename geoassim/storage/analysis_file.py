"""The analysis file. docs/reference/formats.md describes its format."""

import datetime
import json
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from geoassim._version import __version__
from geoassim.errors import InputError, either, listing
from geoassim.files import PathLike, written_whole
from geoassim.grids.formats import open_dataset
from geoassim.grids.layout import UNNAMED, State, gridded_fields
from geoassim.progress import step
from geoassim.storage import zarr_folder
from geoassim.storage.cf import as_cf, cf_order, storable
from geoassim.storage.streaming import add_group, write_all_but_lazy, write_and_compute

FORMAT = 1
_SUFFIXES = {
    "mean": "",
    "variance": "_variance",
    "increment": "_increment",
    "ensemble": "_ensemble",
}


def write(
    path: PathLike,
    *,
    observations: xr.Dataset,
    members: bool,
    attrs: Mapping[str, Any],
    inputs: Sequence[str],
    as_zarr: bool = False,
    **states: Any,
) -> None:
    if members and states["ensemble"] is None:
        raise InputError(
            f"This analysis ({attrs.get('method')}) has no members to write. Use an ensemble "
            f"method, or leave out {either('members=True', '--members')}."
        )
    if not members:
        del states["ensemble"]
    dataset = _combined(states, attrs)
    with step("Writing"), written_whole(path, inputs, as_folder=as_zarr) as scratch:
        if not as_zarr:
            _add_table(write_and_compute(dataset, scratch, observations), scratch)
            return
        # A file whose name begins with the scratch's is cleared with that.
        left = write_all_but_lazy(dataset, source := scratch.with_name(f"{scratch.name}.nc"))
        zarr_folder.copy_group(source, scratch, None, left)
        _add_table(zarr_folder.fill(scratch, left, observations), source)
        zarr_folder.finish(source, scratch)


def _add_table(table: xr.Dataset, path: Path) -> None:
    table = as_cf(table.rename(_stored_names(list(table.variables))), observations=True)
    add_group(table, path, "observations")


def _stored_names(names: list[Any]) -> dict[Hashable, str]:
    """Names of letters, digits and underscores, as CF asks."""
    stored = {}
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_]+", "_", str(name)).strip("_")
        stored[name] = plain if re.match("[A-Za-z]", plain) else f"{UNNAMED}_{plain}"
    return stored


def _combined(states: dict[str, State], settings: Mapping[str, Any]) -> xr.Dataset:
    mean = states["mean"]
    datasets = {
        part: state
        if isinstance(state, xr.Dataset)
        else state.to_dataset(name=mean.name or UNNAMED)
        for part, state in states.items()
    }
    parameters = settings["parameters"].split(", ") if "parameters" in settings else []
    names = _stored_names(
        [*(f.name for f in gridded_fields(datasets["mean"]).values()), *parameters]
    )
    combined = datasets["mean"].drop_vars(names)
    if "ensemble" in datasets:
        combined = combined.merge(
            datasets["ensemble"].drop_vars(names), compat="override", join="exact"
        )
    orders = {}
    for name, stored in names.items():
        for part, dataset in datasets.items():
            if (key := stored + _SUFFIXES[part]) in combined.variables:
                raise InputError(f"Two variables would be stored as {key}; rename {name}.")
            order = dataset[name].dims if name in parameters else cf_order(dataset[name])
            combined[key] = dataset[name].variable.transpose(*order).copy(deep=False)
            orders[key] = list(map(str, dataset[name].dims))
            if part in ("mean", "ensemble"):
                combined[key].attrs.setdefault("long_name", str(name))
        combined[stored].attrs["ancillary_variables"] = f"{stored}_variance {stored}_increment"
    now = datetime.datetime.now(datetime.UTC)
    history = f"{now:%Y-%m-%dT%H:%M:%SZ} analysed by geoassim {__version__}"
    if isinstance(mean, xr.Dataset) and "history" in mean.attrs:
        history += f"\n{mean.attrs['history']}"
    contents = {
        "fields": {stored: str(name) for name, stored in names.items()},
        "dimensions": orders,
        "dataset": isinstance(mean, xr.Dataset),
        "settings": list(settings),
    }
    combined.attrs = {
        "Conventions": "CF-1.11",
        "title": f"Analysis of {listing(names)}",
        "source": f"geoassim {__version__}",
        "history": history,
        **{key: storable(value) for key, value in settings.items()},
        "geoassim_format": storable(FORMAT),
        "geoassim_contents": json.dumps(contents),
    }
    return as_cf(combined)


@contextmanager
def opened_fields(path: Path) -> Iterator[tuple[list[xr.DataArray], dict[Any, Any]]]:
    """A file's estimated variables as they are stored, to be read by slices, and its settings."""
    with xr.open_dataset(path, engine="netcdf4", cache=False, decode_timedelta=False) as dataset:
        contents = json.loads(dataset.attrs["geoassim_contents"])
        settings = {key: dataset.attrs[key] for key in ("source", *contents["settings"])}
        yield [dataset[name] for name in contents["dimensions"]], settings


def read(path: Path) -> dict[str, Any]:
    """The arguments of an `Analysis`."""
    import dask

    dataset = open_dataset(path)
    version = dataset.attrs.get("geoassim_format")
    if version is None:
        raise InputError(f"{path} is not an analysis that geoassim wrote.")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a later geoassim. Upgrade to open it.")
    contents = json.loads(dataset.attrs["geoassim_contents"])
    names = contents["fields"]
    fields = [stored + suffix for stored in names for suffix in _SUFFIXES.values()]
    if absent := [n for n in fields if n not in dataset and not n.endswith("_ensemble")]:
        raise InputError(f"{path} is not a whole analysis: it lacks {listing(absent)}.")
    others = dataset.drop_vars(fields, errors="ignore").drop_attrs(deep=False)

    def state(suffix: str) -> State | None:
        if any(stored + suffix not in dataset for stored in names):
            return None
        keys = {name: stored + suffix for stored, name in names.items()}
        own = {
            name: dataset[key].transpose(*contents["dimensions"][key]) for name, key in keys.items()
        }
        for field in own.values():
            field.attrs.pop("ancillary_variables", None)
        if not contents["dataset"]:
            ((name, field),) = own.items()
            return field.rename(name)
        member_dims = {dim for n in fields if n in dataset for dim in dataset[n].dims}
        member_dims -= {dim for field in own.values() for dim in field.dims}
        return others.drop_dims(member_dims & set(others.dims)).assign(own)

    # A Zarr group is a folder.
    rows = (path / "observations", None) if path.is_dir() else (path, "observations")
    with open_dataset(rows[0], group=rows[1]) as observations:
        observations.load(scheduler=dask.get)  # by name, dask would import distributed
    return {
        **{part: state(suffix) for part, suffix in _SUFFIXES.items()},
        "observations": observations,
        "attrs": {key: dataset.attrs[key] for key in contents["settings"] if key in dataset.attrs},
    }
