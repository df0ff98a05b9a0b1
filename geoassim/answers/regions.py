"""The polygons of a GeoJSON file, as weights on a grid."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geoassim.errors import InputError
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import horizontal_weights
from geoassim.progress import shown_as

# A polygon is sampled so many times along a cell, and along its own width at least and at most.
_IN_A_CELL, _FEWEST, _MOST = 3, 20, 1500
_KM_A_DEGREE = 111.2
_NAMES = ("name", "namelsad", "id", "geoid")


class Polygon(NamedTuple):
    name: str
    shape: Any
    properties: dict[str, str]  # such as a county's code, by which a table is joined to others


def read_regions(path: Path) -> list[Polygon]:
    import shapely
    from shapely.geometry import shape

    try:
        found = json.loads(path.read_text("utf-8-sig"))
        features = found["features"] if found["type"] == "FeatureCollection" else [found]
        geometries = [one["geometry"] if one["type"] == "Feature" else one for one in features]
        shapes = [one and shapely.make_valid(shape(one)) for one in geometries]
    except (OSError, ValueError, LookupError, TypeError, shapely.errors.ShapelyError) as problem:
        raise InputError(
            f"Cannot read {path} as GeoJSON ({problem}). Convert other formats, as with: ogr2ogr "
            "-t_srs EPSG:4326 regions.geojson FILE"
        ) from problem
    names = _names(features)
    for name, one in zip(names, shapes, strict=True):
        if not one or not one.area:
            raise InputError(f"{name} in {path} is no polygon. For points, use --at.")
        west, south, east, north = one.bounds
        if max(abs(south), abs(north)) > 90 or max(abs(west), abs(east)) > 360:
            raise InputError(
                f"{path} is not in degrees of longitude and latitude. Convert it, as with: ogr2ogr "
                f"-t_srs EPSG:4326 regions.geojson {path.name}"
            )
    if not names:
        raise InputError(f"{path} has no polygons.")
    return list(map(Polygon, names, shapes, map(_properties, features)))


def _properties(feature: Any) -> dict[str, str]:
    own = {"id": feature.get("id")} | (feature.get("properties") or {})
    return {key: str(value) for key, value in own.items() if isinstance(value, str | int | float)}


def _names(features: list[Any]) -> list[str]:
    """A property that names them, with their numbers where that does not tell them apart."""
    own = [
        {"id": one.get("id")} | {k.lower(): v for k, v in (one.get("properties") or {}).items()}
        for one in features
    ]
    keys = [
        *_NAMES,
        *(key for key in (own[0] if own else ()) if "name" in key),
        *(own[0] if own else ()),
    ]
    key = next((key for key in keys if all(one.get(key) is not None for one in own)), None)
    names = [f"region {n}" if key is None else str(one[key]) for n, one in enumerate(own, 1)]
    counts = Counter(names)
    return [name + f" ({n})" * (counts[name] > 1) for n, name in enumerate(names, 1)]


@shown_as("Finding the regions' cells")
def weights_of(regions: Sequence[Any], grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Those (region, *grid) of the interpolated field's area means, and the shares on the grid."""
    samples = [_samples_of(one, grid.spacing) for one in regions]
    number = np.repeat(np.arange(len(samples)), [one.shape[1] for one in samples])
    lat, lon, area = np.hstack(samples)
    index, weight, inside = horizontal_weights(grid, lat, lon)
    places = number[inside, None] * grid.lat.size + index[inside]
    parts = weight[inside] * area[inside, None]
    weights = np.bincount(places.ravel(), parts.ravel(), len(samples) * grid.lat.size)
    shares = np.bincount(number, area * inside) / np.bincount(number, area)
    return weights.astype(float).reshape(-1, *grid.shape), shares


def _samples_of(region: Any, spacing: float) -> np.ndarray:
    """The latitudes, longitudes and areas of points all over a region."""
    import shapely

    samples = []
    for part in (one for one in shapely.get_parts(region) if one.area):
        west, south, east, north = part.bounds
        width = max(east - west, north - south)
        step = np.clip(spacing / _KM_A_DEGREE / _IN_A_CELL, width / _MOST, width / _FEWEST)
        lat, lon = np.mgrid[
            south + step / 2 : north + step : step, west + step / 2 : east + step : step
        ]
        inside = shapely.contains_xy(part, lon, lat)
        point = part.representative_point()
        lat, lon = (lat[inside], lon[inside]) if inside.any() else np.array([[point.y], [point.x]])
        samples.append([lat, lon, np.cos(np.radians(lat)) * part.area / len(lat)])
    return np.hstack(samples)
