"""An analysis as a GeoTIFF in degrees or in its model's projection, with a band for each map."""

import zlib
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import find_horizontal, text_attribute
from geoassim.grids.grid import SAME_PLACE, Grid
from geoassim.grids.times import show_time
from geoassim.storage.analysis_file import opened_fields

_MOST_BANDS = 65535
# Of a step: coordinates are often rounded to a few decimals.
_UNEVENNESS = 0.02


class Raster(NamedTuple):
    """A grid's point numbers (row, column) from the north-west, and that point's place."""

    dims: tuple[Hashable, ...]
    points: np.ndarray
    north: float
    west: float
    height: float
    width: float
    crs: str = "EPSG:4326"


def _refusal(problem: str) -> InputError:
    return InputError(f"A GeoTIFF {problem}. Name the output .nc, .zarr or .csv.")


def raster_of(fields: list[xr.DataArray]) -> Raster:
    """The raster that the fields share, or why there is none."""
    grid = Grid.of(fields[0])
    for field in fields[1:]:
        other = Grid.of(field)
        if set(other.dims) != set(grid.dims):
            raise _refusal(f"holds one grid, and {field.name} is not on that of {fields[0].name}")
    if (bands := sum(field.size for field in fields) // grid.lat.size) > _MOST_BANDS:
        raise _refusal(f"holds {_MOST_BANDS:,} maps, and this result has {bands:,} or more")
    # Mercator's rows are parallels, but not evenly spaced ones.
    is_in_degrees = grid.axes is not None and _is_even(np.sort(grid.axes[0]))
    if not is_in_degrees and (raster := _projected(fields[0], grid)) is not None:
        return raster
    if grid.axes is None or grid.lat.size == 1:
        raise _refusal(
            "needs rows of latitude and columns of longitude, or those of a map projection, which "
            "this grid lacks"
        )
    lat, lon, points = grid.axes
    lon = np.unwrap(lon, period=360)
    rows, columns = np.argsort(-lat), np.argsort(lon)
    # A meridian that is there twice, as 0 and 360, counts once.
    columns = columns[lon[columns] < lon.min() + 360 - SAME_PLACE]
    lat, lon = lat[rows], lon[columns]
    height, width = _step(lat, "latitudes"), _step(lon, "longitudes")
    # Map programs expect longitudes from -180 on.
    shifted = (lon + 180) % 360 - 180
    first = int(shifted.argmin()) if abs(len(lon) * width - 360) < _UNEVENNESS * width else 0
    points = points[np.ix_(rows, np.roll(columns, -first))]
    west = lon[first] - 360 * np.round((lon[first] - shifted[first]) / 360)
    return Raster(grid.dims, points, lat[0], west, height or width, width or height)


def _projected(field: xr.DataArray, grid: Grid) -> Raster | None:
    """The raster in the projection of the field's grid mapping, if the grid is even there."""
    import pyproj

    mappings = [c.attrs for c in field.coords.values() if "grid_mapping_name" in c.attrs]
    if not mappings or len(grid.shape) != 2 or min(grid.shape) < 2:
        return None
    try:
        crs = pyproj.CRS.from_cf(mappings[0])
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return None
    if not crs.is_projected:
        return None
    onto = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True)
    x, y = onto.transform(grid.lon.ravel(), grid.lat.ravel())
    if not np.isfinite(x + y).all():
        return None
    points = np.arange(grid.lat.size).reshape(grid.shape)
    points = points if np.ptp(x[points[0]]) > np.ptp(x[points[:, 0]]) else points.T
    points = points[np.ix_(np.argsort(-y[points[:, 0]]), np.argsort(x[points[0]]))]
    x, y, (rows, columns) = x[points], y[points], np.indices(points.shape, sparse=True)
    height, width = np.ptp(y.mean(axis=1)) / rows.max(), np.ptp(x.mean(axis=0)) / columns.max()
    norths, wests = y + height * rows, x - width * columns
    if max(np.ptp(norths) / height, np.ptp(wests) / width) > 2 * _UNEVENNESS:
        return None
    return Raster(grid.dims, points, norths.mean(), wests.mean(), height, width, crs.to_wkt())


def _is_even(axis: np.ndarray) -> bool:
    step = np.ptp(axis) / max(len(axis) - 1, 1)
    even = np.linspace(axis[0], axis[-1], len(axis))
    return bool(np.abs(axis - even).max() <= _UNEVENNESS * step + SAME_PLACE)


def _step(axis: np.ndarray, name: str) -> float:
    if not _is_even(axis):
        raise _refusal(f"needs evenly spaced {name}, which this grid lacks")
    return float(np.ptp(axis)) / max(len(axis) - 1, 1)


def write(source: Path, path: Path) -> None:
    import rasterio

    with opened_fields(source) as (fields, attrs), rasterio.Env(GDAL_PAM_ENABLED="NO"):
        maps = [field for field in fields if find_horizontal(field, "latitude") is not None]
        raster = raster_of(maps)
        west, north = raster.west - raster.width / 2, raster.north + raster.height / 2
        dtype = np.result_type(np.float32, *(field.dtype for field in maps))
        checksums = []
        with rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=raster.points.shape[0],
            width=raster.points.shape[1],
            count=sum(f.size // np.prod([f.sizes[d] for d in raster.dims]) for f in maps),
            dtype=dtype,
            nodata=np.nan,
            crs=raster.crs,
            transform=rasterio.Affine(raster.width, 0, west, 0, -raster.height, north),
            interleave="band",
            compress="deflate",
            bigtiff="if_safer",
        ) as file:
            # Global parameters have no map.
            scalars = {f.name: f.values.tolist() for f in fields if not any(f is m for m in maps)}
            file.update_tags(**{str(k): str(v) for k, v in (attrs | scalars).items()})
            for number, (field, at) in enumerate(_bands(maps, raster), 1):
                layer = field.variable.isel(at).load().transpose(*raster.dims).values
                file.write(values := layer.ravel()[raster.points].astype(dtype), number)
                checksums.append(zlib.crc32(values.tobytes()))
                labels = _labels(field, at, raster)
                words = [str(field.name), *(f"{k}={v}" for k, v in labels.items() if k in at)]
                file.set_band_description(number, " ".join(words))
                file.set_band_unit(number, text_attribute(field, "units"))
                file.update_tags(number, **labels)
        # GDAL does not report what it fails to write on closing, as on a full disk.
        with rasterio.open(path) as file:
            if checksums != [zlib.crc32(file.read(number).tobytes()) for number in file.indexes]:
                raise OSError("it does not read back as it was written")


def _bands(
    maps: list[xr.DataArray], raster: Raster
) -> Iterator[tuple[xr.DataArray, dict[Hashable, int]]]:
    for field in maps:
        others = {dim: size for dim, size in field.sizes.items() if dim not in raster.dims}
        for index in np.ndindex(*others.values()):
            yield field, dict(zip(others, index, strict=True))


def _labels(field: xr.DataArray, at: dict[Hashable, int], raster: Raster) -> dict[str, str]:
    """A band's time, level and member."""
    labels = {str(dim): str(index) for dim, index in at.items()}
    for name, coord in field.coords.variables.items():
        if not set(coord.dims) & set(raster.dims) and "grid_mapping_name" not in coord.attrs:
            labels[str(name)] = show_time(coord.values[tuple(at[dim] for dim in coord.dims)])
    return labels
