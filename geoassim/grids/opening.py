"""Open gridded files as states."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing, warn
from geoassim.files import PathLike, existing, expanded
from geoassim.grids import axes, conventions
from geoassim.grids.axes import find_member, find_time, horizontal_rank
from geoassim.grids.blocks import rows_a_block
from geoassim.grids.conventions.meshes import with_heights
from geoassim.grids.conventions.roms import with_land_masked
from geoassim.grids.conventions.wrf import may_have_moved
from geoassim.grids.formats import open_dataset
from geoassim.grids.geometry import fitted_to, varies_by_member, with_levels_placed
from geoassim.grids.grib_choice import at_own_times, for_fields, has_own_times
from geoassim.grids.grid import SAME_PLACE, Grid
from geoassim.grids.layout import State, gridded_fields
from geoassim.grids.projections import is_grid_mapping
from geoassim.grids.times import Time, matching, show_range
from geoassim.progress import shown_as


@shown_as("Opening the state")
def open_state(
    path_or_paths: PathLike | Sequence[PathLike],
    *,
    variable: str | Sequence[str] | None = None,
    time: Time | None = None,
    chunks: Any = None,
    geometry: PathLike | None = None,
) -> State:
    """Open netCDF, Zarr or GRIB lazily: one file, or one file a member.

    Parameters
    ----------
    path_or_paths : str, Path or a sequence of them
        A path, a list of paths, or a pattern such as "member_*.nc". Several files must have the
        same fields, grid, levels and times.
    variable : str or sequence of str, optional
        The fields to keep. By default all.
    time : str or datetime64, optional
        Keep this time only. A date keeps all the times of its day.
    chunks : dict, int or str, optional
        The dask chunks, as in `xarray.open_dataset`. By default the file's own, cut into bands if
        need be so that a chunk's columns, with all their members and levels, fit in memory easily.
    geometry : str or Path, optional
        Another file on the same grid, with what the state's files lack: its positions, the surface
        pressure, or the pressure or height of its levels. CMAQ's METCRO3D is one, and so is the
        grid file of ICON or MPAS.

    Returns
    -------
    DataArray or Dataset
        The state, backed by dask. It is a DataArray if `variable` is one name, and otherwise a
        Dataset. Several files lie along a member dimension. Where the pressure or the height of the
        levels differs from column to column, it is in coordinates such as `air_pressure` and
        `altitude`, as the mean over any members. A projected grid has its latitude and longitude,
        and its projection as a scalar coordinate with the attributes of a CF grid mapping.

    Examples
    --------
    >>> import geoassim as ga
    >>> path = ga.datasets.path("era5_ensemble")
    >>> state = ga.open_state(path, variable="t", time="2017-01-01T12:00")
    >>> dict(state.sizes), state.attrs["units"]
    ({'member': 10, 'lat': 61, 'lon': 120}, 'K')
    """
    paths = expanded(path_or_paths)
    other = None if geometry is None else existing(geometry)

    def opened(path: Path, **options: Any) -> xr.Dataset:
        return _selected(open_dataset(path, **options), path, variable, time, other)

    chunks = _bands(opened(paths[0]), len(paths)) if chunks is None else chunks
    states = [opened(path, chunks=chunks, as_state=True) for path in paths]
    state = states[0] if len(states) == 1 else _as_members(states, paths)
    state.encoding["sources"] = [str(path) for path in paths]
    # Coordinates keep their encoding through an analysis, whose file needs what they refer to.
    for coord in state.coords.values():
        coord.encoding["sources"] = [str(path.resolve()) for path in paths]
    if not isinstance(variable, str):
        return state
    field = state[variable]
    field.encoding["sources"] = state.encoding["sources"]
    return field


def _bands(first: xr.Dataset, files: int) -> dict[Any, int]:
    fields = list(gridded_fields(first).values())
    dims, in_time = axes.position_dims(fields[0])
    Grid.of(fields[0].isel(dict.fromkeys(in_time, 0)))  # refuses positions that cannot be
    if not dims or fields[0].chunks is None:
        return {}
    own = {dim: fields[0].variable.chunksizes[dim][0] for dim in dims}
    a_point = files * sum(f.nbytes for f in fields) / np.prod([first.sizes[dim] for dim in dims])
    rows = rows_a_block(a_point * np.prod(list(own.values())[1:]))
    return {dims[0]: rows} if own[dims[0]] > 2 * rows else {}


def _selected(
    dataset: xr.Dataset,
    path: Path,
    variable: str | Sequence[str] | None,
    time: Time | None,
    geometry: Path | None,
) -> xr.Dataset:
    dataset = with_land_masked(for_fields(dataset, variable))
    dataset, beside = conventions.with_labels(dataset), None
    dataset = dataset if time is None else at_time(dataset, time, str(path))
    if geometry is not None:
        beside = conventions.with_labels(open_dataset(geometry, as_state=True))
        # Either may leave the positions to the other.
        with suppress(InputError):
            dataset = dataset if may_have_moved(dataset) else conventions.with_positions(dataset)
        with suppress(InputError):
            beside = conventions.with_positions(beside)
        beside = fitted_to(dataset, beside, geometry)
        dataset = _with_positions_of(dataset, beside)
    dataset = with_heights(conventions.with_positions(dataset), beside)
    fields = gridded_fields(dataset)
    names = (
        list(fields) if variable is None else [variable] if isinstance(variable, str) else variable
    )
    if absent := [name for name in names if name not in fields]:
        raise InputError(f"{path} has no field {listing(absent)}. It has {listing(fields, 30)}.")
    dataset = with_levels_placed(dataset, names, beside)
    return dataset if variable is None else dataset[list(names)]


def _with_positions_of(dataset: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    if axes.has_positions(dataset):
        return dataset
    other = other.squeeze([d for d, n in other.sizes.items() if n == 1 and d not in dataset.dims])
    return dataset.assign_coords(
        {
            name: coord.variable
            for name, coord in other.coords.items()
            if set(coord.dims) <= set(dataset.dims)
            and (
                any(horizontal_rank(name, coord, kind) for kind in ("latitude", "longitude"))
                or (name not in dataset and (is_grid_mapping(coord) or _is_derived_axis(coord)))
            )
        }
    )


def _is_derived_axis(coord: xr.DataArray | xr.Variable) -> bool:
    return coord.attrs.get("comment") == axes.FROM_PROJECTION and "standard_name" in coord.attrs


def at_time(state: xr.Dataset, time: Time, source: str) -> xr.Dataset:
    """The part of a state that a time selects; all of it if it has no dates to choose among."""
    if has_own_times(state):
        return at_own_times(state, time, source)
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
    if parameters := _parameters(states):
        warn(
            f"The members' files differ in {listing(parameters)}, and all members get the first "
            "file's. To keep each its own, as a parameter that is analysed, join the files with "
            f"xarray.concat along {dim!r}."
        )
    joined = xr.concat(
        [state.drop_vars(labels, errors="ignore") for state in states],
        dim,
        data_vars=list(gridded_fields(first)),
        coords="minimal",
        compat="override",
        join="override",
    )
    for name, coord in first.coords.items():
        if varies_by_member(coord) and dim not in coord.dims:
            each = xr.Variable.concat([state[name].variable for state in states], "file")
            joined = joined.assign_coords({name: each.mean("file", keep_attrs=True)})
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


def _parameters(states: list[xr.Dataset]) -> list[Any]:
    """The scalars in which the members' files differ."""
    return [
        name
        for name, one in states[0].data_vars.variables.items()
        if not one.dims
        and one.dtype.kind == "f"
        and "since" not in str(one.attrs.get("units"))
        and any(not one.equals(state.variables[name]) for state in states[1:])
    ]


def _agree(first: xr.Dataset, other: xr.Dataset, name: Any, member_dim: Any) -> bool:
    if name not in first.variables or name not in other.variables:
        return False
    a, b = first[name].variable, other[name].variable
    sizes = [{dim: n for dim, n in v.sizes.items() if dim != member_dim} for v in (a, b)]
    if sizes[0] != sizes[1] or a.attrs.get("units") != b.attrs.get("units"):
        return False
    # Lagged members may have started at different times.
    if name in first.data_vars or varies_by_member(a) or not (a.dims or name == find_time(first)):
        return True
    if _is_derived_axis(a):
        return True  # the positions are compared
    if a.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=1e-7, atol=SAME_PLACE, equal_nan=True))
    return bool(a.equals(b))
