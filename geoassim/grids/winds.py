"""Wind components, whose axes turn quickly from point to point near a pole."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import text_attribute
from geoassim.grids.grid import Grid
from geoassim.grids.sphere import east_and_north
from geoassim.units import are_alike

SCALAR, EASTWARD, NORTHWARD = 0, 1, 2
_NAMES = re.compile(r"(?:\d+m?_?)?([uv])(?:\d*m?|as?|_?wi?nd\w*|grd\w*|_component\w*)")
_DIRECTIONS = re.compile(
    r"direction(?!al)|(wind|wave|current)[\W_]?(dir|deg|bearing)|^dir$"
    r"|(?<![a-z])(wdir|r?wd|drct|mwd)(?![a-z])"
)
# Latitudes between which wind errors pass from two scalars to one vector.
BLEND = (60.0, 80.0)
_ALONG_GRID = r"([xy]_wind|grid_(east|north)ward_wind|.*_[xy]_velocity)(_.*)?"
_STAGGERED_DIMS = r"(west_east|south_north)(_stag)?|(xi|eta)_(rho|u|v)"  # of WRF and ROMS


def is_named_as_wind(name: str) -> bool:
    return _NAMES.fullmatch(name.lower()) is not None


def is_named_as_direction(name: str) -> bool:
    return _DIRECTIONS.search(name.lower()) is not None


def find_winds(fields: Mapping[str, xr.DataArray]) -> dict[str, tuple[int, str | None]]:
    """For each wind component, its direction and the name of the other component, if present."""
    found: dict[tuple[str, int], str] = {}
    sure = set()
    for name, field in fields.items():
        standard_name = text_attribute(field, "standard_name")
        marked = re.fullmatch(r"(.*)(east|north)ward(.*(?:wind|velocity))", standard_name)
        if match := _NAMES.fullmatch(name.lower()):
            pair = name[: match.start(1)] + name[match.end(1) :]
            found[pair, EASTWARD if match[1] == "u" else NORTHWARD] = name
        elif marked:
            found[marked[1] + marked[3], EASTWARD if marked[2] == "east" else NORTHWARD] = name
        if marked or are_alike(text_attribute(field, "units"), "m s-1"):
            sure.add(name)
    winds = {}
    for (pair, direction), name in found.items():
        partner = found.get((pair, EASTWARD + NORTHWARD - direction))
        if partner is not None and dict(fields[partner].sizes) != dict(fields[name].sizes):
            partner = None
        if partner is not None or name in sure:
            winds[name] = direction, partner
    return winds


def is_relative_to_grid(name: str, field: xr.DataArray) -> bool:
    """Whether a field is a wind or a current along one of its grid's axes."""
    standard_name, attrs = text_attribute(field, "standard_name"), field.attrs
    is_marked = re.fullmatch(r"(?!grid_).*(east|north)ward.*(wind|velocity)", standard_name)
    # Who turns a wind adds its two components, and xarray drops the attributes that differ.
    is_a_sum = ("MemoryOrder" in attrs and "description" not in attrs) or (
        "GRIB_dataType" in attrs and "GRIB_paramId" not in attrs
    )
    if is_a_sum:
        return False
    # cfgrib says eastward_wind whatever this flag is, and gives the flag to scalars too.
    if text_attribute(field, "GRIB_uvRelativeToGrid") == "1":
        words = f"{text_attribute(field, 'long_name')} {text_attribute(field, 'GRIB_name')}"
        if is_marked or is_named_as_wind(name) or re.search(r"(?i)\b[uv][ -](wind|comp)", words):
            return True
    if is_marked:
        return False
    if any(re.fullmatch(_ALONG_GRID, text) for text in (standard_name, name.lower())):
        return True
    is_staggered = any(re.fullmatch(_STAGGERED_DIMS, str(dim)) for dim in field.dims)
    return bool(
        re.match(r"(?i)[xy]-wind|[uv] at \d+ m", text_attribute(field, "description"))
        or (is_staggered and re.fullmatch(r"([UV])(\1|10)?|[uv](bar|a|10)?", name))
    )


def greatest_turn(grid: Grid) -> float:
    """The most degrees by which a grid's axes are turned from east and north."""
    if len(grid.shape) != 2 or min(grid.shape) < 2 or grid.axes is not None:
        return 0.0
    position, turns = grid.position.reshape(*grid.shape, 3), []
    for axis in (0, 1):
        step = np.gradient(position, axis=axis)
        east, north = ((way * step).sum(axis=-1) for way in east_and_north(grid.lat, grid.lon))
        turns.append(np.nanmax(np.degrees(np.arctan2(np.abs(north), np.abs(east)))))
    return float(min(turns))


def turning(
    lat: np.ndarray, lon: np.ndarray, to_lat: np.ndarray, to_lon: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cosine and sine that carry a wind to a nearby place: u' = c u + s v, v' = c v - s u."""
    east, north = east_and_north(lat, lon)
    to_east, to_north = east_and_north(to_lat, to_lon)
    cosine = (east * to_east + north * to_north).sum(axis=-1)
    sine = (north * to_east - east * to_north).sum(axis=-1)
    length = np.hypot(cosine, sine)
    return cosine / length, sine / length


def error_directions(component: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Unit loadings (point, 5) of a component's error on five independent scalar fields.

    Up to 60° u and v each load on a field of their own. Beyond 80° they are the east and north
    parts of one vector in space, made of the other three, which has one value at the pole.
    """
    angle = np.pi / 2 * np.clip((np.abs(lat) - BLEND[0]) / (BLEND[1] - BLEND[0]), 0, 1)
    angle = np.where(component == SCALAR, 0.0, angle)[:, None]
    northward = np.broadcast_to(component == NORTHWARD, lat.shape)[:, None]
    east, north = east_and_north(lat, lon)
    own = np.hstack([~northward, northward])
    return np.hstack([np.cos(angle) * own, np.sin(angle) * np.where(northward, north, east)])


def across_component(component: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The direction (point, 3) in which a streamfunction's slope is this component of its wind."""
    east, north = east_and_north(lat, lon)
    return np.where(np.broadcast_to(component == NORTHWARD, lat.shape)[:, None], east, -north)


def beam_of(azimuth: Any, elevation: Any) -> list[np.ndarray]:
    """The weights of u and of v in the wind along a beam."""
    if np.size(azimuth) and np.isnan(azimuth).all():
        raise InputError("A line-of-sight wind needs each observation's azimuth.")
    horizontal = np.cos(np.radians(elevation))
    return [horizontal * np.sin(np.radians(azimuth)), horizontal * np.cos(np.radians(azimuth))]
