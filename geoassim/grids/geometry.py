"""Coordinates that place a field's levels, so that it needs no other field of its file."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids import axes
from geoassim.grids.formulas import COORDINATES, Formulas
from geoassim.grids.grid import SAME_PLACE
from geoassim.grids.levels import Levels
from geoassim.grids.times import on_one_scale, show_range
from geoassim.units import are_alike

_KINDS = ("latitude", "longitude")
_SAME_POSITION = 25 * SAME_PLACE  # two programs may compute a projection differently


def with_levels_placed(
    dataset: xr.Dataset, names: Iterable[str], beside: xr.Dataset | None = None
) -> xr.Dataset:
    """Add the pressure and the height of some fields' levels, as lazy coordinates.

    Where only the surface pressure is lacking, the coefficients become coordinates instead.
    `beside` has further variables to draw on, which are not kept.
    """
    pool = dataset if beside is None else _pooled(dataset, beside)
    added: dict[Hashable, xr.Variable] = {}
    used: set[Hashable] = set()
    for field in {frozenset(pool[name].dims): pool[name] for name in names}.values():
        # A field that is of no use must not stop the file from opening.
        with suppress(InputError):
            for name, variable in _coordinates_of(pool, field, used).items():
                if not any(_is_same(name, variable, *other) for other in added.items()):
                    added[_free(name, variable, {*dataset.variables, *added})] = variable
    inputs = {name: _apart(dataset.variables[name]) for name in dataset.data_vars if name in used}
    return dataset.assign(inputs).assign_coords(added)


def _apart(variable: xr.Variable) -> xr.Variable:
    """With a task of its own, as dask.compute loses a Dataset's variable that feeds another."""
    return variable if variable.chunks is None else variable.copy(data=variable.data * 1)


def _coordinates_of(
    pool: xr.Dataset, field: xr.DataArray, used: set[Hashable]
) -> dict[str, xr.Variable]:
    """Also adds the names of the variables that they are made of to `used`."""
    time, member = axes.find_time(field), axes.find_member(field)
    positions = [axes.find_horizontal(field, kind) for kind in _KINDS]
    in_time = () if time is None else field[time].dims
    grid = [
        d for d in field.dims if any(d in field[n].dims for n in positions) and d not in in_time
    ]
    level = axes.find_level(field, (*grid, *in_time, member))
    if level is None or field[level].size < 2:
        return {}
    formulas = Formulas(pool, field, Levels.of(field[level], pool), grid)
    found, own = formulas.found(), formulas.of_coordinates()
    coordinates = {}
    used |= formulas.used
    for kind in found.keys() - own.keys():
        name, attrs = COORDINATES[kind]
        attrs = {"long_name": name.replace("_", " "), **attrs, "comment": axes.DERIVED}
        variable = _apart(xr.Variable(found[kind].dims, found[kind].data, attrs))
        chunks = {d: c for d, c in field.variable.chunksizes.items() if d in variable.dims}
        coordinates[name] = variable.chunk(chunks) if chunks else variable
    if "pressure" not in found and (terms := formulas.coefficients()) is not None:
        for name, term, units in zip(axes.KEPT_COEFFICIENTS, terms, ("Pa", "1"), strict=False):
            attrs = {"long_name": name.replace("_", " "), "units": units, "comment": axes.DERIVED}
            coordinates[name] = xr.Variable(term.dims, term.data, attrs)
    return dict(sorted(coordinates.items()))


def _is_same(name: str, variable: xr.Variable, other_name: Hashable, other: xr.Variable) -> bool:
    return str(other_name).startswith(name) and set(variable.dims) == set(other.dims)


def _free(name: str, variable: xr.Variable, taken: set[Hashable]) -> str:
    staggered = {"west_east_stag": "_u", "south_north_stag": "_v", "bottom_top_stag": "_w"}
    name += "".join(staggered.get(str(dim), "") for dim in variable.dims)
    numbered = (name if number == 1 else f"{name}_{number}" for number in range(1, len(taken) + 3))
    return next(one for one in numbered if one not in taken)


def varies_by_member(coord: xr.DataArray | xr.Variable) -> bool:
    """Whether a coordinate is a pressure or a height in each column, which members differ in."""
    units = axes.text_attribute(coord, "units")
    return coord.ndim > 1 and (are_alike(units, "Pa") or are_alike(units, "m"))


def without_derived(state: Any) -> Any:
    return state.drop_vars(
        [
            n
            for n, c in state.coords.items()
            if c.attrs.get("comment") == axes.DERIVED and c.ndim > 1
        ]
    )


def fitted_to(dataset: xr.Dataset, other: xr.Dataset, source: object) -> xr.Dataset:
    """Another file's variables at a dataset's times, levels and points, with its dimensions."""
    ours, theirs = axes.find_time(dataset), axes.find_time(other)
    if ours in dataset.coords and theirs in other.coords and other[theirs].ndim:
        nodes, wanted = on_one_scale(other[theirs].values, np.ravel(dataset[ours].values))
        at = np.abs(nodes - wanted[:, None]).argmin(axis=1)
        if len(nodes) > 1 and (np.abs(nodes[at] - wanted) > 1).any():
            raise InputError(
                f"{source} covers {show_range(other[theirs].values)}, and lacks some of the "
                f"state's times ({show_range(np.ravel(dataset[ours].values))}). Choose a time that "
                "both have."
            )
        dim, is_one = other[theirs].dims[0], len(nodes) == 1 or not dataset[ours].ndim
        other = other.drop_vars([theirs]).isel({dim: at[0] if is_one else at}, drop=True)
        other = other if is_one else _renamed(other, dim, dataset[ours].dims[0])
    for dim in [dim for dim in other.dims if dim not in dataset.dims]:
        if len(alike := _counterparts(dataset, other, dim)) == 1:
            other = _renamed(other, dim, alike[0])
    for dim in [dim for dim in other.dims if dim in dataset.dims]:
        other = _at_labels(dataset, other, dim, source)
    for kind in _KINDS:
        names = [axes.find_horizontal(one, kind) for one in (dataset, other)]
        if None not in names and other[names[1]].ndim > 1:
            apart = dataset[names[0]].variable - other[names[1]].variable
            if abs((apart + 180) % 360 - 180).max() > _SAME_POSITION:
                raise InputError(
                    f"{source} is on another grid: its {kind}s differ from the state's."
                )
    return other


def _counterparts(dataset: xr.Dataset, other: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The dataset's dimensions that one of another name may be."""
    for kind in _KINDS:
        if dim == axes.find_horizontal(other, kind):
            name = axes.find_horizontal(dataset, kind)
            return [name] if name in dataset.dims else []
    sizes = dataset.sizes.items()
    return [name for name, size in sizes if size == other.sizes[dim] > 1 and name not in other.dims]


def _renamed(other: xr.Dataset, dim: Hashable, name: Hashable) -> xr.Dataset:
    return other if dim == name else other.drop_vars([name], errors="ignore").rename({dim: name})


def _at_labels(dataset: xr.Dataset, other: xr.Dataset, dim: Any, source: object) -> xr.Dataset:
    is_labelled = all(
        dim in one.coords and one[dim].dtype.kind in "iuf" for one in (dataset, other)
    )
    if other.sizes[dim] == 1 < dataset.sizes[dim]:
        return other.isel({dim: 0}, drop=True)
    if is_labelled:
        apart = dataset[dim].values[:, None].astype(float) - other[dim].values
        apart = (
            (apart + 180) % 360 - 180 if dim == axes.find_horizontal(dataset, _KINDS[1]) else apart
        )
        if (np.abs(apart).min(axis=1) <= SAME_PLACE + 1e-6 * np.abs(dataset[dim].values)).all():
            return other.drop_vars(dim).isel({dim: np.abs(apart).argmin(axis=1)})
    elif other.sizes[dim] == dataset.sizes[dim]:
        return other.drop_vars(dim, errors="ignore")
    raise InputError(f"{source} is not on the state's grid and levels: they differ along {dim}.")


def _pooled(dataset: xr.Dataset, beside: xr.Dataset) -> xr.Dataset:
    more = {name: one for name, one in beside.variables.items() if name not in dataset.variables}
    pool = dataset.assign(more)
    # A GRIB file brings the coefficients that a netCDF file of the same model lacks.
    pv = next((v.attrs["GRIB_pv"] for v in beside.variables.values() if "GRIB_pv" in v.attrs), None)
    return pool.assign_attrs(beside.attrs | dataset.attrs | ({} if pv is None else {"GRIB_pv": pv}))
