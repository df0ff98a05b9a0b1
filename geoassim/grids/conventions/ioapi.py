"""The I/O API of CMAQ, MCIP and SMOKE, which CAMx's netCDF files follow too."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, option, warn
from geoassim.grids import axes, projections
from geoassim.grids.conventions.staggering import edges_of
from geoassim.grids.sphere import great_circle, unit_vectors

_HEADER = ("P_ALP", "P_BET", "P_GAM", "XCENT", "YCENT", "XORIG", "YORIG", "XCELL", "YCELL")
_BOUNDARY = 2
# MCIP describes them as the true wind, yet they are along the grid's axes.
_WINDS: dict[Any, str] = dict.fromkeys(["UWIND", "UWINDC", "uwind"], "x_wind")
_WINDS |= dict.fromkeys(["VWIND", "VWINDC", "vwind"], "y_wind")
# MCIP's older versions write capitals, which are other units.
_UNITS = {"M": "m", "M/S": "m s-1", "PA": "Pa", "KG/KG": "kg kg-1", "KG/M**3": "kg m-3"}
_LAYERS = {"standard_name": "model_level_number", "axis": "Z", "positive": "up"}


def has_unmarked_winds(dataset: xr.Dataset) -> bool:
    winds = (dataset.variables[name] for name in _WINDS if name in dataset.variables)
    return "GDTYP" in dataset.attrs and any("standard_name" not in one.attrs for one in winds)


def with_labels(dataset: xr.Dataset) -> xr.Dataset:
    if "GDTYP" not in dataset.attrs:
        return dataset
    if "PERIM" in dataset.dims or dataset.attrs.get("FTYPE") == _BOUNDARY:
        raise InputError(
            "This is a boundary file of the I/O API, which has only the cells around its projected "
            "grid. Give a gridded file, such as CONC, CGRID or ICON."
        )
    if not {"ROW", "COL"} <= set(dataset.dims):
        return dataset
    dataset = _with_times(dataset).copy()
    for name, variable in dataset.variables.items():
        attrs = {k: v.strip() if isinstance(v, str) else v for k, v in variable.attrs.items()}
        attrs |= {"units": _UNITS[attrs["units"]]} if str(attrs.get("units")) in _UNITS else {}
        variable.attrs = ({"standard_name": _WINDS[name]} if name in _WINDS else {}) | attrs
    if "LAY" in dataset.dims and "LAY" not in dataset.coords:
        dataset = dataset.assign_coords(LAY=_layers(dataset))
    # MCIP's LAT and LON have a time and a layer, like all its variables.
    for name in [n for n, c in dataset.coords.items() if {"ROW", "COL"} < set(c.dims)]:
        if any(axes.horizontal_rank(name, dataset[name], k) for k in ("latitude", "longitude")):
            flat = dataset.variables[name].isel({"TSTEP": 0, "LAY": 0}, "ignore")
            dataset = dataset.assign_coords({name: flat})
    return dataset


def _layers(dataset: xr.Dataset) -> xr.Variable:
    count = dataset.sizes["LAY"]
    if "layer" in dataset and dataset["layer"].dims == ("LAY",):
        return xr.Variable("LAY", dataset["layer"].values, _LAYERS)
    if 1 < count < dataset.attrs.get("NLAYS", 0):
        warn(
            f"The data have {count} of the {dataset.attrs['NLAYS']} layers that their header "
            "describes, and these are taken to be the lowest. If they are not, open the whole file "
            "with open_state and then select."
        )
    return xr.Variable("LAY", np.arange(1, count + 1, dtype=np.int32), _LAYERS)


def _with_times(dataset: xr.Dataset) -> xr.Dataset:
    """A time step of 0 means that the file holds at all times."""
    attrs, flags = dataset.attrs, dataset.variables.get("TFLAG")
    dataset = dataset.drop_vars(["TFLAG", "ETFLAG"], errors="ignore")
    if any(axes.holds_dates(coord) for coord in dataset.coords.values()):
        return dataset
    if flags is not None and "DATE-TIME" in flags.dims:
        flags = axes.loaded(flags).fillna(0).transpose(..., "DATE-TIME")
        stamps = _dates(flags.values[..., 0], flags.values[..., 1])
        # Each variable has its own flag, which is 0 until it is written.
        stamps = np.fmax.reduce(stamps, axis=-1) if "VAR" in flags.dims else stamps
    elif {"SDATE", "STIME", "TSTEP"} <= set(attrs) and "TSTEP" in dataset.dims:
        if "TSTEP," in str(attrs.get("history")):
            return dataset  # NCO has cut times out, and the header is still the whole file's
        steps = np.arange(dataset.sizes["TSTEP"]) * _span(attrs["TSTEP"])
        stamps = _dates(attrs["SDATE"], attrs["STIME"]) + steps
    else:
        return dataset
    if np.isnat(stamps).all() or (attrs.get("TSTEP") == 0 and stamps.size == 1):
        return dataset
    time = xr.Variable(["TSTEP"] * stamps.ndim, stamps, {"standard_name": "time"})
    dataset = dataset.assign_coords({projections.free_name("time", dataset.variables): time})
    # A run that was stopped leaves its last steps unwritten.
    written = np.flatnonzero(~np.isnat(stamps))[-1] + 1
    return dataset.isel(TSTEP=slice(written)) if written < stamps.size else dataset


def _span(hhmmss: Any) -> np.ndarray:
    own = np.abs(np.asarray(hhmmss, np.int64))
    seconds = own // 10000 * 3600 + own // 100 % 100 * 60 + own % 100
    return (np.sign(hhmmss) * seconds).astype("timedelta64[s]")


def _dates(yyyyddd: Any, hhmmss: Any) -> np.ndarray:
    year, day = np.divmod(np.asarray(yyyyddd, np.int64), 1000)
    midnight = (year - 1970).astype("datetime64[Y]") + (day - 1).astype("timedelta64[D]")
    is_date = (year > 1000) & (day >= 1) & (day <= 366)
    return np.where(is_date, midnight + _span(hhmmss), np.datetime64("NaT", "s")).astype("M8[us]")


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    if "GDTYP" not in dataset.attrs or not {"ROW", "COL"} <= set(dataset.dims):
        return dataset
    if not axes.has_positions(dataset):
        mapping, along = _grid(dataset)
        lat, lon = projections.positions_of(mapping, along["x"], along["y"])
        names = (projections.free_name(name, dataset.variables) for name in ("lat", "lon"))
        dataset = dataset.assign_coords(dict(zip(names, (lat, lon), strict=True)))
        return _with_faces(projections.with_projection(dataset, mapping, along))
    # The file's own positions count. CAMx fills the header in its own way for some projections.
    with suppress(InputError):
        mapping, along = _grid(dataset)
        found = projections.positions_of(mapping, along["x"], along["y"])
        ours, theirs = (
            unit_vectors(*(axes.loaded(one).set_dims(found[0].sizes).values for one in pair))
            for pair in (found, _positions(dataset))
        )
        cell = great_circle(ours[0, 0], ours[-1, -1]) / np.hypot(*ours.shape[:2])
        if great_circle(ours, theirs).max() < cell / 4:
            dataset = projections.with_projection(dataset, mapping, along)
    return _with_faces(dataset)


def _positions(dataset: xr.Dataset) -> list[xr.Variable]:
    return [dataset.variables[axes.find_horizontal(dataset, k)] for k in ("latitude", "longitude")]


def _grid(dataset: xr.Dataset) -> tuple[dict[str, Any], dict[str, xr.Variable]]:
    """The projection, and x and y of the cells' centres."""
    attrs, cure = dataset.attrs, f"Give a file with LAT and LON as {option('geometry')}."
    if absent := [key for key in _HEADER if key not in attrs]:
        raise InputError(f"The header of this projected I/O API file lacks {absent[0]}. {cure}")
    if attrs.get("NCOLS") == dataset.sizes["COL"] == 1 < dataset.sizes["ROW"]:
        raise InputError(
            "This I/O API file has one column, so it lists sources or sites, and not the cells of "
            "its projected grid. Give a gridded file."
        )
    along = {}
    for axis, dim in (("x", "COL"), ("y", "ROW")):
        size, whole = dataset.sizes[dim], attrs.get(f"N{dim}S")
        if whole is not None and size != whole:
            raise InputError(
                f"The data have {size} along {dim}, but the header describes a projected grid of "
                f"{whole}, so their place is unknown. Cut the file with m3wndw, which keeps the "
                "header true, or open it whole with open_state and then select."
            )
        first, step = (float(attrs[f"{axis.upper()}{key}"]) for key in ("ORIG", "CELL"))
        along[axis] = xr.Variable(dim, first + (np.arange(size) + 0.5) * step)
    if (mapping := _mapping(int(attrs["GDTYP"]), *(float(attrs[k]) for k in _HEADER[:5]))) is None:
        raise InputError(
            f"The grid is projected in a way that is not known here (GDTYP = {attrs['GDTYP']}, "
            f"P_GAM = {attrs['P_GAM']:g}). {cure}"
        )
    return mapping, along


def _mapping(
    kind: int, alpha: float, beta: float, gamma: float, lon: float, lat: float
) -> dict[str, Any] | None:
    """As FDESC3.EXT of the I/O API defines the parameters. x and y are 0 at (lon, lat)."""
    parallel, origin = "standard_parallel", "latitude_of_projection_origin"
    meridian, central = "longitude_of_projection_origin", "longitude_of_central_meridian"
    scale, vertical = "scale_factor_at_central_meridian", "straight_vertical_longitude_from_pole"
    if kind == 1:
        return {"grid_mapping_name": projections.PLAIN}
    if kind == 5:
        # UTM is on the ellipsoid, and has offsets in metres in place of the origin.
        zone = {central: 6.0 * abs(round(alpha)) - 183, origin: 0.0, scale: 0.9996}
        offsets = {"false_easting": 5e5 - lon, "false_northing": 1e7 * (alpha < 0) - lat}
        ellipsoid = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257222101}
        return {"grid_mapping_name": "transverse_mercator", **zone, **offsets, **ellipsoid}
    cone = {parallel: [alpha, beta], central: gamma, origin: lat}
    kinds: dict[int, tuple[str, dict[str, Any]]] = {
        2: ("lambert_conformal_conic", cone),
        6: ("polar_stereographic", {origin: 90 * np.sign(alpha), parallel: beta, vertical: gamma}),
        7: ("mercator", {parallel: alpha, meridian: gamma}),
        8: ("transverse_mercator", {origin: alpha, scale: beta or 1.0, central: gamma}),
        9: ("albers_conical_equal_area", cone),
        10: ("lambert_azimuthal_equal_area", {origin: alpha, meridian: gamma}),
        11: ("sinusoidal", {meridian: gamma}),
    }
    if gamma == 0:
        # Otherwise these two are tilted, which CF cannot describe.
        unscaled = {"scale_factor_at_projection_origin": 1.0}
        kinds[4] = "stereographic", {origin: alpha, meridian: beta, **unscaled}
        kinds |= {3: ("mercator", {parallel: 0.0, meridian: beta})} if alpha == 0 else {}
    if kind not in kinds:
        return None
    name, parameters = kinds[kind]
    mapping = {"grid_mapping_name": name, **parameters, "earth_radius": projections.MODEL_RADIUS}
    x, y = projections.transformed(mapping, lon, lat)
    if np.isnan(x):
        return None
    return mapping | {
        "false_easting": 0 - round(float(x), 3),
        "false_northing": 0 - round(float(y), 3),
    }


def _with_faces(dataset: xr.Dataset) -> xr.Dataset:
    """Positions for winds on the cells' faces, which share their dimensions with other fields.

    MCIP's dot files have the cells' corners as their grid, so u is half a cell up from its point,
    and v half a cell to the right. CAMx has u on a cell's right face, and v on its upper one.
    """
    faces = {"u": ("ROW", ["UWINDC", "UHAT_JD"]), "v": ("COL", ["VWINDC", "VHAT_JD"])}
    if dataset.attrs.get("ISTAG") == 1:
        faces = {"u": ("COL", ["uwind"]), "v": ("ROW", ["vwind"])}
    if any(axes.POSITIONS_OF in coord.attrs for coord in dataset.coords.values()):
        return dataset
    sizes = {dim: dataset.sizes[dim] for dim in ("ROW", "COL")}
    for wind, (dim, names) in faces.items():
        if (fields := " ".join(name for name in names if name in dataset)) and sizes[dim] > 1:
            lat, lon = (one.set_dims(sizes) for one in _positions(dataset))
            for name, edges in zip(("lat", "lon"), edges_of(lat, lon, dim, dim), strict=True):
                edges.attrs[axes.POSITIONS_OF] = fields
                dataset = dataset.assign_coords(
                    {f"{name}_{wind}": edges.isel({dim: slice(1, None)})}
                )
    return dataset
