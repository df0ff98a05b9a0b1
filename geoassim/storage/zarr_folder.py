"""An analysis as Zarr, with the variables, attributes and group of the netCDF file."""

from pathlib import Path

import xarray as xr

from geoassim.errors import InputError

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


def write(source: Path, path: Path) -> None:
    import dask
    import zarr
    from dask.array.core import normalize_chunks

    for group in (None, "observations"):
        with xr.open_dataset(source, engine="netcdf4", group=group, decode_cf=False) as stored:
            # Text is joined, and all else is copied as it is encoded.
            dataset = xr.decode_cf(stored, decode_times=False, decode_timedelta=False)
            for name, variable in list(dataset.variables.items()):
                variable.encoding = {"_FillValue": variable.encoding.get("_FillValue")}
                if variable.dtype.kind != "O" and name not in dataset.xindexes:
                    chunks = normalize_chunks("auto", variable.shape, _CHUNK_BYTES, variable.dtype)
                    dataset[name] = variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
            # Version 2 is the one that has text, and that GDAL and netCDF read.
            with dask.config.set(scheduler="synchronous"):
                dataset.to_zarr(path / (group or ""), zarr_format=2, consolidated=True)
    zarr.consolidate_metadata(path, zarr_format=2)
