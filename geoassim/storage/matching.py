"""Find where a background lies in its files, and check that they hold it.

Coordinates only propose a place, since a dimension may have none and a user may change them. The
values decide: every one of the background must be the file's own.
"""

from collections.abc import Hashable, Iterable
from itertools import product

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids import axes
from geoassim.grids.blocks import chunked_like, is_lazy
from geoassim.grids.grid import Grid
from geoassim.grids.sphere import unit_vectors

Fields = dict[str, xr.DataArray]
# For each dimension of a stored field, the positions along it of the background's values.
Index = dict[Hashable, np.ndarray]

_SAMPLE = 256  # points of a map by which levels, times and members are told apart
_NEAR = 2e-6  # of the Earth's radius, which is more than float32 rounds a position by


class Mismatch(Exception):
    """Carries the name of a field whose values are not those of the files."""


def named_as_stored(field: xr.DataArray, stored: xr.DataArray) -> xr.DataArray:
    """A field with the dimensions of the stored one. Those it was selected from have length 1."""
    finders = (
        axes.find_member,
        axes.find_time,
        axes.find_level,
        lambda one: axes.find_horizontal(one, "latitude"),
        lambda one: axes.find_horizontal(one, "longitude"),
    )
    for find in finders:
        ours, theirs = find(field), find(stored)
        is_free = ours not in (None, *stored.dims, *stored.coords)
        if is_free and theirs not in (None, *field.dims, *field.coords):
            field = field.rename({ours: theirs})
    for dim in set(field.dims) - set(stored.dims):
        own = stored[dim].dims if dim in stored.coords else ()
        if len(own) == 1 and own[0] not in field.dims:
            field = field.swap_dims({dim: own[0]})
        elif field.sizes[dim] == 1:
            field = field.squeeze([dim])
        else:
            raise InputError(
                f"The background's {stored.name} has a dimension {dim!r}, and the file's has "
                f"{listing(stored.dims)}. Keep the file's dimensions and their names."
            )
    return field


def spanning(variable: xr.Variable, dims: Iterable[Hashable]) -> xr.Variable:
    """A variable with just these dimensions, in their order."""
    dims = list(dims)
    lacking = [dim for dim in dims if dim not in variable.dims]
    return (variable.set_dims([*lacking, *variable.dims]) if lacking else variable).transpose(*dims)


def located(
    fields: Fields, stored: Fields, member: Hashable | None, slack: dict[str, float]
) -> dict[str, Index]:
    """Where each field lies in the stored one of its name. Values may differ by their `slack`."""
    across = {name: _grid_dims(field, stored[name]) for name, field in fields.items()}
    search = _Search()
    for name, field in fields.items():
        for dim in stored[name].dims:
            if dim not in across[name]:
                search.start(field, stored[name], dim, by_labels=dim != member)
    places: dict[Hashable, Index] = {}
    indexes, witnesses = {}, []
    for name, field in fields.items():
        grid = (axes.find_horizontal(field, "latitude"), *across[name], *field.sizes.items())
        if grid not in places:
            first = {d: search.of(field, d)[0].argmax() for d in search.dims(field, stored[name])}
            places[grid] = _on_grid(field, stored[name].isel(first), across[name])
        indexes[name] = places[grid]
        both = field.variable, stored[name].variable
        if not search.narrow(field, *both, indexes[name], slack.get(name, 0)):
            raise Mismatch(name)
        witnesses += [(name, key) for key in field.coords if key in stored[name].coords]
    # Where the values are the same on several levels, their pressures or heights are not.
    for key, name in {key: name for name, key in witnesses}.items():
        ours, theirs = fields[name][key].variable, stored[name][key].variable
        if {ours.dtype.kind, theirs.dtype.kind} <= set("iuf") and set(ours.dims) <= set(
            theirs.dims
        ):
            search.narrow(fields[name], ours, theirs, indexes[name], 0)
    indexes = {
        name: {
            dim: indexes[name][dim] if dim in across[name] else search.result(field, dim)
            for dim in stored[name].dims
        }
        for name, field in fields.items()
    }
    _check_values(fields, stored, indexes, slack)
    return indexes


def _grid_dims(field: xr.DataArray, stored: xr.DataArray) -> list[Hashable]:
    """With any that the background was selected from, as a section is."""
    names = (axes.find_horizontal(stored, kind) for kind in ("latitude", "longitude"))
    lone = [stored[name].dims[0] for name in names if name and stored[name].ndim == 1]
    return [dim for dim in stored.dims if dim in (*Grid.of(field).dims, *lone)]


class _Search:
    """For each dimension off the grid, which stored positions each of the background's may be.

    Fields share it, so that one which is the same everywhere is placed by the others.
    """

    def __init__(self) -> None:
        self.possible: dict[tuple[Hashable, bool], np.ndarray] = {}

    def of(self, field: xr.DataArray, dim: Hashable) -> np.ndarray:
        return self.possible[dim, dim in field.dims]

    def dims(self, field: xr.DataArray, stored: xr.DataArray | xr.Variable) -> list[Hashable]:
        return [dim for dim in stored.dims if (dim, dim in field.dims) in self.possible]

    def start(
        self, field: xr.DataArray, stored: xr.DataArray, dim: Hashable, by_labels: bool
    ) -> None:
        if (dim, dim in field.dims) in self.possible:
            return
        possible = np.ones((field.sizes.get(dim, 1), stored.sizes[dim]), bool)
        for name, theirs in stored.coords.items() if by_labels else ():
            if theirs.dims == (dim,) and name in field.coords and set(field[name].dims) <= {dim}:
                ours = axes.loaded(field[name]).values.reshape(-1, 1)
                if ours.dtype.kind == theirs.dtype.kind:
                    narrowed = possible & (ours == axes.loaded(theirs).values)
                    possible = narrowed if narrowed.any(axis=1).all() else possible
        self.possible[dim, dim in field.dims] = possible

    def narrow(
        self, field: xr.DataArray, ours: xr.Variable, theirs: xr.Variable, grid: Index, slack: float
    ) -> bool:
        """Keep the positions at which some points' values agree, unless that leaves none."""
        dims = self.dims(field, theirs)
        if all((self.of(field, dim).sum(axis=1) == 1).all() for dim in dims):
            return True
        if not set(theirs.dims) <= {*dims, *grid}:
            return False
        count = round(_SAMPLE ** (1 / len(grid)))
        points = {
            dim: np.unique(np.linspace(0, len(at) - 1, count).astype(int))
            for dim, at in grid.items()
            if dim in theirs.dims
        }
        kept = {dim: np.flatnonzero(self.of(field, dim).any(axis=0)) for dim in dims}
        order = [*dims, *points]
        ours = spanning(ours, order)
        if ours.shape[: len(dims)] != tuple(len(self.of(field, dim)) for dim in dims):
            return False
        ours = ours.isel({dim: at for dim, at in points.items() if ours.sizes[dim] > 1})
        theirs = cut(theirs, kept | {dim: grid[dim][at] for dim, at in points.items()})
        a, b = (v.transpose(*order).values for v in (ours, theirs))
        a, b = (v.reshape(*v.shape[: len(dims)], -1) for v in (a, b))
        possible = [self.of(field, dim)[:, kept[dim]] for dim in dims]
        # Along lines through the first, the middle and the last map.
        for share, (axis, size) in product((0, 0.5, 1), enumerate(a.shape[:-1])):
            at = [int(share * (n - 1)) for n in a.shape[:-1]]
            for at[axis] in range(size):
                rows = [np.flatnonzero(one[i]) for one, i in zip(possible, at, strict=True)]
                agrees = np.all(~_differ(a[*at], b[np.ix_(*rows)], slack), axis=-1)
                if not agrees.any():
                    return False
                others = tuple(n for n in range(len(dims)) if n != axis)
                possible[axis][at[axis], rows[axis]] = np.any(agrees, axis=others)
        for dim, one in zip(dims, possible, strict=True):
            self.of(field, dim)[:, kept[dim]] = one
        return True

    def result(self, field: xr.DataArray, dim: Hashable) -> np.ndarray:
        possible = self.of(field, dim)
        if possible.shape[0] == possible.shape[1] and possible.diagonal().all():
            return np.arange(len(possible))
        if (possible.sum(axis=1) > 1).any():
            raise InputError(
                f"Cannot tell which part of {dim} was analysed: it has no coordinate, and the "
                f"values repeat along it. Analyse the whole of {dim}, in the file's order."
            )
        return _once_each(possible.argmax(axis=1), dim)


def _once_each(positions: np.ndarray, dim: Hashable) -> np.ndarray:
    if len(np.unique(positions)) < len(positions):
        raise InputError(
            f"The background repeats a part of the file's {dim}, which would get two analyses. "
            "Analyse each part once."
        )
    return positions


def _on_grid(field: xr.DataArray, stored: xr.DataArray, dims: list[Hashable]) -> Index:
    """The stored rows and columns at the background's positions, or else at its x and y."""
    field = field.isel({dim: 0 for dim in field.dims if dim not in dims})
    found: Index = {}
    names = [
        [axes.find_horizontal(one, kind) for kind in ("latitude", "longitude")]
        for one in (field, stored)
    ]
    if None not in names[1] and set(stored[names[1][0]].dims) == set(dims):
        ours, theirs = (
            unit_vectors(*(spanning(axes.loaded(one[n]), dims).values.ravel() for n in own))
            for one, own in zip((field, stored), names, strict=True)
        )
        if (nearest := _nearest(ours, theirs, _NEAR)) is not None:
            shape = [field.sizes.get(dim, 1) for dim in dims]
            at = np.unravel_index(nearest.reshape(shape), [stored.sizes[dim] for dim in dims])
            for axis, dim in enumerate(dims):
                found[dim] = np.moveaxis(at[axis], axis, 0).reshape(shape[axis], -1)[:, 0]
    for dim, (name, label) in product(dims, stored.coords.items()):
        is_shared = label.dims == (dim,) and name in field.coords and field[name].ndim < 2
        if dim in found or not is_shared or label.dtype.kind not in "iuf":
            continue
        ours, theirs = (axes.loaded(one[name]).values.reshape(-1, 1) for one in (field, stored))
        near = _NEAR * np.abs(theirs).max()
        if (nearest := _nearest(ours, theirs, near)) is None and name == names[1][1]:
            circle = (unit_vectors(np.zeros(len(lon)), lon.ravel()) for lon in (ours, theirs))
            nearest = _nearest(next(circle), next(circle), _NEAR)
        if nearest is not None:
            found[dim] = nearest
    for dim in dims:
        if dim not in found and field.sizes.get(dim) != stored.sizes[dim]:
            raise InputError(
                f"The background's points along {dim} are not found in the file. Analyse the "
                "file's whole grid, without interpolating it."
            )
    return {dim: _once_each(found.get(dim, np.arange(stored.sizes[dim])), dim) for dim in dims}


def _nearest(ours: np.ndarray, theirs: np.ndarray, near: float) -> np.ndarray | None:
    """For each point (point, axis), the stored one at its place, if all have one."""
    from scipy.spatial import cKDTree

    if np.array_equal(ours, theirs, equal_nan=True):
        return np.arange(len(ours))
    known = np.flatnonzero(np.isfinite(theirs).all(axis=1))
    if not (len(known) and np.isfinite(ours).all()):
        return None
    distance, nearest = cKDTree(theirs[known]).query(ours)
    return known[nearest] if (distance <= near).all() else None


def cut(variable: xr.Variable, index: Index) -> xr.Variable:
    """A variable's part, by slices where it can be, which keep a lazy one's chunks."""
    for dim, at in index.items():
        step = at[1] - at[0] if len(at) > 1 else 1
        regular = slice(at[0], None if at[-1] + step < 0 else at[-1] + step, step)
        variable = variable.isel({dim: regular if (np.diff(at) == step).all() else at})
    return variable


def _differ(ours: np.ndarray, theirs: np.ndarray, slack: float) -> np.ndarray:
    """In the lower precision of the two. What the user has masked does not differ."""
    dtype = np.float32 if np.float32 in (ours.dtype, theirs.dtype) else np.float64
    ours, theirs = ours.astype(dtype), theirs.astype(dtype)
    agree = abs(ours - theirs) <= slack if slack else ours == theirs
    return ~(agree | np.isnan(ours))


def _check_values(
    fields: Fields, stored: Fields, indexes: dict[str, Index], slack: dict[str, float]
) -> None:
    """Compare every value, chunk by chunk."""
    import dask

    verdicts = {}
    for name, field in fields.items():
        theirs = cut(stored[name].variable, indexes[name])
        ours = spanning(field.variable, theirs.dims).data
        if is_lazy(ours):
            theirs = theirs.copy(data=chunked_like(theirs.data, ours))
        # Zeros are the same in any units, so only the attributes can tell a conversion.
        units = {axes.text_attribute(one, "units") for one in (field, stored[name])} - {""}
        has_scale = len(units) < 2 or (abs(theirs.data) > 0).any()
        verdicts[name] = _differ(ours, theirs.data, slack.get(name, 0)).any(), has_scale
    for name, (differs, has_scale) in dask.compute(verdicts)[0].items():
        if differs or not has_scale:
            raise Mismatch(name)
