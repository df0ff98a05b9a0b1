"""Compute a lazy analysis once, onto the disk, for outputs that need it in different orders."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from geoassim.grids.blocks import is_lazy
from geoassim.storage.streaming import write_and_compute


@contextmanager
def spooled(
    variables: Mapping[Any, xr.Variable], small: xr.Dataset, path: Path
) -> Iterator[tuple[dict[Any, xr.Variable], xr.Dataset]]:
    """Yield the variables, with the lazy ones read from `path` by slices, and `small` computed."""
    # One array under two keys is written once.
    lazy = {key: (one.data.name, one.dims) for key, one in variables.items() if is_lazy(one)}
    numbers = {array: f"v{n}" for n, array in enumerate(lazy.values())}
    if not lazy:
        yield dict(variables), small
        return
    dims: dict[Hashable, str] = {}
    plain = {
        numbers[lazy[key]]: ([dims.setdefault(d, f"d{len(dims)}") for d in one.dims], one.data)
        for key, one in variables.items()
        if key in lazy
    }
    small = write_and_compute(xr.Dataset(plain), path, small)
    with xr.open_dataset(path, engine="netcdf4", cache=False, decode_cf=False) as opened:
        file = opened.rename_dims({stored: dim for dim, stored in dims.items() if stored != dim})
        yield {**variables, **{key: file.variables[numbers[lazy[key]]] for key in lazy}}, small
