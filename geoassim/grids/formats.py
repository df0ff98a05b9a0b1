"""Open a netCDF, Zarr or GRIB file, or say why it cannot be."""

import importlib.util
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from geoassim.errors import InputError
from geoassim.limits import within_limit

_OPTIONAL_ENGINES = ("zarr", "cfgrib")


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
    return "cfgrib" if b"GRIB" in start else None


def _handle(path: Path) -> Any:
    """One for all who read a file: with several, the netCDF library crashes on text variables."""
    import netCDF4

    state = path.stat()
    version = state.st_ino, state.st_mtime_ns, state.st_size
    return xr.backends.CachingFileManager(
        netCDF4.Dataset, str(path.resolve()), mode="r", manager_id=version
    )


def groups_of(path: Path) -> list[str]:
    """A netCDF file's groups, after a check of the sizes that its header claims."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    handle = _handle(path)
    try:
        with NETCDF4_PYTHON_LOCK:
            groups = [handle.acquire()]
            for group in groups:
                groups += group.groups.values()
                for dimension in group.dimensions.values():
                    within_limit(len(dimension), "values along one dimension", path)
            return [group.path for group in groups]
    except (OSError, RuntimeError, UnicodeError, AttributeError) as error:
        raise _damaged(path, error) from error


def _damaged(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or (str(error).splitlines() or [""])[0]
    return InputError(f"Cannot read {path}; is it cut off or damaged? ({cause})")


def _open_grib(path: Path, chunks: Any) -> xr.Dataset:
    """All of a file's fields. Where their levels or steps differ, each keeps axes of its own."""
    import cfgrib

    try:
        with warnings.catch_warnings(action="ignore"):
            options = {"indexpath": "", "errors": "raise"}
            parts = cfgrib.open_datasets(
                str(path), options, chunks=chunks or {}, decode_timedelta=True
            )
    except Exception as error:
        # ecCodes has a class of its own for each way in which a message can be wrong.
        raise _damaged(path, error) from error
    if not parts:
        raise InputError(f"{path} has no field that cfgrib can read.")
    merged = parts[0]
    for number, part in enumerate(parts[1:], 2):
        differing = [
            n
            for n in part.variables
            if n in merged.variables
            and (n in part.data_vars or not part.variables[n].equals(merged.variables[n]))
        ]
        part = part.rename({name: f"{name}_{number}" for name in differing})
        merged = merged.merge(part, compat="override", join="exact")
    # A Dataset would label every field with each one's single level.
    shared = set.intersection(*(set(part.coords) for part in parts))
    lone = [
        n
        for n, c in merged.coords.items()
        if not c.dims and (n not in shared or f"{n}_2" in merged.coords)
    ]
    return merged.drop_vars([name for name in lone if name not in ("time", "valid_time")])


def open_dataset(path: Path, chunks: Any = None, group: str | None = None) -> xr.Dataset:
    """Open a file of any of the three formats, or say why it cannot be."""
    if (engine := engine_of(path)) is None:
        raise InputError(f"{path} is not a netCDF, Zarr or GRIB file.")
    if engine in _OPTIONAL_ENGINES and importlib.util.find_spec(engine) is None:
        raise InputError(f"Reading {path} needs another package: pip install {engine}")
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
            dataset = xr.open_dataset(
                source, engine=engine, chunks=chunks or {}, decode_timedelta=False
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
    _check_classic_is_whole(path)
    return dataset


def _check_classic_is_whole(path: Path) -> None:
    """The netCDF library reads zeros past the end of a cut-off classic file; SciPy does not."""
    if path.is_dir():
        return
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        file.seek(0)
        try:
            netcdf_file(file, mmap=True).close()
        except (ValueError, TypeError, IndexError):
            raise InputError(f"{path} is cut off: it is shorter than its header says.") from None
