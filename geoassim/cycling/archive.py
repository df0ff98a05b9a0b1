"""Where finished cycles are kept: in memory, or in a store.

docs/reference/formats.md describes the store.
"""

import hashlib
import json
import os
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoassim.cycling.checksums import Checksums, checksum, has_zeroed_heap
from geoassim.errors import InputError, listing, option
from geoassim.estimates.base import Arrays
from geoassim.files import BusyError, PathLike, locked, put_in_place, writing, written_whole
from geoassim.grids.blocks import Array, is_lazy
from geoassim.storage.streaming import write_and_compute

FORMAT = 2
_MANIFEST, _RESTART, _LOCK = "store.json", "restart.nc", ".lock"
# Each folder with its process and thread.
_HELD: set[tuple[Path, int, int]] = set()
_RUNNING: set[tuple[Path, int, int]] = set()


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
        self._verified: dict[Path, str] = {}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            others = [path.name for path in self.folder.iterdir() if not path.name.startswith(".")]
        except OSError as error:
            raise InputError(f"Cannot use {folder} as a store: {error.strerror}.") from error
        if others and _MANIFEST not in others:
            raise InputError(
                f"{folder} is no store, and holds {listing(others, 3)}. Choose an empty folder."
            )

    @contextmanager
    def held(self, to_run: bool = False) -> Iterator[None]:
        """Keep other processes and threads out. This thread may hold it again, for one run."""
        key = self.folder, os.getpid(), threading.get_ident()
        busy = InputError(
            f"The store {self.folder} is in use by another run. Wait until that has ended, or give "
            f"{option('store')} another folder."
        )
        with ExitStack() as stack:
            if key not in _HELD:
                try:
                    is_ours = stack.enter_context(locked(self.folder / _LOCK))
                except BusyError:
                    raise busy from None
                for scratch in self.folder.glob(f".{'?' * 12}.partial") if is_ours else ():
                    scratch.unlink()
                _HELD.add(key)
                stack.callback(_HELD.remove, key)
            if to_run:
                if key in _RUNNING:
                    raise busy
                _RUNNING.add(key)
                stack.callback(_RUNNING.remove, key)
            yield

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
        except (ValueError, KeyError, TypeError, OSError) as error:
            raise damaged(path) from error
        if version > FORMAT:
            raise InputError(
                f"{self.folder} has format {version}, from a later geoassim. Upgrade to open it."
            )
        if "checksum" in manifest and manifest.pop("checksum") != _checksum_of(manifest):
            raise damaged(path)
        if self.is_started and not {"inputs", "code"} <= set(manifest):
            raise damaged(path)
        return manifest

    def note(self, **entries: Any) -> None:
        with self.held():
            manifest = json.loads(json.dumps(self.manifest | entries | {"format": FORMAT}))
            text = json.dumps(manifest | {"checksum": _checksum_of(manifest)}, indent=1)
            with written_whole(self.folder / _MANIFEST) as scratch:
                scratch.write_text(text, encoding="utf-8")

    @property
    def is_started(self) -> bool:
        return self.restart.exists()

    @property
    def restart(self) -> Path:
        return self.folder / _RESTART

    @cached_property
    def checksums(self) -> Checksums:
        return Checksums(self.folder)

    def path(self, kind: str, number: int) -> Path:
        return self.folder / f"{kind}_{number:06d}.nc"

    def verify(self, path: Path) -> str:
        """The checksum of a file, which must be as it was written."""
        value = checksum(path)
        if self.checksums.is_whole:
            is_sound = self.checksums.has(path.name, value)
        else:
            is_sound = bool(value and path.stat().st_size) and not has_zeroed_heap(path)
        if not is_sound:
            raise damaged(path)
        self._verified[path] = value
        return value

    def put(self, kind: str, number: int, arrays: Arrays) -> None:
        # Opening a store smooths again, and an earlier result may still read these files.
        if not (kind == "smoothed" and self._has(kind, number, arrays)):
            self._write(self.path(kind, number), arrays, {})

    def _has(self, kind: str, number: int, arrays: Arrays) -> bool:
        if any(map(is_lazy, arrays.values())) or not self.path(kind, number).exists():
            return False
        try:
            stored = self.get(kind, number)
        except InputError:
            return False
        return all(np.allclose(stored[n], a, 1e-12, 0, equal_nan=True) for n, a in arrays.items())

    def get(self, kind: str, number: int, *names: str) -> Arrays:
        self.verify(path := self.path(kind, number))
        return _read(path, *names)[0]

    def series(self, kind: str, count: int, name: str) -> Array:
        import dask.array
        from dask.base import tokenize

        first = self.get(kind, 0, name)[name]
        paths = (self.path(kind, number) for number in range(count))
        files = np.array([(self._verified.get(p) or self.verify(p), p.name) for p in paths])
        chunks = (1, *[-1] * first.ndim)
        return dask.array.map_blocks(
            partial(_block, self.folder, name),
            dask.array.from_array(files.reshape(count, *[1] * (first.ndim - 1), 2), chunks),
            chunks=((1,) * count, *((size,) for size in first.shape)),
            meta=first[None][:0],
            name=f"cycles-{tokenize(str(self.folder), name, files)}",
        )

    def commit(self, arrays: Arrays, **attrs: Any) -> None:
        """Replace the estimate to resume from. Records of later cycles do not count."""
        self._write(self.restart, arrays, attrs)

    def last(self) -> tuple[Arrays, int, str]:
        """The estimate to resume from, the count of its cycles, and the digest of their history."""
        self.verify(self.restart)
        arrays, attrs = _read(self.restart)
        if int(attrs.get("cycles", 0)) < 1 or "history" not in attrs:
            raise damaged(self.restart)
        return arrays, int(attrs["cycles"]), attrs["history"]

    def _write(self, path: Path, arrays: Arrays, attrs: Mapping[str, Any]) -> None:
        variables: dict[str, Any] = {
            name: (
                [f"{name}_axis_{axis}" for axis in range(array.ndim)],
                array,
                {},
                {"_FillValue": None},
            )
            for name, array in arrays.items()
        }
        # The store's lock covers this name, and `held` clears it after a kill.
        scratch = self.folder / f".{uuid.uuid4().hex[:12]}.partial"
        try:
            with writing(path):
                write_and_compute(xr.Dataset(variables, attrs=attrs), scratch, xr.Dataset())
                self._verified[path] = checksum(scratch)
                self.checksums.add(path.name, self._verified[path])
                put_in_place(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)


def damaged(path: Path) -> InputError:
    anew = "the folder" if path.name == _MANIFEST else path.with_name(_RESTART)
    fault = "is not as it was written" if path.exists() else "is missing"
    return InputError(
        f"The store {path.parent} is damaged: {path.name} {fault}. Put back a copy of that file, "
        f"or delete {anew}, and the run starts again from its first cycle."
    )


def _checksum_of(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _block(folder: Path, name: str, file: np.ndarray) -> np.ndarray:
    """One cycle's array, from a file that is given as its checksum and then its name."""
    value, file_name = file.ravel().tolist()
    if checksum(path := folder / file_name) != value:
        raise InputError(
            f"{path} has changed since this result was made: a later run has used the store, or "
            "it is damaged. Call cycle again. To keep a result, compute it or write it to a file."
        )
    return _read(path, name)[0][name][None]


def _read(path: Path, *names: str) -> tuple[Arrays, dict[str, Any]]:
    try:
        # Tasks read records in threads, and xarray takes its lock for values but not for headers.
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as dataset:
            dataset.set_auto_mask(False)
            arrays = {name: dataset[name][...] for name in names or dataset.variables}
            return arrays, {name: dataset.getncattr(name) for name in dataset.ncattrs()}
    except (OSError, IndexError, RuntimeError, AttributeError, UnicodeError) as error:
        raise damaged(path) from error
