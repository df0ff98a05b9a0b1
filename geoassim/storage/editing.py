"""Change some values of a netCDF variable in place, and nothing else in its file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoassim.errors import InputError
from geoassim.storage.matching import Index, spanning
from geoassim.storage.packing import Packing

_MOST_VALUES = 2**21  # that are changed at a time
_CACHE_BYTES = 2**28  # so that a compressed chunk is seldom packed twice


@contextmanager
def opened(path: Path, mode: Any) -> Iterator[Any]:
    """A file whose numbers come and go as they are stored."""
    import netCDF4

    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, mode)
        file.set_auto_maskandscale(False)
    try:
        yield file
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


def garbles_other_byte_order() -> bool:
    """In a file that is opened again, 4.9.3 writes such numbers unswapped, and 4.10.1 does not."""
    import netCDF4

    return [int(n) for n in re.findall(r"\d+", netCDF4.__netcdf4libversion__)[:3]] < [4, 10, 1]


def change(variable: Any, values: xr.Variable, index: Index) -> tuple[bool, bool]:
    """Put values into a file's variable. Return whether any was new, and any stored number is."""
    with NETCDF4_PYTHON_LOCK:
        if not variable.dtype.isnative and garbles_other_byte_order():
            raise InputError(
                f"{variable.name} is stored {variable.endian()}-endian, which this netCDF library "
                "would garble. Get a later one: pip install --upgrade netCDF4"
            )
        packing, dims = Packing.of(variable), variable.dimensions
        # Such a variable rounds whatever is written to it, the cells that stay as well.
        rounds = any(a.startswith(("least_significant", "_Quantize")) for a in variable.ncattrs())
        if is_chunked := isinstance(variable.chunking(), list):
            rounds |= variable.quantization() is not None
            variable.set_var_chunk_cache(_CACHE_BYTES)
    values = values.isel({dim: 0 for dim in values.dims if dim not in dims})
    is_new = is_kept = False
    for block in _blocks([index.get(dim, np.zeros(1, int)) for dim in dims]):
        new = values.isel({d: b for d, b in zip(dims, block, strict=True) if d in values.dims})
        places = [index[d][b] if d in index else [0] for d, b in zip(dims, block, strict=True)]
        box = tuple(slice(np.min(at), np.max(at) + 1) for at in places)
        inside = np.ix_(*(at - np.min(at) for at in places))
        with NETCDF4_PYTHON_LOCK:
            old = variable[box]
        codes = old.copy()
        codes[inside], any_new = packing.updated(old[inside], spanning(new.compute(), dims).values)
        changed = (codes != old) & ~np.isnan(codes)
        is_new, is_kept = is_new or any_new, is_kept or bool(changed.any())
        whole = [tuple(slice(0, size) for size in codes.shape)] if changed.any() else []
        with NETCDF4_PYTHON_LOCK, _writable(variable):
            for part in _runs(changed) if rounds else whole:
                variable[_shifted(part, box)] = codes[part]
    if is_chunked:
        with NETCDF4_PYTHON_LOCK:
            variable.set_var_chunk_cache(0)
    return is_new, is_kept


@contextmanager
def _writable(variable: Any) -> Iterator[None]:
    """The library will not write a classic variable whose fill value is of another type.

    scipy makes such files. A name of the same length hides the attribute, and moves nothing.
    """
    fill = np.asarray(variable.__dict__.get("_FillValue", np.zeros((), variable.dtype)))
    if fill.dtype == variable.dtype or not variable.group().data_model.startswith("NETCDF3"):
        yield
        return
    variable.renameAttribute("_FillValue", "_FillAside")
    yield
    variable.renameAttribute("_FillAside", "_FillValue")


def _blocks(index: list[np.ndarray]) -> Iterator[tuple[slice, ...]]:
    """Parts of the values whose boxes in the file are small. A map is never split."""
    spans = [int(np.ptp(at)) + 1 for at in index]
    outer = 0
    while outer < len(index) - 2 and np.prod(spans[outer:], dtype=float) > _MOST_VALUES:
        outer += 1
    for at in np.ndindex(*map(len, index[:outer])):
        yield *(slice(n, n + 1) for n in at), *[slice(None)] * (len(index) - outer)


def _runs(changed: np.ndarray) -> Iterator[tuple[slice, ...]]:
    """The unbroken stretches of changed cells along the last axis."""
    edges = np.argwhere(np.diff(changed, prepend=False, append=False))
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        yield *(slice(n, n + 1) for n in start[:-1]), slice(start[-1], stop[-1])


def _shifted(part: tuple[slice, ...], box: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(slice(b.start + p.start, b.start + p.stop) for p, b in zip(part, box, strict=True))
