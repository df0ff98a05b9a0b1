"""An analysis as Zarr, with the variables, attributes and group of the netCDF file.

All but the lazy fields is copied from such a file. Those are written where they are computed, so
that a cluster's workers send the client nothing of their size.
"""

import importlib.util
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, warn
from geoassim.grids.blocks import active_client, rechunked
from geoassim.storage.streaming import stored_with

_CHUNK_BYTES = 2**24


def check_replaceable(folder: Path) -> None:
    """A folder is deleted with all that it holds, so it must be nothing but Zarr."""

    def is_zarr(path: Path) -> bool:
        return any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))

    for path in folder.iterdir():
        is_metadata = path.name == "zarr.json" or path.name.startswith(".")
        if not (is_zarr(folder) and (is_zarr(path) if path.is_dir() else is_metadata)):
            raise InputError(
                f"{folder} holds {path.name}, which is no part of a Zarr store and would be lost. "
                "Choose another name for the output."
            )


def finish(source: Path, path: Path) -> None:
    import zarr

    copy_group(source, path, "observations")
    zarr.consolidate_metadata(path, zarr_format=2)


def copy_group(
    source: Path, path: Path, group: str | None, left: Mapping[str, Any] | None = None
) -> None:
    """The fields that are `left` get only their descriptions, with chunks that suit them."""
    import dask
    from dask.array.core import normalize_chunks

    with xr.open_dataset(source, engine="netcdf4", group=group, decode_cf=False) as stored:
        # Text is joined, and all else is copied as it is encoded.
        dataset = xr.decode_cf(stored, decode_times=False, decode_timedelta=False)
        for name, variable in list(dataset.variables.items()):
            variable.encoding = {"_FillValue": variable.encoding.get("_FillValue")}
            if left and name in left:
                variable.encoding["chunks"] = _chunks_within(array := left[str(name)])
                dataset[name] = variable.chunk(
                    dict(zip(variable.dims, array.chunksize, strict=True))
                )
            elif not left and variable.dtype.kind != "O" and name not in dataset.xindexes:
                chunks = normalize_chunks("auto", variable.shape, _CHUNK_BYTES, variable.dtype)
                dataset[name] = variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
        # Version 2 is the one that has text, and that GDAL and netCDF read.
        settings: dict[str, Any] = {
            "zarr_format": 2,
            "consolidated": bool(group),
            "compute": not left,
        }
        with dask.config.set(scheduler="synchronous"):
            dataset.to_zarr(path / (group or ""), **settings)


def _chunks_within(array: Any) -> tuple[int, ...]:
    """Chunks that divide an array's own, so that no two tasks write to one."""
    sizes = list(array.chunksize)
    for axis in range(array.ndim - 2):
        if array.itemsize * np.prod(sizes, dtype=float) > _CHUNK_BYTES:
            sizes[axis] = 1
    return tuple(sizes)


def fill(path: Path, left: Mapping[str, Any], small: xr.Dataset) -> xr.Dataset:
    """Write the fields that were left, and return `small`, computed in the same pass."""
    arrays = [rechunked(array, array.chunksize) for array in left.values()]
    folders, client = [path / name for name in left], active_client()
    with _hidden(path):
        if client is not None and not all(client.run(_can_write, path).values()):
            warn(
                f"Some workers lack zarr or cannot see {path.parent}, so the whole analysis passes "
                "through this process. That is slow with many workers: write to a shared folder."
            )
            return stored_with(arrays, list(map(_opened, folders)), small)
        written = [
            array.map_blocks(_put, folder, chunks=(1,) * array.ndim, meta=np.empty(0, bool))
            for array, folder in zip(arrays, folders, strict=True)
        ]
        table = stored_with(written, [np.empty(one.shape, bool) for one in written], small)
    for piece in path.rglob("*.partial"):  # of a worker that was killed
        piece.unlink()
    return table


@contextmanager
def _hidden(path: Path) -> Iterator[None]:
    """Nothing opens a folder as Zarr without these files, should this process be killed."""
    held = {file: file.read_bytes() for file in (path / ".zgroup", path / ".zattrs")}
    for file in held:
        file.unlink()
    yield
    for file, contents in held.items():
        file.write_bytes(contents)


def _can_write(path: Path) -> bool:
    return path.is_dir() and importlib.util.find_spec("zarr") is not None


def _opened(folder: Path) -> Any:
    import zarr

    return zarr.open_array(folder, mode="r+", zarr_format=2)


def _put(block: np.ndarray, folder: Path, block_info: Any = None) -> np.ndarray:
    _opened(folder)[tuple(slice(*ends) for ends in block_info[0]["array-location"])] = block
    return np.ones((1,) * block.ndim, bool)
