"""The ozone lidars of TOLNet and NDACC, and ozonesondes, in the templates of GEOMS."""

import re
from functools import partial
from typing import Any

import numpy as np
from scipy.constants import Boltzmann

from geoassim.errors import InputError, option
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.geoms_file import GeomsFile
from geoassim.observations.readers.instruments.ozonesonde import Ascent, after, site_of

_EPOCH = np.datetime64("2000-01-01", "ms")
_LIDARS = tuple(f"GEOMS-TE-LIDAR-O3-00{number}" for number in (3, 4, 5))
_SONDES = ("GEOMS-TE-SONDE-002", "GEOMS-TE-SONDE-O3-003")
_RATIO, _DENSITY = "O3.MIXING.RATIO.VOLUME_DERIVED", "O3.NUMBER.DENSITY_ABSORPTION.DIFFERENTIAL"
_ERROR = "_UNCERTAINTY.COMBINED.STANDARD"
# Template 002 adds _INSITU to most of these names.
_SONDE = {
    "pressure": ("PRESSURE", "hPa"),
    "height": ("ALTITUDE.GPH", "m"),
    "partial pressure": ("O3.PARTIAL.PRESSURE", "mPa"),
    "ozone": ("O3.MIXING.RATIO.VOLUME", "ppb"),
    "temperature": ("TEMPERATURE", "degC"),
    "humidity": ("HUMIDITY.RELATIVE", "%"),
    "speed": ("WIND.SPEED", "m s-1"),
    "direction": ("WIND.DIRECTION", "degree"),
    "lat": ("LATITUDE", "degree"),
    "lon": ("LONGITUDE", "degree"),
}
# WMO's code table 0 33 020: inconsistent, doubtful and wrong.
_BAD_FLAGS = (1, 2, 3)


def _recognises(source: Source) -> bool:
    """Every HDF4 file comes here, since nothing else reads that format."""
    if source.kind != "netCDF":
        return source.kind == "HDF4"
    try:
        return _is_geoms(GeomsFile(source))
    except InputError:
        return False


def _is_geoms(file: GeomsFile) -> bool:
    is_older = file.attribute("FILE_META_VERSION") and file.attribute("DATA_VARIABLES")
    is_marked = file.attribute("DATA_TEMPLATE").startswith("GEOMS") or is_older
    # What a user derives from such a file may keep its attributes.
    return bool(is_marked and (file.find("DATETIME") or not file.find("time", "lat", "latitude")))


def _quantities(source: Source) -> list[Quantity]:
    source.product = "GEOMS" if source.kind != "HDF4" else "HDF4"
    if not _is_geoms(file := GeomsFile(source)):
        raise InputError(
            f"{source.path} is an HDF4 file, of which only GEOMS ozone lidars and sondes are read. "
            "Convert it to netCDF, as with the HDF Group's h4tonccf."
        )
    if any(source.request.columns.values()):
        raise InputError(f"{source.path} is HDF4, which is read only without {option('columns')}.")
    source.version = file.attribute("DATA_TEMPLATE")
    kind = source.version or file.attribute("DATA_SOURCE")
    if re.match(r"(GEOMS-TE-)?LIDAR[-.]O3", kind):
        source.product = "GEOMS ozone lidar"
        names = (_RATIO, file.find(_RATIO) or _RATIO)
        return [Quantity("ozone", partial(_lidar, file), names)]
    if re.match(r"GEOMS-TE-SONDE-(O3|\d)|SONDE\.O3", kind):
        source.product = "GEOMS ozonesonde"
        return _ascent(file).quantities()
    raise InputError(
        f"{source.path} is a GEOMS file of the kind {kind!r}, and only ozone lidars and sondes are "
        "read. Read it yourself, and pass its values to make_observations."
    )


def _check_version(source: Source, known: tuple[str, ...]) -> None:
    """Files from before the templates name none."""
    if source.version and source.version not in known:
        raise source.unknown_version(known)


def _lidar(file: GeomsFile) -> dict[str, Any]:
    _check_version(file.source, _LIDARS)
    days, altitude = file.values("DATETIME", "MJD2K"), file.values("ALTITUDE", "m")
    shape = len(days), altitude.shape[-1]

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, shape).ravel()

    lat, lon = (file.values(f"{n}.INSTRUMENT", "degree") for n in ("LATITUDE", "LONGITUDE"))
    if lat.size == lon.size == 1:
        site_of(file.source, lat.item(), lon.item())
    value, error, is_outside = _mixing_ratio(file)
    rows = {
        "value": flat(value),
        "error": flat(np.where(error > 0, error, np.nan)),
        "units": "ppb",
        "lat": flat(lat[:, None]),
        "lon": flat(lon[:, None]),
        "time": flat(after(_EPOCH, days * 86_400)[:, None]),
        "level": flat(altitude),
        "level_units": "m",
        "station": file.attribute("DATA_LOCATION"),
        "profile": flat(np.arange(len(days))[:, None]),
        "qc": flat(np.where(is_outside, Flag.SOURCE_FLAG, 0)),
    }
    if file.find("PRESSURE_INDEPENDENT"):
        rows["pressure"] = flat(file.values("PRESSURE_INDEPENDENT", "hPa"))
    return rows


def _mixing_ratio(file: GeomsFile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In ppb, with its error, and whether it is outside the valid range."""
    name, units = _RATIO, "ppb"
    scale: np.ndarray | float = 1.0
    if not file.find(_RATIO) and not file.find(_DENSITY):
        raise file.source.lacking(f"{_RATIO} or {_DENSITY}")
    if file.find(_DENSITY) and not (file.find(_RATIO) and (file.values(_RATIO, units) > 0).any()):
        name, units = _DENSITY, "molec m-3"
        pressure = file.values("PRESSURE_INDEPENDENT", "Pa")
        temperature = file.values("TEMPERATURE_INDEPENDENT", "K")
        scale = 1e9 * Boltzmann * temperature / np.where(pressure > 0, pressure, np.nan)
        file.source.notes.append(("  ozone", "from its number density, pressure and temperature"))
    value, is_outside = file.checked(name, units)
    if own := file.find(name + _ERROR, name + "_UNCERTAINTY.ORIGINATOR"):
        return value * scale, file.values(own, units) * scale, is_outside
    return value * scale, np.array(np.nan), is_outside


def _ascent(file: GeomsFile) -> Ascent:
    source = file.source
    _check_version(source, _SONDES)
    days = file.values("DATETIME", "MJD2K")
    if not np.isfinite(days).any():
        raise source.lacking("values of DATETIME")
    names, columns, errors = {}, {"seconds": (days - np.nanmin(days)) * 86_400}, {}
    is_bad = np.zeros(len(days), bool)
    for role, (name, units) in _SONDE.items():
        own = file.find(name, f"{name}_INSITU")
        names[role] = own or name
        if not own or np.isnan((found := file.checked(own, units))[0]).all():
            continue
        values, is_outside = (np.broadcast_to(one, days.shape) for one in found)
        is_ozone = role in ("ozone", "partial pressure")
        is_bad |= is_outside & is_ozone
        columns[role] = values if is_ozone else np.where(is_outside, np.nan, values)
        if file.find(own + _ERROR):
            errors[role] = file.values(own + _ERROR, "K" if units == "degC" else units)
    if flag := file.find("O3.PARTIAL.PRESSURE_FLAG"):
        is_bad |= np.isin(file.values(flag, ""), _BAD_FLAGS)
    lat, lon = (columns.get(role, np.full(len(days), np.nan)) for role in ("lat", "lon"))
    first = np.argmax(np.isfinite(lat + lon) & ((lat != 0) | (lon != 0)))
    return Ascent(
        source,
        file.attribute("DATA_LOCATION"),
        site_of(source, lat[first], lon[first]),
        after(_EPOCH, np.nanmin(days, keepdims=True) * 86_400)[0],
        columns,
        names,
        errors,
        is_ecc="BREWER" not in file.attribute("DATA_SOURCE").upper(),
        is_bad_ozone=is_bad,
    )


GEOMS = Instrument("GEOMS", _recognises, _quantities)
