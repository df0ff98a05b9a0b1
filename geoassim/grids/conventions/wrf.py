"""WRF and its preprocessor: the projection in the attributes, and the staggered positions."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geoassim.errors import InputError, option, warn
from geoassim.grids import projections
from geoassim.grids.axes import FROM_PROJECTION, has_positions, horizontal_rank, loaded
from geoassim.grids.conventions.staggering import edges_of
from geoassim.grids.sphere import unit_vectors

X, Y = "west_east", "south_north"
_STAGGERED = {"U": (X, Y), "V": (Y, X)}  # along which dimension, and across which


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    if not ({X, f"{X}_stag"} & set(dataset.dims) and {Y, f"{Y}_stag"} & set(dataset.dims)):
        return dataset
    mapping = _mapping(dataset.attrs)
    if not any(horizontal_rank(n, c, "latitude") for n, c in dataset.coords.items()):
        return dataset if "MAP_PROJ" not in dataset.attrs else _from_attributes(dataset, mapping)
    dataset = with_staggered_positions(dataset)
    # The file's positions count, and attributes that contradict them describe some other grid.
    with suppress(InputError):
        if mapping is not None and (along := _axes(dataset, mapping)):
            return projections.with_projection(dataset, mapping, along)
    return dataset


def may_have_moved(dataset: xr.Dataset) -> bool:
    """Whether it is a nest that only its attributes place, which hold for the file's first time."""
    is_nest = "MAP_PROJ" in dataset.attrs and dataset.attrs.get("GRID_ID", 1) > 1
    return is_nest and not has_positions(dataset)


def _mapping(attrs: dict[Any, Any]) -> dict[str, Any] | None:
    """None for an idealized case, or where attributes are missing."""
    with suppress(KeyError, ValueError, TypeError):
        first, meridian = float(attrs["TRUELAT1"]), float(attrs["STAND_LON"])
        second, pole = float(attrs.get("TRUELAT2", first)), float(attrs.get("POLE_LAT", 90))
        kinds: dict[int, dict[str, Any]] = {
            1: {
                "grid_mapping_name": "lambert_conformal_conic",
                # WRF takes parallels this close for one.
                "standard_parallel": [first, second if 0.1 < abs(first - second) < 90 else first],
                "longitude_of_central_meridian": meridian,
                "latitude_of_projection_origin": float(attrs.get("MOAD_CEN_LAT", first)),
            },
            2: {
                "grid_mapping_name": "polar_stereographic",
                "standard_parallel": first,
                "straight_vertical_longitude_from_pole": meridian,
                "latitude_of_projection_origin": float(np.copysign(90, first)),
            },
            3: {
                "grid_mapping_name": "mercator",
                "standard_parallel": first,
                "longitude_of_projection_origin": float(attrs.get("CEN_LON", meridian)),
            },
            6: {"grid_mapping_name": projections.PLAIN}
            if pole == 90
            else {
                "grid_mapping_name": projections.ROTATED,
                "grid_north_pole_latitude": pole,
                "grid_north_pole_longitude": 180 - meridian,
                "north_pole_grid_longitude": float(attrs.get("POLE_LON", 180)) - 180,
            },
        }
        return kinds[int(attrs["MAP_PROJ"])] | {"earth_radius": projections.MODEL_RADIUS}
    return None


def _metres_a_unit(mapping: dict[str, Any]) -> float:
    is_angular = mapping["grid_mapping_name"] in (projections.PLAIN, projections.ROTATED)
    return float(np.radians(projections.MODEL_RADIUS)) if is_angular else 1.0


def _from_attributes(dataset: xr.Dataset, mapping: dict[str, Any] | None) -> xr.Dataset:
    attrs, along = dataset.attrs, {}
    cure = f"Give a file that has them, such as its wrfinput, as {option('geometry')}."
    if mapping is None or not {"CEN_LON", "CEN_LAT", "DX", "DY"} <= set(attrs):
        raise InputError(
            "This file of WRF has no XLAT and XLONG, and its attributes do not say how it is "
            f"projected. {cure}"
        )
    centre = projections.transformed(mapping, attrs["CEN_LON"], attrs["CEN_LAT"])
    for axis, dim, middle in zip("xy", (X, Y), centre, strict=True):
        edges = int(attrs.get(f"{dim.upper().replace('_', '-')}_GRID_DIMENSION", 0))
        step = float(attrs[f"D{axis.upper()}"]) / _metres_a_unit(mapping)
        for end, size in (("", edges - 1), ("_stag", edges)):
            if dataset.sizes.get(dim + end, size) != size:
                raise InputError(
                    f"This file of WRF has no XLAT and XLONG, and along {dim + end} it is only a "
                    f"part of the projected grid that its attributes describe. {cure[:-1]}, cut "
                    "in the same way."
                )
            if dim + end in dataset.dims:
                steps = np.arange(size) - (size - 1) / 2
                along[axis + end] = xr.Variable([dim + end], middle + step * steps)
    if may_have_moved(dataset):
        warn(
            "This nest of WRF has no XLAT and XLONG, so it is taken to stand still where its "
            f"attributes put it. If it moves, give a file with them as {option('geometry')}."
        )
    for end, (x, y) in {"": "xy", "_U": ("x_stag", "y"), "_V": ("x", "y_stag")}.items():
        if x in along and y in along:
            lat, lon = projections.positions_of(mapping, along[x], along[y])
            dataset = dataset.assign_coords({f"XLAT{end}": lat, f"XLONG{end}": lon})
    return projections.with_projection(dataset, mapping, along)


def _names(dataset: xr.Dataset, *dims: str) -> list[Hashable]:
    """The latitude and the longitude along two dimensions, or nothing."""
    own = {n: c for n, c in dataset.coords.items() if set(dims) <= set(c.dims)}
    found = [
        [name for name, coord in own.items() if horizontal_rank(name, coord, kind)]
        for kind in ("latitude", "longitude")
    ]
    return [names[0] for names in found] if all(found) else []


def _rows(dataset: xr.Dataset, names: list[Hashable], across: str) -> list[xr.Variable]:
    """The first and the last line of a latitude and a longitude, as (..., across, along)."""
    rows = [loaded(dataset.variables[name].isel({across: [0, -1]})) for name in names]
    (along,) = (d for d in rows[0].dims if str(d).startswith((X, Y)) and d != across)
    return [row.transpose(..., across, along) for row in rows]


def _axes(dataset: xr.Dataset, mapping: dict[str, Any]) -> dict[str, xr.Variable]:
    """x and y of the file's positions, which have a time if the nest moves."""
    along, near = {}, (0.05 * float(dataset.attrs.get("DX", 0)) + 5) / _metres_a_unit(mapping)
    for number, (dim, across) in enumerate(_STAGGERED.values()):
        for end in ("", "_stag"):
            if names := _names(dataset, dim + end, across):
                lat, lon = _rows(dataset, names, across)
                own = projections.transformed(mapping, lon.values, lat.values)[number]
                if not (np.ptp(own, axis=-2) < near).all():
                    return {}
                axis = xr.Variable(lat.dims, own).mean(across)
                first = axis[(0,) * (axis.ndim - 1)]
                along["xy"[number] + end] = first if (axis == first).all() else axis
    return along


def with_staggered_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Derive from the mass points those of U and V that are absent or contradict them."""
    for wind, (dim, across) in _STAGGERED.items():
        staggered = f"{dim}_stag"
        if staggered not in dataset.dims or not (mass := _names(dataset, dim, across)):
            continue
        own = _names(dataset, staggered, across)
        if dataset.sizes[dim] < 2 or (own and _agree(dataset, mass, own, dim, across)):
            continue
        dataset = dataset.drop_vars(own) if own else dataset
        if dataset.sizes[staggered] == dataset.sizes[dim] + 1:
            lat, lon = (dataset.variables[name] for name in mass)
            lat, lon = edges_of(lat, lon, dim, staggered)
            for one in (lat, lon):
                one.attrs["comment"] = FROM_PROJECTION
            names = own or [f"XLAT_{wind}", f"XLONG_{wind}"]
            dataset = dataset.assign_coords(dict(zip(names, (lat, lon), strict=True)))
    return dataset


def _agree(
    dataset: xr.Dataset, mass: list[Hashable], own: list[Hashable], dim: str, across: str
) -> bool:
    """Whether staggered points lie between mass points. They may be cut to another range."""
    cells, edges = _vectors(dataset, mass, across), _vectors(dataset, own, across)
    step = np.median(np.linalg.norm(np.diff(cells, axis=-2), axis=-1))
    if not step > 0:
        return True
    if not np.isfinite(edges).all():
        return False
    if dataset.sizes[f"{dim}_stag"] == dataset.sizes[dim] + 1:
        apart = np.linalg.norm((edges[..., 1:, :] + edges[..., :-1, :]) / 2 - cells, axis=-1)
        # A nest may have moved without them.
        if (at_times := apart.max(axis=(1, 2)) < step / 4).any():
            return bool(at_times.all())
    return bool(KDTree(edges[0, 0]).query(cells[0, 0])[0].min() < 0.75 * step)


def _vectors(dataset: xr.Dataset, names: list[Hashable], across: str) -> np.ndarray:
    """(time, row, point, 3)"""
    lat, lon = (row.values.astype(float) for row in _rows(dataset, names, across))
    return unit_vectors(lat, lon).reshape(-1, *lat.shape[-2:], 3)
