"""Open a netCDF, Zarr or GRIB file, or say why it cannot be."""

import mmap
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoassim.errors import InputError, require_package
from geoassim.grids.validity import Decoder
from geoassim.limits import within_limit

_OPTIONAL_ENGINES = ("zarr", "cfgrib")
_MOST_COPIED_BYTES = 2**22


def is_bufr(start: bytes) -> bool:
    """Whether a file's first message is BUFR. The heading of a GTS bulletin may come before it."""
    first = re.search(rb"(BUFR|GRIB)...[\x00-\x08]", start, re.DOTALL)
    return first is not None and first[1] == b"BUFR"


def engine_of(path: Path) -> str | None:
    """xarray's name for the file's format, by its content."""
    if path.is_dir():
        return "zarr"
    try:
        with path.open("rb") as file:
            start = file.read(1024)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if b"\0" not in start:
        return None
    if start.startswith(b"CDF") or b"\x89HDF" in start:
        return "netcdf4"
    return "cfgrib" if b"GRIB" in start and not is_bufr(start) else None


def _handle(path: Path) -> Any:
    """One for all who read a version of a file."""
    state = path.stat()
    version = state.st_ino, state.st_mtime_ns, state.st_size
    # Any thread's garbage collection may close the file, and HDF5 must not be in use then.
    return xr.backends.CachingFileManager(
        _opened_apart, str(path.resolve()), mode="r", manager_id=version, lock=NETCDF4_PYTHON_LOCK
    )


def _opened_apart(path: str, mode: str) -> Any:
    """Open a netCDF file, so that closing it harms nobody else who has it open.

    HDF5 shares a variable among all handles of a file. One of variable length, such as text, keeps
    a pointer to the handle that read it last, and HDF5 follows that after the handle is closed.
    An image of the file in memory shares nothing.
    """
    import netCDF4

    with Path(path).open("rb") as file, suppress(OSError, ValueError):
        if file.read(3) != b"CDF":
            image: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            # A copy also outlives the file's being written anew.
            image = image[:] if len(image) <= _MOST_COPIED_BYTES else image
            dataset = netCDF4.Dataset(path, mode, memory=image)  # type: ignore[arg-type]
            variables = [v for group in _groups(dataset) for v in group.variables.values()]
            if any(isinstance(v.datatype, netCDF4.VLType) for v in variables):
                return dataset
            dataset.close()
    return netCDF4.Dataset(path, mode)  # type: ignore[arg-type]


def _groups(root: Any) -> list[Any]:
    groups = [root]
    for group in groups:
        groups += group.groups.values()
    return groups


def groups_of(path: Path) -> list[str]:
    """A netCDF file's groups, after a check of the sizes that its header claims."""
    _check_classic(path)
    handle = _handle(path)
    try:
        with NETCDF4_PYTHON_LOCK:
            groups = _groups(handle.acquire(needs_lock=False))
            for group in groups:
                for dimension in group.dimensions.values():
                    within_limit(len(dimension), "values along one dimension", path)
            return [group.path for group in groups]
    except (OSError, RuntimeError, UnicodeError, AttributeError) as error:
        raise _damaged(path, error) from error


def _damaged(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or (str(error).splitlines() or [""])[0]
    return InputError(f"Cannot read {path}; is it cut off or damaged? ({cause})")


def _open_grib(path: Path, chunks: Any) -> xr.Dataset:
    from geoassim.grids.grib import open_grib

    try:
        return open_grib(path, chunks)
    except InputError:
        raise
    except Exception as error:
        # ecCodes has a class of its own for each way in which a message can be wrong.
        raise _damaged(path, error) from error


def open_dataset(
    path: Path, chunks: Any = None, group: str | None = None, as_state: bool = False
) -> xr.Dataset:
    """Open a file of any of the three formats, or say why it cannot be.

    `as_state` masks the cells of its fields that are invalid.
    """
    if (engine := engine_of(path)) is None:
        raise InputError(f"{path} is not a netCDF, Zarr or GRIB file.")
    if engine in _OPTIONAL_ENGINES:
        require_package(f"Reading {path}", engine)
    if engine == "cfgrib":
        return _open_grib(path, chunks)
    source: Any = path
    if engine == "netcdf4":
        handle = _handle(path)
        groups_of(path)
        source, engine = xr.backends.NetCDF4DataStore(handle, group, "r"), "store"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The specified chunks separate")
            # GEOS describes how its faces meet in a square table.
            warnings.filterwarnings("ignore", "Duplicate dimension names.*ncontact")
            dataset = xr.open_dataset(
                source, engine=Decoder, chunks=chunks or {}, inner=engine, as_state=as_state
            )
    except (
        OSError,
        ValueError,
        EOFError,
        KeyError,
        RuntimeError,
        AttributeError,
        OverflowError,
    ) as error:
        raise _damaged(path, error) from error
    is_square = "anchor" in dataset.variables and "ncontact" in dataset.variables["anchor"].dims
    return dataset.drop_vars("anchor") if is_square else dataset


def _check_classic(path: Path) -> None:
    """The netCDF library reads zeros past a classic file's end, and crashes on a wrong count."""
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        from scipy.io import netcdf_file

        file.seek(0)
        try:
            netcdf_file(file, mmap=True).close()
        except (ValueError, TypeError, LookupError, OverflowError, MemoryError):
            raise InputError(
                f"{path} is cut off or damaged: it does not hold what its header says."
            ) from None
