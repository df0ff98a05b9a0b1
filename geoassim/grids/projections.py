"""Map projections, described as CF's grid mappings and computed by pyproj."""

import functools
from collections.abc import Container, Hashable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import FROM_PROJECTION
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS
from geoassim.limits import within_limit

if TYPE_CHECKING:
    import pyproj

GridMapping = Mapping[Any, Any]

MODEL_RADIUS = 6_370_000.0  # of the sphere of WRF, CMAQ and CAMx
ROTATED, PLAIN = "rotated_latitude_longitude", "latitude_longitude"
WKT = ("crs_wkt", "spatial_ref")
_OTHER_TEXTS = ("proj4", "proj4_params", "proj4text", "proj4string", "epsg_code")
_MERIDIANS = (
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
    "longitude_of_projection_origin",
)
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")


def is_grid_mapping(variable: xr.Variable | xr.DataArray) -> bool:
    return variable.ndim < 2 and any(key in variable.attrs for key in ("grid_mapping_name", *WKT))


def crs_of(mapping: GridMapping) -> "pyproj.CRS":
    """The coordinate system that the attributes of a grid mapping describe."""
    return _crs(tuple((str(key), _plain(value)) for key, value in mapping.items()))


def _plain(value: Any) -> Any:
    """An attribute as text, a number or a tuple of numbers. Some files write numbers as text."""
    with suppress(ValueError):
        words = value.replace(",", " ").split() if isinstance(value, str) else value
        numbers = tuple(np.ravel(words).astype(float).tolist())
        return numbers[0] if len(numbers) == 1 else numbers
    return str(value).strip()


@functools.lru_cache(16)
def _crs(items: tuple[tuple[str, Any], ...]) -> "pyproj.CRS":
    import pyproj

    stated = dict(items)
    for key in (*WKT, *_OTHER_TEXTS * ("grid_mapping_name" not in stated)):
        with suppress(pyproj.exceptions.CRSError, KeyError):
            return pyproj.CRS(str(stated.pop(key)))
    try:
        return pyproj.CRS.from_cf(_completed(stated))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise InputError(
            f"The grid is projected, but its grid mapping ({stated.get('grid_mapping_name')}) "
            f"cannot be read: {cause[:200]}. Mend its attributes, or add the true latitude and "
            "longitude as 2-D coordinates."
        ) from None


def _completed(stated: dict[str, Any]) -> dict[str, Any]:
    """Where pyproj would take a parameter for 0, or pass over it, in silence."""
    name = stated["grid_mapping_name"]
    # Looking this up by its name takes pyproj a third of a second.
    stated.setdefault("longitude_of_prime_meridian", 0.0)
    if "semi_major_axis" in stated and not (
        stated.get("semi_minor_axis") or stated.get("inverse_flattening")
    ):
        stated.setdefault("earth_radius", stated["semi_major_axis"])
    if name in (ROTATED, PLAIN):
        return stated
    if not (meridians := [stated[key] for key in _MERIDIANS if key in stated]):
        raise ValueError("it has no central meridian")
    stated = dict.fromkeys(_MERIDIANS, meridians[0]) | stated
    parallel, origin = stated.get("standard_parallel"), stated.get("latitude_of_projection_origin")
    if name in _CONES and isinstance(parallel, float):
        stated["standard_parallel"] = parallel, parallel
        stated.setdefault("latitude_of_projection_origin", parallel)
    elif name == "polar_stereographic" and parallel and origin:
        stated["standard_parallel"] = float(np.copysign(parallel, origin))
    elif origin is None and (name in (*_CONES, "stereographic") or "azimuthal" in name):
        raise KeyError("latitude_of_projection_origin")
    return stated


def transformed(mapping: GridMapping, a: Any, b: Any, inverse: bool = False) -> tuple[Any, Any]:
    """x and y from longitude and latitude, or the `inverse`. What is off the Earth is NaN."""
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(4326, crs_of(mapping), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"The grid is projected, but not from the Earth ({error}). Add the true latitude and "
            "longitude as 2-D coordinates."
        ) from None
    a, b = (np.array(one, float) for one in np.broadcast_arrays(a, b))
    first, second = transformer.transform(a, b, direction="INVERSE" if inverse else "FORWARD")
    is_known = np.isfinite(first) & np.isfinite(second)
    return np.where(is_known, first, np.nan), np.where(is_known, second, np.nan)


def positions_of(
    mapping: GridMapping, x: xr.Variable, y: xr.Variable
) -> tuple[xr.Variable, xr.Variable]:
    """The latitude and longitude at x and y, which are in the projection's own units."""
    sizes = {**y.sizes, **x.sizes}
    within_limit(np.prod(list(sizes.values()), dtype=float), "grid points", "The state")
    lon, lat = transformed(mapping, x.set_dims(sizes).values, y.set_dims(sizes).values, True)
    return xr.Variable(sizes, lat, LATITUDE_ATTRS), xr.Variable(sizes, lon, LONGITUDE_ATTRS)


def axis_attrs(mapping: GridMapping, axis: str) -> dict[str, str]:
    """The attributes of the axis "x" or "y"."""
    name, units = f"projection_{axis}_coordinate", "m"
    if mapping["grid_mapping_name"] == ROTATED:
        name, units = "grid_longitude" if axis == "x" else "grid_latitude", "degrees"
    return {"standard_name": name, "units": units, "comment": FROM_PROJECTION}


def with_projection(
    dataset: xr.Dataset, mapping: GridMapping, along: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """Add a grid mapping, and the axes `along` it, whose names begin with x or y."""
    if mapping["grid_mapping_name"] == PLAIN:
        return dataset
    if any(is_grid_mapping(variable) for variable in dataset.variables.values()):
        return dataset
    taken = {*dataset.variables, *dataset.dims}
    name = free_name("crs", taken)
    coords = {name: xr.Variable((), np.int32(0), {**mapping, "comment": FROM_PROJECTION})}
    for key, axis in along.items():
        coords[free_name(key, taken)] = xr.Variable(
            axis.dims, axis.values, axis_attrs(mapping, key[0])
        )
    dataset, dims = dataset.assign_coords(coords).copy(), {a.dims[-1] for a in along.values()}
    for field in dataset.data_vars:
        if len(dims.intersection(dataset.variables[field].dims)) == 2:
            dataset.variables[field].attrs["grid_mapping"] = name
    return dataset


def free_name(name: str, taken: Container[Hashable]) -> str:
    number = 1
    while (found := name if number == 1 else f"{name}_{number}") in taken:
        number += 1
    return found
