"""The form of the file that a state came from, in which the model knows its input.

Opening a file adds coordinates, converts some, and drops labels such as TFLAG and Times. So all
but the state's own values is taken from the file as it is stored.
"""

import warnings
from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoassim.errors import InputError
from geoassim.grids import axes, conventions
from geoassim.grids.formats import _opened_apart, engine_of, open_dataset
from geoassim.grids.geometry import varies_by_member
from geoassim.grids.layout import gridded_fields
from geoassim.grids.times import on_one_scale
from geoassim.models.stamps import stamped

_OF_PACKING = {"scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value"}
_OF_PACKING |= {"valid_range", "valid_min", "valid_max"}


@dataclass(frozen=True, eq=False)
class OwnForm:
    """One time of a netCDF file. The variables that the state fills have no values here."""

    format: Any
    sizes: dict[str, int | None]  # None is unlimited
    attrs: dict[str, Any]
    variables: dict[str, xr.Variable]
    filled: Collection[Hashable]
    carried: Collection[str]  # what is read from the output
    frozen: list[str]  # vary in time, and are no fields, as the winds on a mesh's edges

    @classmethod
    def of(
        cls, first: xr.Dataset, state: xr.Dataset, needed: Collection[str], start: Any, mark: Any
    ) -> "OwnForm | None":
        """None unless the `first` state has its file's whole grid, and its dimensions and units.

        The variables that say the time are set to `start`, and get the attributes `mark`.
        """
        if (path := _source(first)) is None or isinstance(start, int | float):
            return None
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if engine_of(path) != "netcdf4":
                return None
            opened = understood(open_dataset(path, as_state=True))
            at, time = _record(first, opened), axes.find_time(opened)
            # Numbers such as WRF's XTIME and CAM's co2vmr are the model's own business.
            series = {n for n, one in opened.variables.items() if one.dims == tuple(at) != ()}
            needed = [name for name in needed if state[name].dims or name not in series]
            dim = axes.find_member(state)
            opened = opened.isel(at)
            member = state if dim is None else state.isel({dim: 0}, drop=True)
            if not _fits(member, opened, needed):
                return None
            filled = [
                name
                for name, one in member.data_vars.variables.items()
                if name in needed
                or name not in opened
                or not (name in series or _is_label(one) or _is_same(one, opened[name].variable))
            ]
            # What the state leaves out would be that of the first member and time for ever.
            left_out: set[Hashable] = {n for n in _fields(opened, member) if n not in member}
            left_out |= {n for n, c in opened.coords.items() if _is_member_label(n, c)}
            form = _read(path, at, filled, left_out, needed)
            was = opened[time].values.ravel()[0] if time in opened.coords else None
            if form is None:
                return None
            form.attrs.update(storable(member.attrs))
            if stamped(form.variables, form.attrs, was, start, mark):
                _list_variables(form)
                return form
        return None

    def write(self, member: xr.Dataset, path: Path) -> None:
        import netCDF4

        variables = dict(self.variables)
        for name in map(str, self.filled):
            variables[name] = _as_stored(member[name].variable, variables.get(name))
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, "w", format=self.format) as file:
            file.set_fill_off()
            file.setncatts(self.attrs)
            more = {dim: size for one in variables.values() for dim, size in one.sizes.items()}
            # The I/O API knows the dimensions by their order.
            for dim, size in (self.sizes | more | self.sizes).items():
                file.createDimension(str(dim), size)
            # All are defined first, since a classic file is moved whenever its header grows.
            for name, one in variables.items():
                own: Any = dict(one.attrs)
                dtype: Any = str if one.dtype.kind in "OU" else one.dtype
                dims, fill = tuple(map(str, one.dims)), own.pop("_FillValue", None)
                file.createVariable(name, dtype, dims, fill_value=fill).setncatts(own)
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            for name, one in variables.items():
                file[name][tuple(map(slice, one.shape)) or ...] = one.values


def understood(dataset: xr.Dataset) -> xr.Dataset:
    """With its times and levels, even if its positions are in another file."""
    dataset = conventions.with_labels(dataset)
    with suppress(InputError):
        return conventions.with_positions(dataset)
    return dataset


def _source(state: xr.Dataset) -> Path | None:
    encodings = [state.encoding, *(one.encoding for one in state.variables.values())]
    return next((Path(e["sources"][0]) for e in encodings if e.get("sources")), None)


def _record(first: xr.Dataset, opened: xr.Dataset) -> dict[Hashable, int]:
    """Which of the file's times the first state is of."""
    if (name := axes.find_time(opened)) is None or not (dims := opened[name].dims):
        return {}
    if name not in first.coords or name not in opened.coords or len(dims) > 1:
        return dict.fromkeys(dims, 0)
    theirs, ours = on_one_scale(opened[name].values, first[name].values.ravel())
    return {dims[0]: int(np.abs(theirs - ours[0]).argmin())}


def _fits(member: xr.Dataset, opened: xr.Dataset, needed: Collection[str]) -> bool:
    shared = [name for name in member.data_vars if name in opened.data_vars]
    return (
        any(name in shared for name in needed)
        and not any(_is_label(member[n].variable) for n in member.data_vars if n not in shared)
        and all(opened.sizes.get(dim, size) == size for dim, size in member.sizes.items())
        and all(
            (member[n].dims, axes.text_attribute(member[n], "units"))
            == (opened[n].dims, axes.text_attribute(opened[n], "units"))
            for n in shared
        )
        and all(
            _is_same(one, opened.variables[name])
            for name, one in member.coords.variables.items()
            if name in opened.variables and one.ndim and not varies_by_member(one)
        )
    )


def _is_label(variable: xr.Variable) -> bool:
    return variable.dtype.kind not in "biuf"


def _is_same(one: xr.Variable, other: xr.Variable) -> bool:
    return one.sizes == other.sizes and bool(axes.loaded(one).equals(axes.loaded(other)))


def _fields(opened: xr.Dataset, member: xr.Dataset) -> Collection[str]:
    if not axes.has_positions(opened):
        coords = member.coords.variables.items()
        opened = opened.assign_coords({name: one for name, one in coords if one.ndim})
    return gridded_fields(opened)


def _is_position(name: str, variable: xr.Variable) -> bool:
    labelled = xr.DataArray(variable)
    return any(axes.horizontal_rank(name, labelled, kind) for kind in ("latitude", "longitude"))


def _is_member_label(name: Hashable, coord: xr.DataArray) -> bool:
    return not coord.dims and axes.find_member(coord.expand_dims([name])) is not None


def _read(
    path: Path,
    at: dict[Hashable, int],
    filled: list[Hashable],
    left_out: Collection[Hashable],
    needed: Collection[str],
) -> OwnForm | None:
    with NETCDF4_PYTHON_LOCK, _opened_apart(str(path), "r") as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        variables = {}
        for name, one in file.variables.items():
            if name in left_out:
                continue
            if one.dtype is not str and not isinstance(one.datatype, np.dtype):
                return None
            if len(set(one.dimensions)) < one.ndim:
                return None
            part = tuple(
                slice(at[d], at[d] + 1) if d in at else slice(None) for d in one.dimensions
            )
            values = np.zeros((1,) * one.ndim, one.dtype) if name in filled else one[part or ...]
            variables[name] = xr.Variable(one.dimensions, np.asarray(values), one.__dict__)
        sizes = {
            name: None if dim.isunlimited() else 1 if name in at else len(dim)
            for name, dim in file.dimensions.items()
        }
        frozen = [
            name
            for name, one in variables.items()
            if one.ndim > 2 and one.dtype.kind == "f" and set(at) & set(one.dims)
            if name not in needed and not _is_position(name, one)
        ]
        return OwnForm(file.data_model, sizes, file.__dict__, variables, filled, needed, frozen)


def _list_variables(form: OwnForm) -> None:
    """The I/O API names its variables in the header, and has a time for each."""
    if (flags := form.variables.get("TFLAG")) is None or "VAR" not in flags.dims:
        return
    text = str(form.attrs.get("VAR-LIST", ""))
    names = [text[at : at + 16] for at in range(0, len(text), 16)][: flags.sizes["VAR"]]
    if 0 < len(kept := [n for n in names if n.strip() in form.variables]) < len(names):
        form.attrs.update({"VAR-LIST": "".join(kept), "NVARS": np.int32(len(kept))})
        form.sizes["VAR"] = len(kept)
        for name, one in form.variables.items():
            form.variables[name] = one.isel({"VAR": slice(len(kept))}, missing_dims="ignore")


def _as_stored(new: xr.Variable, stored: xr.Variable | None) -> xr.Variable:
    """In the file's type, but unpacked, since an analysis may leave the packing's range."""
    if stored is None:
        values = new.values.astype(float) if new.dtype.kind in "biu" else new.values
        return xr.Variable(new.dims, values, storable(new.attrs))
    values, attrs = new.set_dims(stored.dims).values, stored.attrs
    is_masked, is_held = np.isnan(values), not {"scale_factor", "add_offset"} & set(attrs)
    code = np.ravel(attrs.get("_FillValue", attrs.get("missing_value", np.nan)))[0]
    plain = np.where(is_masked, code, values) if is_masked.any() else values
    if stored.dtype.kind != "f":
        plain, info = np.rint(plain), np.iinfo(stored.dtype)
        is_held &= "_Unsigned" not in attrs and ((plain >= info.min) & (plain <= info.max)).all()
    if is_held:
        return xr.Variable(stored.dims, plain.astype(stored.dtype), attrs)
    attrs = {key: value for key, value in attrs.items() if key not in _OF_PACKING}
    return xr.Variable(
        stored.dims, values, attrs | {"_FillValue": np.nan} if is_masked.any() else attrs
    )


def storable(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {k: v if np.asarray(v).dtype.kind in "iufSU" else str(v) for k, v in attrs.items()}
