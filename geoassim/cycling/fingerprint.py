"""Digests that tell whether a store was made from the same inputs."""

import dataclasses
import datetime
import functools
import hashlib
import os
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.settings import Settings

_DEEPEST = 8


def digest(*things: Any) -> str:
    """The same text in every process for equal values."""
    hashed = hashlib.sha256()
    for part in _parts(things, 0):
        hashed.update(len(part).to_bytes(8, "little") + part)
    return hashed.hexdigest()


def extensions(thing: Any, depth: int = 4) -> Iterator[str]:
    """Digests of the users' methods and covariances in a thing, which `digest` may not get to."""
    if isinstance(thing, Settings):
        classes = [k for k in type(thing).__mro__ if not k.__module__.startswith("geoassim.")]
        for kind in (k for k in classes if k.__module__ not in sys.stdlib_module_names):
            members = (v for k, v in vars(kind).items() if not k.startswith("__"))
            for one in (vars(thing), *members):
                yield digest(getattr(one, "fget", getattr(one, "__func__", one)))
    held = thing if isinstance(thing, Mapping) else getattr(thing, "__dict__", {})
    for one in list(held.values()) * (depth > 0):
        yield from extensions(one, depth - 1)


def _parts(thing: Any, depth: int) -> Iterator[bytes]:
    if isinstance(thing, xr.DataArray | xr.Dataset):
        variables = dict(thing.coords.variables)
        variables |= {"": thing.variable} if isinstance(thing, xr.DataArray) else thing.variables
        for name in sorted(variables, key=str):
            variable = variables[name]
            yield f"{name} {variable.dims} {variable.attrs.get('units')}".encode()
            # Slice by slice, a lazy state is never in memory whole, whatever its chunks.
            for piece in variable if variable.ndim > 2 else [variable]:
                yield from _parts(piece.values, depth)
    elif isinstance(thing, np.ndarray | np.generic | int | float):
        array = np.asarray(thing)
        if array.dtype.kind in "biuf":
            yield (
                str(array.shape).encode()
                + np.where(array == array, array + 0.0, np.nan).astype("<f8").tobytes()
            )
        else:
            yield "\0".join(
                array.astype("M8[us]" if array.dtype.kind == "M" else str).astype(str).flat
            ).encode()
    elif isinstance(thing, str | bytes | None):
        yield repr(thing).encode()
    elif depth < _DEEPEST and not isinstance(thing, types.ModuleType | type):
        for item in _contents(thing):
            yield from _parts(item, depth + 1)


def _contents(thing: Any) -> list[Any]:
    if isinstance(thing, Mapping):
        return [part for key in sorted(thing, key=str) for part in (key, thing[key])]
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if isinstance(thing, types.FunctionType):
        used = {name: thing.__globals__.get(name) for name in thing.__code__.co_names}
        # What it takes from the user's own modules counts too.
        for name, module in list(used.items()):
            if isinstance(module, types.ModuleType) and _is_the_users(module):
                used[name] = {key: vars(module).get(key) for key in thing.__code__.co_names}
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used, vars(thing)]
    if isinstance(thing, pd.Series | pd.DataFrame | pd.Index):
        return [thing.to_numpy(), [axis.to_numpy() for axis in getattr(thing, "axes", [])]]
    if isinstance(thing, datetime.date | datetime.timedelta | os.PathLike | range | complex):
        return [str(thing)]
    if isinstance(thing, Settings) and hasattr(thing, "_for_digest"):
        return [type(thing).__name__, thing._for_digest(), _class_contents(thing)]
    if dataclasses.is_dataclass(thing):
        # Settings at their defaults are left out, so that a later release may add some.
        values = {
            f.name: (getattr(thing, f.name), f.default) for f in dataclasses.fields(thing) if f.init
        }
        chosen = {name: own for name, (own, usual) in values.items() if not _is_same(own, usual)}
        return [type(thing).__name__, chosen, _class_contents(thing)]
    return [type(thing).__name__, _class_contents(thing), getattr(thing, "__dict__", None)]


def _is_same(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, int | float | str) and value == default)


def _class_contents(thing: Any) -> list[Any]:
    classes = [
        kind for kind in type(thing).__mro__ if _is_the_users(sys.modules.get(kind.__module__))
    ]
    return [
        {k: v for k, v in vars(kind).items() if k == "__call__" or not k.startswith("__")}
        for kind in classes
    ]


def _is_the_users(module: types.ModuleType | None) -> bool:
    name = "__main__" if module is None else module.__name__.partition(".")[0]
    is_library = name == "geoassim" or name in sys.stdlib_module_names
    return not is_library and "site-packages" not in (getattr(module, "__file__", None) or "")
