"""Where finished cycles are kept: in memory, or in a store. docs/formats.md describes the store."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoassim.errors import InputError, listing
from geoassim.files import PathLike, written_whole
from geoassim.grids.formats import open_dataset
from geoassim.grids.layout import Array
from geoassim.steps.base import Arrays
from geoassim.storage.streaming import write_and_compute

FORMAT = 1
_MANIFEST, _RESTART = "store.json", "restart.nc"


class Memory:
    """Records of named arrays, each of a kind and for a cycle."""

    def __init__(self) -> None:
        self.records: dict[tuple[str, int], Arrays] = {}

    def put(self, kind: str, number: int, arrays: Arrays) -> None:
        self.records[kind, number] = arrays

    def get(self, kind: str, number: int, *names: str) -> Arrays:
        return self.records[kind, number]

    def series(self, kind: str, count: int, name: str) -> Array:
        """One array of every cycle, along a new first axis."""
        return np.stack([self.records[kind, number][name] for number in range(count)])


class Store:
    """The same in a folder, with one file a record, and the estimate to resume from."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser().resolve()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            for scratch in self.folder.glob(".*.partial"):
                scratch.unlink()
            others = [path.name for path in self.folder.iterdir() if not path.name.startswith(".")]
        except OSError as error:
            raise InputError(f"Cannot use {folder} as a store: {error.strerror}.") from error
        if others and _MANIFEST not in others:
            raise InputError(
                f"{folder} is no store, and holds {listing(others, 3)}. Choose an empty folder."
            )

    @property
    def manifest(self) -> dict[str, Any]:
        path = self.folder / _MANIFEST
        try:
            manifest = (
                json.loads(path.read_text(encoding="utf-8"))
                if path.exists()
                else {"format": FORMAT}
            )
            version = int(manifest["format"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged.") from error
        if version > FORMAT:
            raise InputError(
                f"{self.folder} has format {version}, from a later geoassim. Upgrade to open it."
            )
        return manifest

    def note(self, **entries: Any) -> None:
        text = json.dumps(self.manifest | entries, indent=1)
        with written_whole(self.folder / _MANIFEST) as scratch:
            scratch.write_text(text, encoding="utf-8")

    @property
    def is_started(self) -> bool:
        return (self.folder / _RESTART).exists()

    def _path(self, kind: str, number: int) -> Path:
        return self.folder / f"{kind}_{number:06d}.nc"

    def put(self, kind: str, number: int, arrays: Arrays) -> None:
        _write(self._path(kind, number), arrays, {})

    def get(self, kind: str, number: int, *names: str) -> Arrays:
        return _read(self._path(kind, number), *names)

    def series(self, kind: str, count: int, name: str) -> Array:
        import dask.array
        from dask.base import tokenize

        first = self.get(kind, 0, name)[name]
        chunks = ((1,) * count, *((size,) for size in first.shape))
        stamp = self._path(kind, count - 1).stat().st_mtime_ns
        return dask.array.map_blocks(
            self._block,
            kind,
            name,
            chunks=chunks,
            meta=first[None][:0],
            name=f"cycles-{tokenize(str(self.folder), kind, name, count, stamp)}",
        )

    def _block(self, kind: str, name: str, block_id: Any = None) -> np.ndarray:
        return self.get(kind, block_id[0], name)[name][None]

    def commit(self, arrays: Arrays, **attrs: Any) -> None:
        """Replace the estimate to resume from. Records of later cycles do not count."""
        _write(self.folder / _RESTART, arrays, attrs)

    def last(self) -> tuple[Arrays, dict[Any, Any]]:
        with open_dataset(self.folder / _RESTART) as dataset:
            dataset.load()
        return {str(name): variable.values for name, variable in dataset.items()}, dataset.attrs


def _write(path: Path, arrays: Arrays, attrs: Mapping[str, Any]) -> None:
    variables: dict[str, Any] = {
        name: (
            [f"{name}_axis_{axis}" for axis in range(array.ndim)],
            array,
            {},
            {"_FillValue": None},
        )
        for name, array in arrays.items()
    }
    with written_whole(path) as scratch:
        write_and_compute(xr.Dataset(variables, attrs=attrs), scratch, xr.Dataset())


def _read(path: Path, *names: str) -> Arrays:
    try:
        # Tasks read records in threads, and xarray takes its lock for values but not for headers.
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as dataset:
            dataset.set_auto_mask(False)
            return {name: dataset[name][...] for name in names or dataset.variables}
    except (OSError, IndexError, RuntimeError) as error:
        raise InputError(f"The store is damaged: cannot read {path}.") from error
