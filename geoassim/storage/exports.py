"""The formats besides netCDF that an output's name chooses."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from geoassim.errors import InputError, require_package
from geoassim.files import PathLike, check_output, written_whole
from geoassim.progress import shown_as
from geoassim.storage import csv_file, geotiff, zarr_folder


class Export(NamedTuple):
    write: Callable[[Path, Path], None] | None  # from an analysis file; Zarr needs none
    package: str | None = None


ZARR = Export(None, "zarr")
GEOTIFF = Export(geotiff.write, "rasterio")
CSV = Export(csv_file.write)
_BY_ENDING = {".zarr": ZARR, ".tif": GEOTIFF, ".tiff": GEOTIFF, ".csv": CSV}


def export_of(path: Path) -> Export | None:
    """None stands for netCDF."""
    return _BY_ENDING.get(path.suffix.lower())


def check_target(path: Path, inputs: Iterable[PathLike], members: bool) -> Path:
    """Return the path of an output, if all that is known so far lets it be written."""
    export = export_of(path)
    target = check_output(path, inputs, export is ZARR)
    if export is not None and export.package:
        require_package(f"Writing {path}", export.package)
    if target.is_dir():
        zarr_folder.check_replaceable(target)
    if export is CSV and members:
        raise InputError("A CSV file holds no members. Leave out --members, or write .nc or .zarr.")
    return target


def check_fields(path: Path, fields: list[xr.DataArray]) -> None:
    """Refuse fields that the format cannot hold."""
    if export_of(path) is GEOTIFF:
        geotiff.raster_of(fields)


@shown_as("Converting")
def convert(source: Path, path: Path, export: Export) -> None:
    assert export.write is not None
    with written_whole(path) as scratch:
        export.write(source, scratch)
