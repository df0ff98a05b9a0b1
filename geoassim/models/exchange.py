"""The netCDF files through which one member goes to an external model, and comes back."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.estimates.forecast import fill_values
from geoassim.estimates.model_output import at_end, on_grid_of
from geoassim.grids import axes
from geoassim.grids.formats import open_dataset
from geoassim.grids.layout import UNNAMED
from geoassim.grids.opening import open_state
from geoassim.grids.times import on_one_scale
from geoassim.models.cut_off import is_cut_off
from geoassim.models.own_form import OwnForm, storable, understood
from geoassim.models.stamps import OF_MODELS

# The netCDF library is not safe in threads, and xarray locks it for values but not for headers.
NETCDF = threading.RLock()
# An attribute of the input's time, by which a mere copy of it is known in the output.
_COPIED = {"geoassim_role": "start of the forecast"}
_ENCODING = (*axes.REFERENCES, "units", "calendar")


def as_input(member: xr.Dataset, start: Any, like: xr.Dataset | None) -> xr.Dataset:
    """A member that is valid at `start`, with its time in the form that `like` has it in."""
    name = None if like is None else axes.find_time(like)
    if like is None or name is None:
        return member.assign_coords(time=((), start, {"standard_name": "time", **_COPIED}))
    own = like[name].variable
    # Other labels of the first time, such as WRF's XTIME, would be out of date.
    dated = [n for n, c in member.coords.items() if not c.dims and axes.holds_dates(c)]
    labels = {n: member[n].variable.copy(data=np.array(start)) for n in dated}
    if "step" in member.coords and not member["step"].dims:
        labels["step"] = member["step"].variable * 0
    member = member.assign_coords(labels).drop_vars(own.dims, errors="ignore")
    for key, variable in list(member.variables.items()) if own.dims else ():
        if key in like.variables and (lost := set(like[key].dims) & set(own.dims)):
            dims = [dim for dim in like[key].dims if dim in (*lost, *variable.dims)]
            member[key] = variable.to_base_variable().set_dims(dims)
    is_dated = axes.holds_dates(like[name]) and not isinstance(start, int | float)
    attrs = {**(own.attrs if is_dated else {}), **_COPIED}
    attrs.pop("bounds", None)
    encoding = own.encoding if is_dated else {}
    time = xr.Variable(own.dims, np.full(own.shape, start), attrs, encoding)
    return member.assign_coords({name: time})


def own_form(
    first: xr.Dataset, state: xr.Dataset, needed: dict[str, bool], start: Any
) -> OwnForm | None:
    with NETCDF:
        return OwnForm.of(first, state, needed, start, _COPIED)


def write_input(dataset: xr.Dataset, path: Path) -> None:
    """Unpacked, since an analysis may leave the range that the first file's packing had."""
    dataset = dataset.copy()
    dataset.attrs, dataset.encoding = storable(dataset.attrs), {}
    for variable in dataset.variables.values():
        variable.attrs = storable(variable.attrs)
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in _ENCODING}
        if variable.dtype.kind == "M" or "calendar" in variable.encoding:
            variable.encoding["dtype"] = "float64"
        if variable.dtype.kind != "f" or not np.isnan(variable.values).any():
            variable.encoding["_FillValue"] = None
    with NETCDF:
        dataset.to_netcdf(path, engine="netcdf4")


def read_output(
    path: Path,
    member: xr.Dataset,
    needed: dict[str, bool],
    span: tuple[Any, Any],
) -> dict[str, xr.Variable]:
    """A member's new fields, of which those that are not `needed` may be absent.

    A refusal's text follows "returned".
    """
    with NETCDF:
        plain, output = _opened(path)
        if list(needed) == [UNNAMED] and len(output.data_vars) == 1:
            output = output.rename({next(iter(output.data_vars)): UNNAMED})
        found = [name for name in needed if name in output.variables]
        if absent := [n for n in needed if n not in found and (needed[n] or not found)]:
            raise InputError(
                f"a file without {listing(absent)}. It must write every field in which the "
                "members differ, even one that it does not change."
            )
        # A script that changes the values in a copy of its input leaves the time as it was.
        is_copy = _is_only_of(span[0], output)
        ended = on_grid_of(member, at_end(output, span[0], span[0] if is_copy else span[1]))
        try:
            fields = {name: axes.loaded(ended[name]) for name in found}
        except (OSError, RuntimeError) as error:
            raise InputError(f"a damaged file ({error}).") from None
    fields = {name: _checked(name, member[name].variable, new) for name, new in fields.items()}
    is_marked = any(_COPIED.keys() <= one.attrs.keys() for one in plain.variables.values())
    if is_copy and not is_marked:
        # A real model's first state is not quite its input, since it diagnoses some fields anew.
        is_real = any(name in plain.variables for name in OF_MODELS)
        if is_real or all(member[n].variable.equals(v) for n, v in fields.items()):
            at_end(output, *span)  # It has written its first state, and no later one.
    return fields


def _opened(path: Path) -> tuple[xr.Dataset, xr.Dataset]:
    """As it is stored, and as a state."""
    if not path.exists() or not path.stat().st_size:
        raise InputError(f"{'an empty' if path.exists() else 'no'} file {{output}}.")
    try:
        plain = open_dataset(path, as_state=True)
    except InputError as error:
        raise InputError(f"a file that cannot be read. {error}") from None
    if is_cut_off(path):
        raise InputError("a file that is cut off.")
    try:
        opened: Any = open_state(path)
    except InputError:
        # Arrays without positions are taken in the order of the input.
        opened = understood(plain)
    return plain, opened


def _is_only_of(start: Any, output: xr.Dataset) -> bool:
    if (name := axes.find_time(output)) not in output.coords or output[name].size != 1:
        return False
    own = axes.loaded(output[name]).values.ravel()
    if not axes.holds_dates(output[name]):
        return own.dtype.kind in "iuf" and isinstance(start, int | float) and own[0] == start
    with suppress(InputError):
        return bool(abs(np.subtract(*on_one_scale(own, np.array([start]))))[0] < 1e-3)
    return False


def _checked(name: str, old: xr.Variable, new: xr.Variable) -> xr.Variable:
    if dict(new.sizes) != dict(old.sizes):
        raise InputError(f"the sizes {dict(new.sizes)} for {name}, not {dict(old.sizes)}.")
    if new.dtype.kind not in "iuf":
        raise InputError(f"{name} as {new.dtype}, and not as numbers.")
    new, valid = new.transpose(*old.dims), np.isfinite(old.values)
    if (valid & ~np.isfinite(new.values)).any():
        raise InputError(f"NaN, infinity or unwritten values in {name}. Is its time step too long?")
    pair = (np.where(valid, one.values, np.nan).reshape(1, 1, -1) for one in (old, new))
    if not np.isnan(code := fill_values(next(pair), next(pair), xr.DataArray(new))[0]):
        raise InputError(f"{code:.6g} in {name}. That is a fill value, or it has blown up.")
    dtype = old.dtype if old.dtype.kind == "f" else float
    # The units go along, to be converted as those of any model are.
    attrs = old.attrs | {k: v for k, v in new.attrs.items() if k in ("units", "units_metadata")}
    return xr.Variable(old.dims, new.values.astype(dtype, copy=False), attrs)
