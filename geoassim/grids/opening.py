"""Open gridded files as states."""

import importlib.util
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.files import PathLike, expanded
from geoassim.grids.axes import find_member, find_time
from geoassim.grids.chunks import rows_a_block
from geoassim.grids.grid import SAME_PLACE, Grid
from geoassim.grids.layout import State, gridded_fields, with_position_coords
from geoassim.grids.times import Time, as_times, matching, show_range
from geoassim.limits import within_limit

_OPTIONAL_ENGINES = ("zarr", "cfgrib")


def open_state(
    path_or_paths: PathLike | Sequence[PathLike],
    *,
    variable: str | Sequence[str] | None = None,
    time: Time | None = None,
    chunks: Any = None,
) -> State:
    """Open netCDF, Zarr or GRIB lazily: one file, or one file a member.

    Parameters
    ----------
    path_or_paths
        A path, a list of paths, or a pattern such as "member_*.nc".
    variable
        One name gives a DataArray. Several, or none, give a Dataset.
    time
        Keep this time only. A date keeps all the times of its day.
    chunks
        As in `xarray.open_dataset`. By default the file's own, cut into bands if need be so
        that a chunk's columns, with all their members and levels, fit in memory easily.
    """
    paths = expanded(path_or_paths)
    if chunks is None:
        chunks = _bands(_selected(open_dataset(paths[0]), paths[0], variable, time), len(paths))
    states = [_selected(open_dataset(path, chunks), path, variable, time) for path in paths]
    state = states[0] if len(states) == 1 else _as_members(states, paths)
    state.encoding["sources"] = [str(path) for path in paths]
    if not isinstance(variable, str):
        return state
    field = state[variable]
    field.encoding["sources"] = state.encoding["sources"]
    return field


def _bands(first: xr.Dataset, files: int) -> dict[Any, int]:
    fields = list(gridded_fields(first).values())
    dims = [dim for dim in fields[0].dims if dim in Grid.of(fields[0]).dims]
    if not dims or fields[0].chunks is None:
        return {}
    own = {dim: fields[0].chunksizes[dim][0] for dim in dims}
    a_point = files * sum(f.nbytes for f in fields) / np.prod([first.sizes[dim] for dim in dims])
    rows = rows_a_block(a_point * np.prod(list(own.values())[1:]))
    return {dims[0]: rows} if own[dims[0]] > 2 * rows else {}


def engine_of(path: Path) -> str | None:
    """xarray's name for the file's format, by its content."""
    if path.is_dir():
        return "zarr"
    try:
        with path.open("rb") as file:
            start = file.read(1024)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if b"\0" not in start:
        return None
    if start.startswith(b"CDF") or b"\x89HDF" in start:
        return "netcdf4"
    return "cfgrib" if b"GRIB" in start else None


def _handle(path: Path) -> Any:
    """One for all who read a file: with several, the netCDF library crashes on text variables."""
    import netCDF4

    state = path.stat()
    version = state.st_ino, state.st_mtime_ns, state.st_size
    return xr.backends.CachingFileManager(
        netCDF4.Dataset, str(path.resolve()), mode="r", manager_id=version
    )


def groups_of(path: Path) -> list[str]:
    """A netCDF file's groups, after a check of the sizes that its header claims."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    handle = _handle(path)
    try:
        with NETCDF4_PYTHON_LOCK:
            groups = [handle.acquire()]
            for group in groups:
                groups += group.groups.values()
                for dimension in group.dimensions.values():
                    within_limit(len(dimension), "values along one dimension", path)
            return [group.path for group in groups]
    except (OSError, RuntimeError, UnicodeError, AttributeError) as error:
        raise _damaged(path, error) from error


def _damaged(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or (str(error).splitlines() or [""])[0]
    return InputError(f"Cannot read {path}; is it cut off or damaged? ({cause})")


def _open_grib(path: Path, chunks: Any) -> xr.Dataset:
    """All of a file's fields. Where their levels or steps differ, each keeps axes of its own."""
    import cfgrib

    try:
        with warnings.catch_warnings(action="ignore"):
            options = {"indexpath": "", "errors": "raise"}
            parts = cfgrib.open_datasets(
                str(path), options, chunks=chunks or {}, decode_timedelta=True
            )
    except Exception as error:
        # ecCodes has a class of its own for each way in which a message can be wrong.
        raise _damaged(path, error) from error
    if not parts:
        raise InputError(f"{path} has no field that cfgrib can read.")
    merged = parts[0]
    for number, part in enumerate(parts[1:], 2):
        differing = [
            n
            for n in part.variables
            if n in merged.variables
            and (n in part.data_vars or not part.variables[n].equals(merged.variables[n]))
        ]
        part = part.rename({name: f"{name}_{number}" for name in differing})
        merged = merged.merge(part, compat="override", join="exact")
    # A Dataset would label every field with each one's single level.
    shared = set.intersection(*(set(part.coords) for part in parts))
    lone = [
        n
        for n, c in merged.coords.items()
        if not c.dims and (n not in shared or f"{n}_2" in merged.coords)
    ]
    return merged.drop_vars([name for name in lone if name not in ("time", "valid_time")])


def open_dataset(path: Path, chunks: Any = None, group: str | None = None) -> xr.Dataset:
    """Open a file of any of the three formats, or say why it cannot be."""
    if (engine := engine_of(path)) is None:
        raise InputError(f"{path} is not a netCDF, Zarr or GRIB file.")
    if engine in _OPTIONAL_ENGINES and importlib.util.find_spec(engine) is None:
        raise InputError(f"Reading {path} needs another package: pip install {engine}")
    if engine == "cfgrib":
        return _open_grib(path, chunks)
    source: Any = path
    if engine == "netcdf4":
        handle = _handle(path)
        groups_of(path)
        source, engine = xr.backends.NetCDF4DataStore(handle, group, "r"), "store"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The specified chunks separate")
            dataset = xr.open_dataset(
                source, engine=engine, chunks=chunks or {}, decode_timedelta=False
            )
    except (
        OSError,
        ValueError,
        EOFError,
        KeyError,
        RuntimeError,
        AttributeError,
        OverflowError,
    ) as error:
        raise _damaged(path, error) from error
    _check_classic_is_whole(path)
    return dataset


def _check_classic_is_whole(path: Path) -> None:
    """The netCDF library reads zeros past the end of a cut-off classic file; SciPy does not."""
    if path.is_dir():
        return
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        file.seek(0)
        try:
            netcdf_file(file, mmap=True).close()
        except (ValueError, TypeError, IndexError):
            raise InputError(f"{path} is cut off: it is shorter than its header says.") from None


def _selected(
    dataset: xr.Dataset, path: Path, variable: str | Sequence[str] | None, time: Time | None
) -> xr.Dataset:
    dataset = _with_wrf_times(with_position_coords(dataset))
    fields = gridded_fields(dataset)
    if variable is not None:
        names = [variable] if isinstance(variable, str) else list(variable)
        if absent := [name for name in names if name not in fields]:
            raise InputError(
                f"{path} has no field {listing(absent)}. It has {listing(fields, 30)}."
            )
        dataset = dataset[names]
    return dataset if time is None else at_time(dataset, time, str(path))


def _with_wrf_times(dataset: xr.Dataset) -> xr.Dataset:
    """WRF writes its times as text, and all zeros where there is none."""
    if (
        "Times" not in dataset
        or dataset["Times"].ndim != 1
        or dataset["Times"].dtype.kind not in "SUO"
    ):
        return dataset
    texts = np.char.replace(dataset["Times"].values.astype(str), "_", "T")
    with suppress(InputError):
        if not texts[0].startswith("0000"):
            dataset = dataset.assign_coords(valid_time=(dataset["Times"].dims, as_times(texts)))
    return dataset.drop_vars("Times")


def at_time(state: xr.Dataset, time: Time, source: str) -> xr.Dataset:
    """The part of a state that a time selects; all of it if it has no dates to choose among."""
    name = find_time(state)
    if name is None or name not in state.coords:
        return state
    times = np.ravel(state[name].values)
    chosen = np.flatnonzero(matching(times, time))
    if not len(chosen):
        raise InputError(f"{source} has nothing at {time}. It covers {show_range(times)}.")
    if not state[name].dims:
        return state
    dim = max(state[name].dims, key=state.sizes.__getitem__)
    return state.isel({dim: chosen[0] if len(chosen) == 1 else chosen})


def _as_members(states: list[xr.Dataset], paths: list[Path]) -> xr.Dataset:
    first = states[0]
    dim = find_member(first) or "member"
    labels = [
        name
        for name, coord in first.coords.items()
        if coord.dims == (dim,) or (not coord.dims and find_member(coord.expand_dims(name)))
    ]
    for state, path in zip(states[1:], paths[1:], strict=True):
        for name in set(first.variables).union(state.variables).difference(labels):
            if not _agree(first, state, name, dim):
                raise InputError(
                    f"{path} and {paths[0]} differ in {name}, so they are not members of one "
                    "ensemble. Members need the same fields, grid, levels and times."
                )
    joined = xr.concat(
        [state.drop_vars(labels, errors="ignore") for state in states],
        dim,
        data_vars=list(gridded_fields(first)),
        coords="minimal",
        compat="override",
        join="override",
    )
    # The files' own labels stay, if they tell the members apart.
    own = [
        np.ravel(state[labels[0]].values)
        for state in states
        if labels and labels[0] in state.coords
    ]
    numbers = np.concatenate(own) if own else np.zeros(0)
    if len(np.unique(numbers)) != joined.sizes[dim] or numbers.dtype.kind not in "iu":
        numbers = np.arange(joined.sizes[dim])
    return joined.assign_coords({dim: (dim, numbers, {"standard_name": "realization"})})


def _agree(first: xr.Dataset, other: xr.Dataset, name: Any, member_dim: Any) -> bool:
    if name not in first.variables or name not in other.variables:
        return False
    a, b = first[name].variable, other[name].variable
    sizes = [{dim: n for dim, n in v.sizes.items() if dim != member_dim} for v in (a, b)]
    if sizes[0] != sizes[1] or a.attrs.get("units") != b.attrs.get("units"):
        return False
    # Lagged members may have started at different times.
    if name in first.data_vars or not (a.dims or name == find_time(first)):
        return True
    if a.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=1e-7, atol=SAME_PLACE, equal_nan=True))
    return bool(a.equals(b))
