"""A GRIB file's messages: what each holds, where its points are, and its values."""

from contextlib import suppress
from typing import Any, NamedTuple

import cfgrib
import eccodes
import numpy as np
import pyproj
import xarray as xr
from cfgrib import dataset as cf
from cfgrib.xarray_plugin import ECCODES_LOCK
from xarray.core import indexing

from geoassim.errors import InputError
from geoassim.limits import within_limit

# Messages that differ in any of these belong to different fields.
FIELD_KEYS = (
    *("typeOfLevel", "stepType", "dataType", "centre", "uvRelativeToGrid", "constituentTypeName"),
    *("aerosolType", "derivedForecast", "percentileValue", "probabilityType", "lowerLimit"),
    *("upperLimit", "scaledValueOfFirstWavelength", "scaledValueOfCentralWaveNumber"),
)
_KEYS = (*FIELD_KEYS, "paramId", "number", "level:float", "bottomLevel:float", *cf.SPECTRA_KEYS)
_CODES = {
    1: ("table2Version", "indicatorOfParameter"),
    2: ("discipline", "parameterCategory", "parameterNumber"),
}
_ATTRIBUTES = (*cf.DATA_ATTRIBUTES_KEYS, *cf.EXTRA_DATA_ATTRIBUTES_KEYS, "pv")
_SCANNING = ("iScansNegatively", "jPointsAreConsecutive", "alternativeRowScanning")
_IN_METRES = ("lambert", "polar_stereographic", "mercator")
_OF_ANY_GAS = ("mass_mixrat", "vol_mixrat", "mdens", "aod")
_SPECTRAL = ("sh", "rotated_sh", "stretched_sh", "stretched_rotated_sh")
Header = dict[str, Any]


class Geography(NamedTuple):
    sizes: dict[str, int]
    coords: dict[str, xr.Variable]  # none, if the file only names its mesh

    def is_same(self, other: "Geography") -> bool:
        return (self.sizes, self.coords.keys()) == (other.sizes, other.coords.keys()) and all(
            coord.identical(other.coords[name]) for name, coord in self.coords.items()
        )


class Contents(NamedTuple):
    headers: list[Header]
    grids: list[Geography]
    left_out: list[str]
    damaged: list[str]


class _Stream(cfgrib.FileStream):
    """Goes on after a message that ecCodes refuses, and remembers why."""

    def __init__(self, path: str) -> None:
        super().__init__(path, errors="ignore")
        self.failures: list[tuple[int, Exception]] = []

    def message_from_file(self, file: Any, offset: Any = None, **options: Any) -> Any:
        start = file.tell()
        try:
            return super().message_from_file(file, offset, **options)
        except eccodes.CodesInternalError as error:
            self.failures.append((start, error))
            raise


def _get(message: Any, key: str) -> Any:
    with suppress(KeyError, eccodes.CodesInternalError):
        return message[key]
    return None


def contents_of(path: str) -> Contents:
    """Read every header once."""
    found, stream = Contents([], [], [], []), _Stream(path)
    grids: dict[str, int] = {}
    attrs: dict[tuple[Any, ...], Header] = {}
    with ECCODES_LOCK:
        for place, message in stream.items():
            header = {key.partition(":")[0]: _get(message, key) for key in _KEYS}
            label = f"{_get(message, 'shortName')} on {header['typeOfLevel']}"
            if _get(message, "gridType") in _SPECTRAL:
                found.left_out.append(f"{label} (spectral: convert it to a grid first)")
                continue
            try:
                within_limit(message["numberOfPoints"], "grid points", path)
                if (section := message["md5GridSection"]) not in grids:
                    grids[section] = _number_among(found.grids, _geography(message))
                header |= {"place": place, "grid": grids[section], **_times(message)}
            except (KeyError, ValueError, eccodes.CodesInternalError) as error:
                found.left_out.append(f"{label} ({error})")
                continue
            # ecCodes gives all parameters that it does not know the same number.
            codes = () if header["paramId"] else _CODES[message["edition"]]
            header["codes"] = tuple(message[key + ":int"] for key in codes)
            key = section, header["codes"], *(header[k] for k in ("paramId", *FIELD_KEYS))
            if key not in attrs:
                attrs[key] = _attributes(message)
            found.headers.append(header | {"attrs": attrs[key]})
    for start, failure in stream.failures:
        if isinstance(failure, eccodes.PrematureEndOfFileError) or not found.headers:
            raise failure
        found.damaged.append(f"the message after byte {start:,} ({failure})")
    return found


def _number_among(grids: list[Geography], new: Geography) -> int:
    """One grid has several descriptions: in two editions, or with and without the levels'."""
    if not any(map(new.is_same, grids)):
        grids.append(new)
    return next(n for n, grid in enumerate(grids) if grid is new or new.is_same(grid))


def _times(message: Any) -> Header:
    """In seconds. A `span` is how long a sum or a mean runs, unless it runs from the start."""

    def computed(key: str) -> Any:
        return cfgrib.COMPUTED_KEYS[key][0](message)

    try:
        time = computed("time")
    except ValueError:
        return {"time": None, "step": None, "span": None}  # as in a climatology
    try:
        step = round(3600 * computed("step"))
    except (ValueError, IndexError, eccodes.CodesInternalError):
        step = computed("valid_time") - time
    start, end = _get(message, "startStep:int"), _get(message, "endStep:int")
    span = f"{step * (1 - start / end) / 3600:.3g}h" if start and end else None
    return {"time": time, "step": step, "span": span}


def _attributes(message: Any) -> Header:
    """As cfgrib gives them, and those of the file."""
    keys = *_ATTRIBUTES, *cf.GRID_TYPE_MAP.get(message["gridType"], ()), *cf.GLOBAL_ATTRIBUTES_KEYS
    attrs = {f"GRIB_{key}": value for key in keys if (value := _get(message, key)) is not None}
    attrs["GRIB_stepUnits"] = 1
    cf.encode_cf_first(attrs)
    if not message["paramId"]:
        codes = ", ".join(f"{key} {message[key + ':int']}" for key in _CODES[message["edition"]])
        attrs["long_name"] = f"a parameter that ecCodes does not know ({codes})"
    elif (gas := _get(message, "constituentTypeName")) and attrs.get(
        "GRIB_shortName"
    ) in _OF_ANY_GAS:
        attrs["long_name"] += f" of {gas}"
    return attrs


def _geography(message: Any) -> Geography:
    kind, count = message["gridType"], message["numberOfPoints"]
    rows, columns = _get(message, "Ny"), _get(message, "Nx")
    has_rows = bool(rows and columns and rows * columns == count)
    sizes = {"y": rows, "x": columns} if has_rows else {"values": count}
    mapping, coords = _grid_mapping(message, kind), {}
    is_usual = _get(message, "jScansPositively") and not any(_get(message, k) for k in _SCANNING)
    if kind in _IN_METRES and not is_usual:
        lat, lon, x = _projected(message, mapping, rows, columns)
        if x[0] > x[-1]:
            # It tells which way a wind along the grid counts.
            coords["x"] = xr.Variable("x", x, {"units": "m", "axis": "X"})
    elif kind in cf.GRID_TYPES_DIMENSION_COORDS and _get(message, "alternativeRowScanning"):
        lat, lon = np.meshgrid(message["distinctLatitudes"], message["distinctLongitudes"])
        lat, lon = lat.T, lon.T[:, :: -1 if message["iScansNegatively"] else 1]
    elif not eccodes.codes_is_defined(message.codes_id, "latitudes"):
        return Geography(sizes, {})
    else:
        shape = tuple(sizes.values())
        lat, lon = (_in_rows(message, message[key], shape) for key in ("latitudes", "longitudes"))
    if kind in cf.GRID_TYPES_DIMENSION_COORDS:
        sizes = {"latitude": rows, "longitude": columns}
        lat, lon = lat[:, 0].copy(), lon[0].copy()
    for name, values in (("latitude", lat), ("longitude", lon)):
        coords[name] = xr.Variable([name] if name in sizes else sizes, values, cf.COORD_ATTRS[name])
    if mapping:
        coords["crs"] = xr.Variable((), np.int32(0), mapping)
    return Geography(sizes, coords)


def _projected(message: Any, mapping: Header, rows: int, columns: int) -> tuple[np.ndarray, ...]:
    """Latitudes, longitudes and x. ecCodes takes any such grid to run eastward and northward."""
    project = pyproj.Proj(pyproj.CRS.from_cf(mapping))
    first = (message[f"{kind}OfFirstGridPointInDegrees"] for kind in ("longitude", "latitude"))
    x, y = project(*first)
    dx, dy = (message[f"D{a}InMetres"] for a in ("ij" if "mercator" in mapping.values() else "xy"))
    x = x + np.arange(columns) * (-dx if message["iScansNegatively"] else dx)
    y = y + np.arange(rows) * (dy if message["jScansPositively"] else -dy)
    east, north = np.meshgrid(x, y)
    lon, lat = project(east, north, inverse=True)
    return lat, lon % 360, x


def _grid_mapping(message: Any, kind: str) -> Header:
    """CF's description of a projection."""

    def degrees(key: str) -> float:
        return float(message[f"{key}InDegrees"])

    def longitude(key: str, turn: float = 0) -> float:
        return (degrees(key) + turn + 180) % 360 - 180

    mapping: Header
    if kind in ("lambert", "lambert_lam"):
        mapping = {
            "grid_mapping_name": "lambert_conformal_conic",
            "standard_parallel": [degrees("Latin1"), degrees("Latin2")],
            "longitude_of_central_meridian": longitude("LoV"),
            "latitude_of_projection_origin": degrees("Latin1"),
        }
    elif kind == "polar_stereographic":
        sign = -1 if message["southPoleOnProjectionPlane"] else 1
        mapping = {
            "grid_mapping_name": "polar_stereographic",
            "straight_vertical_longitude_from_pole": longitude("orientationOfTheGrid"),
            "latitude_of_projection_origin": sign * 90.0,
            "standard_parallel": sign * abs(degrees("LaD")),
        }
    elif kind == "mercator":
        first, last = (longitude(f"longitudeOf{end}GridPoint") for end in ("First", "Last"))
        west, east = (last, first) if message["iScansNegatively"] else (first, last)
        mapping = {
            "grid_mapping_name": "mercator",
            "longitude_of_projection_origin": (west + (east - west) % 360 / 2 + 180) % 360 - 180,
            "standard_parallel": degrees("LaD"),
        }
    elif kind == "lambert_azimuthal_equal_area":
        mapping = {
            "grid_mapping_name": kind,
            "longitude_of_projection_origin": longitude("centralLongitude"),
            "latitude_of_projection_origin": degrees("standardParallel"),
        }
    elif kind in ("rotated_ll", "rotated_gg"):
        mapping = {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": -degrees("latitudeOfSouthernPole"),
            "grid_north_pole_longitude": longitude("longitudeOfSouthernPole", 180),
        }
    else:
        return {}
    if not kind.startswith("rotated"):
        mapping |= {"false_easting": 0.0, "false_northing": 0.0}
    axes = {f"semi_{a.lower()}_axis": _get(message, f"earth{a}Axis") for a in ("Major", "Minor")}
    if _get(message, "earthIsOblate") and all(axes.values()):
        return mapping | axes
    return mapping | {"earth_radius": float(_get(message, "radius") or 6371229)}


def _in_rows(message: Any, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    if len(shape) == 1:
        return np.reshape(values, shape)
    by_column = _get(message, "jPointsAreConsecutive")
    lines = np.array(values).reshape(shape[::-1] if by_column else shape)
    if _get(message, "alternativeRowScanning"):
        lines[1::2] = lines[1::2, ::-1]
    return lines.T if by_column else lines


class Values(xr.backends.BackendArray):
    """A field's values. `places` has where each message is, or None where the file lacks one."""

    def __init__(self, path: str, places: np.ndarray, grid_shape: tuple[int, ...]) -> None:
        self.path, self.places, self.grid_shape = path, places, grid_shape
        self.shape, self.dtype = (*places.shape, *grid_shape), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        places, within = self.places[(*key[: self.places.ndim], ...)], key[self.places.ndim :]
        part = np.broadcast_to(0, self.grid_shape)[within].shape
        values = np.full((*places.shape, *part), np.nan, self.dtype)
        for at, place in np.ndenumerate(places):
            if place is not None:
                values[at] = self._message(place)[within]
        values[values == cfgrib.messages.MISSING_VAUE_INDICATOR] = np.nan
        return values

    def _message(self, place: Any) -> np.ndarray:
        try:
            with ECCODES_LOCK:
                message = cfgrib.FileStream(self.path)[place]
                return _in_rows(message, message["values"], self.grid_shape)
        except (eccodes.CodesInternalError, ValueError, EOFError) as error:
            raise InputError(f"Cannot unpack a message of {self.path}: {error}.") from error
