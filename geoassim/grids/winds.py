"""Wind components: along east and north, which turn quickly near a pole, or along a grid's axes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import find_horizontal, text_attribute
from geoassim.grids.grid import Grid
from geoassim.grids.projections import is_grid_mapping
from geoassim.grids.sphere import east_and_north
from geoassim.units import are_alike

SCALAR, EASTWARD, NORTHWARD = 0, 1, 2
_NAMES = re.compile(r"(?:\d+m?_?)?([uv])(?:\d*m?|as?|_?wi?nd\w*|grd\w*|_component\w*)")
_OF_WPS = {"UU": EASTWARD, "VV": NORTHWARD}
_DIRECTIONS = re.compile(
    r"direction(?!al)|(wind|wave|current)[\W_]?(dir|deg|bearing)|^dir$"
    r"|(?<![a-z])(wdir|r?wd|drct|mwd)(?![a-z])"
)
# Latitudes between which wind errors pass from two scalars to one vector.
BLEND = (60.0, 80.0)
_ALONG_GRID = r"([xy]_wind|grid_(east|north)ward_wind|.*_[xy]_velocity)(_.*)?"
_STAGGERED_DIMS = r"(west_east|south_north)(_stag)?|(xi|eta)_(rho|u|v)"  # of WRF and ROMS
_X_DIMS = r"(grid_|projection_)?x(_\w+|c|\d)?|west_east(_stag)?|col|r?lon\w*|grid_lon\w*|xi_\w+|n?i"
_Y_DIMS = r"(grid_|projection_)?y(_\w+|c|\d)?|south_north(_stag)?|row|r?lat\w*|grid_lat\w*|eta_\w+"
# A smaller turn, in degrees, is the rounding of the positions.
_NO_TURN = 0.02
# Positions in single precision are metres out, so a direction is taken over this many km each way.
_BASELINE = 2.0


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
        for text in (standard_name, name.lower()):
            marked = marked or re.fullmatch(r"(|.*_)([xy])(_wind.*|_velocity)", text)
        if match := _NAMES.fullmatch(name.lower()):
            pair = name[: match.start(1)] + name[match.end(1) :]
            found[pair, EASTWARD if match[1] == "u" else NORTHWARD] = name
        elif name in _OF_WPS and "stagger" in field.attrs:
            found["WPS", _OF_WPS[name]] = name
        elif marked:
            direction = EASTWARD if marked[2] in ("east", "x") else NORTHWARD
            found[marked[1] + marked[3], direction] = name
        if marked or are_alike(text_attribute(field, "units"), "m s-1"):
            sure.add(name)
    winds = {}
    for (pair, direction), name in found.items():
        partner = found.get((pair, EASTWARD + NORTHWARD - direction))
        if partner is not None and not _are_one_vector(fields[name], fields[partner]):
            partner = None
        if partner is not None or name in sure:
            winds[name] = direction, partner
    return winds


def wind_pairs(fields: Mapping[str, xr.DataArray]) -> list[tuple[str, str]]:
    """The names of each wind that has both components, the eastward first."""
    return [(u, v) for u, (way, v) in find_winds(fields).items() if way == EASTWARD and v]


def _are_one_vector(u: xr.DataArray, v: xr.DataArray) -> bool:
    """Whether two components have the same dimensions, or the same but for their staggering."""
    across, others = [], []
    for field in (u, v):
        names = (find_horizontal(field, kind) for kind in ("latitude", "longitude"))
        dims = {dim for name in names if name is not None for dim in field[name].dims}
        across.append([size for dim, size in field.sizes.items() if dim in dims])
        others.append({dim: size for dim, size in field.sizes.items() if dim not in dims})
    if others[0] != others[1] or len(across[0]) != len(across[1]):
        return False
    return bool((np.abs(np.sort(across[0]) - np.sort(across[1])) <= 1).all())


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


def x_axis_of(name: str, field: xr.DataArray, grid: Grid) -> np.ndarray | None:
    """Unit vectors (point, 3) along the grid's x axis, if a wind is relative to a turned grid."""
    if len(grid.shape) != 2 or min(grid.shape) < 2 or not is_relative_to_grid(name, field):
        return None
    if grid.axes is not None:
        return None

    def is_x(dim: Any) -> tuple[bool, bool, int]:
        axis, text = text_attribute(field[dim], "axis"), str(dim).lower()
        is_y = axis == "Y" or re.fullmatch(_Y_DIMS, text)
        return bool(axis == "X" or re.fullmatch(_X_DIMS, text)), not is_y, field.dims.index(dim)

    dim = max(grid.dims, key=is_x)
    labels, position = field[dim].values, grid.position.reshape(*grid.shape, 3)
    is_smooth = str(dim).startswith("west_east") or any(map(is_grid_mapping, field.coords.values()))
    reach = int(np.ceil(_BASELINE / grid.spacing)) if is_smooth and grid.spacing > 0 else 1
    step = _slope(position, grid.dims.index(dim), reach)
    step *= -1 if labels.dtype.kind in "iuf" and labels[1] < labels[0] else 1
    axis = (step / np.linalg.norm(step, axis=-1, keepdims=True)).reshape(-1, 3)
    return axis if greatest_turn(axis, grid) > _NO_TURN else None


def _slope(position: np.ndarray, axis: int, reach: int) -> np.ndarray:
    """Along an axis, from a parabola through the points up to `reach` away."""
    count = position.shape[axis]
    window = 2 * min(reach, (count - 1) // 2) + 1
    if window <= 3 or not np.isfinite(position).all():
        return np.gradient(position, axis=axis, edge_order=2 if count > 2 else 1)
    from scipy.signal import savgol_filter

    return savgol_filter(position, window, 2, deriv=1, axis=axis)


def turn_of(x_axis: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The radians by which a grid's x axis (..., 3) is turned anticlockwise from east."""
    east, north = east_and_north(lat, lon)
    return np.arctan2((x_axis * north).sum(axis=-1), (x_axis * east).sum(axis=-1))


def turn_between(
    x_axis: np.ndarray, nodes: np.ndarray, weights: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> np.ndarray:
    """The same at places that are interpolated from grid points (place, node)."""
    return turn_of(np.einsum("pn,pnk->pk", weights, np.nan_to_num(x_axis[nodes])), lat, lon)


def greatest_turn(x_axis: np.ndarray, grid: Grid) -> float:
    """In degrees."""
    return float(np.degrees(np.nanmax(np.abs(turn_of(x_axis, grid.lat.ravel(), grid.lon.ravel())))))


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


def _parts(component: np.ndarray, turn: np.ndarray | float) -> np.ndarray:
    """The eastward and the northward part (point, 2) of a unit of a component."""
    is_second, cosine, sine = component == NORTHWARD, np.cos(turn), np.sin(turn)
    return np.stack([np.where(is_second, -sine, cosine), np.where(is_second, cosine, sine)], -1)


def error_directions(
    component: np.ndarray, lat: np.ndarray, lon: np.ndarray, turn: np.ndarray | float = 0.0
) -> np.ndarray:
    """Unit loadings (point, 5) of a component's error on five independent scalar fields.

    Up to 60° the eastward and the northward wind each load on a field of their own. Beyond 80° they
    are parts of one vector in space, made of the other three, which has one value at the pole.
    """
    angle = np.pi / 2 * np.clip((np.abs(lat) - BLEND[0]) / (BLEND[1] - BLEND[0]), 0, 1)
    angle = np.where(component == SCALAR, 0.0, angle)[:, None]
    own, (east, north) = (
        _parts(np.broadcast_to(component, lat.shape), turn),
        east_and_north(lat, lon),
    )
    return np.hstack(
        [np.cos(angle) * own, np.sin(angle) * (own[:, :1] * east + own[:, 1:] * north)]
    )


def across_component(
    component: np.ndarray, lat: np.ndarray, lon: np.ndarray, turn: np.ndarray | float = 0.0
) -> np.ndarray:
    """The direction (point, 3) in which a streamfunction's slope is this component of its wind."""
    own, (east, north) = (
        _parts(np.broadcast_to(component, lat.shape), turn),
        east_and_north(lat, lon),
    )
    return own[:, 1:] * east - own[:, :1] * north


def beam_of(azimuth: Any, elevation: Any) -> list[np.ndarray]:
    """The weights of u and of v in the wind along a beam."""
    if np.size(azimuth) and np.isnan(azimuth).all():
        raise InputError("A line-of-sight wind needs each observation's azimuth.")
    horizontal = np.cos(np.radians(elevation))
    return [horizontal * np.sin(np.radians(azimuth)), horizontal * np.cos(np.radians(azimuth))]
