"""Bring a model's output into the layout of the state that it was given, or say how it differs.

Values are only picked and reordered, never interpolated. A refusal's text follows "returned".
"""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geoassim.errors import InputError
from geoassim.grids import axes
from geoassim.grids.layout import with_position_coords
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import nearest, on_one_scale, show_range, show_time
from geoassim.units import are_alike, conversion

_KINDS = ("latitude", "longitude")
_SAME_DEGREES = 1e-4
_SAME_LEVEL = 1e-5  # of its value
_SAME_TIME = 1e-3  # of the forecast's length


def at_end(output: Any, start: Any, end: Any) -> Any:
    """The output at the forecast's end, without its time. Of unlabelled times that is the last."""
    if (name := axes.find_time(output)) is None:
        return output
    time = output[name]
    index = time.size - 1
    if not time.size:
        raise InputError("no time at all.")
    if name in output.coords and (late := _lateness(time, start, end)) is not None:
        index = int(np.nan_to_num(np.abs(late), nan=np.inf).argmin())
        if not abs(late[index]) <= _SAME_TIME:
            raise InputError(
                f"a state of {show_range(axes.loaded(time).values.ravel())}, and none of "
                f"{show_time(end)}. It must run to that time, and label its result so."
            )
    at = dict(zip(time.dims, np.unravel_index(index, time.shape), strict=True))
    return output.isel(at).drop_vars([name], errors="ignore")


def _lateness(time: xr.DataArray, start: Any, end: Any) -> np.ndarray | None:
    """How far past the end each time is, in lengths of the forecast, if they can be compared."""
    own, ends = axes.loaded(time).values.ravel(), np.array([start, end])
    span = np.ptp(on_one_scale(ends, ends)[0]) or 1.0
    units = axes.text_attribute(time, "units")
    if own.dtype.kind == "m" and ends.dtype.kind in "MO":
        return own / np.timedelta64(1, "s") / span - 1
    if own.dtype.kind in "iuf" and ends.dtype.kind in "MO" and are_alike(units, "s"):
        return own * conversion(units, "s").scale / span - 1
    with suppress(InputError):
        if own.dtype.kind in "iufM" or axes.holds_dates(time):
            nodes, targets = on_one_scale(own, ends)
            return (nodes - targets[1]) / span
    return None


def on_grid_of(state: Any, output: Any) -> Any:
    """The output with the state's dimensions, and in the state's order along each of them."""
    if output.sizes != state.sizes:
        output = _with_dims_of(state, _with_names_of(state, output))
    ours, theirs = state.xindexes, output.xindexes
    for name, index in ours.items():
        if name not in theirs or index is theirs[name] or index.equals(theirs[name]):
            continue
        if name not in state.dims or (order := _order(state[name], output[name])) is None:
            raise _other_values(name)
        output = output.isel({name: order}).assign_coords({name: state[name].variable})
        if (bounds := state[name].attrs.get("bounds")) in getattr(output, "data_vars", ()):
            output = output.drop_vars(bounds)
    if unlabelled := {dim for dim in state.dims if dim not in ours or dim not in theirs}:
        unlabelled.discard(axes.find_member(state))
    if unlabelled:
        output = _by_coefficients(state, _by_positions(state, output, unlabelled), unlabelled)
    if isinstance(output, xr.Dataset):
        turned = {
            name: new.transpose(*old.dims)
            for name, old in state.data_vars.variables.items()
            if (new := output.variables.get(name, old)).dims != old.dims
            and set(new.dims) == set(old.dims)
        }
        return output.assign(turned) if turned else output
    return output


def _other_values(name: Hashable) -> InputError:
    return InputError(f"other values of {name}. The grid must stay as it is.")


def _with_names_of(state: Any, output: Any) -> Any:
    """Such as lat for latitude, and lev for level."""

    def named(one: Any) -> list[Hashable | None]:
        positions = [axes.find_horizontal(one, kind) for kind in _KINDS]
        taken = [dim for name in positions if name is not None for dim in one[name].dims]
        return [*positions, axes.find_level(one, taken), axes.find_member(one)]

    names = {
        new: old
        for old, new in zip(named(state), named(output), strict=True)
        if old in state.dims and new in output.dims and new not in state.dims
        if old not in output.dims and old not in output.coords
    }
    return output.rename(names) if names else output


def _with_dims_of(state: Any, output: Any) -> Any:
    """A dimension of length 1 may be there or not, but its label must be right."""
    for dim in [d for d, size in output.sizes.items() if size == 1 and d not in state.dims]:
        is_labelled = dim in state.coords and dim in output.coords
        if is_labelled and _order(state[dim].expand_dims(dim), output[dim]) is None:
            raise _other_values(dim)
        output = output.isel({dim: 0}, drop=True)
    for dim in [d for d, size in state.sizes.items() if size == 1 and d not in output.dims]:
        if isinstance(output, xr.DataArray):
            output = output.expand_dims([dim])
            continue
        lacking = [n for n in state.data_vars if n in output and dim not in state[n].dims]
        output = output.expand_dims([dim]).assign({n: output[n].variable for n in lacking})
    return output


def _order(ours: xr.DataArray, theirs: xr.DataArray) -> np.ndarray | None:
    """Where each of our labels is among theirs, if they have those and no others."""
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        index = theirs.to_index()
        is_same = index.is_unique and set(index) == set(ours.to_index())
        return index.get_indexer(ours.to_index()) if is_same else None
    old, new = ours.values.astype(float), theirs.values.astype(float)
    is_latitude, is_longitude = (axes.horizontal_rank(ours.name, ours, kind) for kind in _KINDS)
    tolerance = _SAME_DEGREES if is_latitude or is_longitude else _SAME_LEVEL * np.abs(old)
    units = [axes.text_attribute(one, "units") for one in (theirs, ours)]
    if not (is_latitude or is_longitude) and all(units) and are_alike(*units):
        new = new * conversion(units[0], units[1]).scale
    if not len(new):
        return None
    if is_longitude:
        # The seam is put just west of a point, so that rounding moves none across it.
        old, new = ((one - old[0] + 2 * _SAME_DEGREES) % 360 for one in (old, new))
    order = nearest(new, old)
    # A meridian may be there twice, as 0 and 360.
    fits = np.abs(new - old[nearest(old, new)]).max() <= np.max(tolerance)
    fits &= is_longitude > 0 or len(old) == len(new)
    return order if fits and (np.abs(new[order] - old) <= tolerance).all() else None


def _by_positions(state: Any, output: Any, unlabelled: set[Hashable]) -> Any:
    """Where latitude and longitude are no dimensions, as on a projection or a mesh."""
    if isinstance(state, xr.Dataset):
        state, output = with_position_coords(state), with_position_coords(output)
        names = [name for name in state.data_vars if name in output.data_vars]
        pairs = {frozenset(state[name].dims): name for name in names}.values()
    else:
        pairs = {frozenset(): None}.values()
    for name in pairs:
        both = [one if name is None else one[name] for one in (state, output)]
        found = [[axes.find_horizontal(one, kind) for kind in _KINDS] for one in both]
        if None in (*found[0], *found[1]):
            continue
        old, new = ([one[n].variable for n in own] for one, own in zip(both, found, strict=True))
        sizes = {dim: size for one in old for dim, size in one.sizes.items()}
        if (
            not unlabelled & set(sizes)
            or all(a._data is b._data for a, b in zip(old, new, strict=True))
            or {dim: size for one in new for dim, size in one.sizes.items()} != sizes
        ):
            continue
        if (orders := _orders(_points(old, sizes), _points(new, sizes), sizes)) is None:
            raise _other_values(" and ".join(map(str, found[0])))
        output = output.isel(orders)
        unlabelled -= set(sizes)
    return output


def _points(positions: list[xr.Variable], sizes: dict[Hashable, int]) -> np.ndarray:
    lat, lon = (axes.loaded(one).set_dims(sizes).values.astype(float).ravel() for one in positions)
    return np.nan_to_num(unit_vectors(lat, lon))


def _orders(
    old: np.ndarray, new: np.ndarray, sizes: dict[Hashable, int]
) -> dict[Hashable, np.ndarray] | None:
    """The order along each dimension that brings the new points onto the old."""

    def fit(points: np.ndarray) -> bool:
        return bool(np.abs(points - old).max() <= np.radians(_SAME_DEGREES))

    if fit(new):
        return {}
    shape = tuple(sizes.values())
    found = np.unravel_index(KDTree(new).query(old)[1].reshape(shape), shape)
    # The median is not misled by a row at a pole, whose points are all the same.
    orders = [
        np.median(np.moveaxis(one, axis, 0).reshape(shape[axis], -1), axis=1).astype(int)
        for axis, one in enumerate(found)
    ]
    is_same = fit(new.reshape(*shape, 3)[np.ix_(*orders)].reshape(-1, 3))
    return dict(zip(sizes, orders, strict=True)) if is_same else None


def _by_coefficients(state: Any, output: Any, unlabelled: set[Hashable]) -> Any:
    """Levels without labels are upside down if what describes them is, such as WRF's ZNU."""
    ours, theirs = (getattr(one, "variables", one.coords.variables) for one in (state, output))
    for name, old in ours.items():
        new = theirs.get(name, old)
        is_along = old.ndim == 1 and old.dims[0] in unlabelled and old.dtype.kind in "iuf"
        if is_along and new._data is not old._data and new.sizes == old.sizes:
            a, b = axes.loaded(old).values, axes.loaded(new).values
            if np.allclose(a, b[::-1], _SAME_LEVEL, 0) and not np.allclose(a, b, _SAME_LEVEL, 0):
                output = output.isel({old.dims[0]: slice(None, None, -1)})
                unlabelled = unlabelled - set(old.dims)
    return output
