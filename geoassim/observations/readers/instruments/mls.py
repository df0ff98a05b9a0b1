"""Level 2 profiles of the Microwave Limb Sounder on Aura, screened as its quality documents say."""

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.ozonesonde import after
from geoassim.observations.readers.offsets import without_leap_seconds
from geoassim.units import conversion

_ATTRIBUTES, _SWATHS = "/HDFEOS/ADDITIONAL/FILE_ATTRIBUTES", "/HDFEOS/SWATHS"
_EPOCH = np.datetime64("1993-01-01", "s")


class _Screening(NamedTuple):
    bottom: float  # hPa
    top: float
    quality: float  # must be exceeded
    convergence: float  # must not be reached


_OZONE = _Screening(261, 0.02, 1.0, 1.03)
# By swath and major version.
_SCREENINGS = {
    "O3": {3: _Screening(261, 0.02, 0.6, 1.18), 4: _OZONE, 5: _OZONE, 6: _OZONE},
    "CO": {4: _Screening(215, 0.0046, 1.5, 1.03)},
    "SO2": {3: _Screening(215, 10, 0.6, 1.8), 4: _Screening(215, 10, 0.95, 1.03)},
}
_PLAIN = {"O3": "ozone", "CO": "co", "SO2": "so2"}


def _recognises(source: Source) -> bool:
    try:
        if _ATTRIBUTES not in source.groups or _SWATHS not in source.groups:
            return False
        return str(source.group(_ATTRIBUTES).attrs.get("InstrumentName")).startswith("MLS")
    except InputError:
        return False


def _quantities(source: Source) -> list[Quantity]:
    source.version = str(source.group(_ATTRIBUTES).attrs.get("PGEVersion", "")).strip("vV ")
    swaths = [name.rpartition("/") for name in source.groups]
    names = [name for parent, _, name in swaths if parent == _SWATHS]
    # The others are priors and columns.
    names = [name for name in names if name in _SCREENINGS] or sorted(names)[:1]
    return [
        Quantity(_PLAIN.get(name, name), partial(_swath, source, name), (name, "L2gpValue"))
        for name in names
    ]


def _screening(source: Source, swath: str) -> _Screening:
    if swath not in _SCREENINGS:
        raise InputError(
            f"{source.path} is {source.title}, and holds {swath}, whose rules of screening are not "
            f"known; those of {listing(_SCREENINGS)} are. Screen it yourself, and pass its values "
            "to make_observations."
        )
    if not (major := re.match(r"\d+", source.version)):
        raise source.lacking("the attribute PGEVersion")
    if int(major[0]) not in _SCREENINGS[swath]:
        raise source.unknown_version([f"{known} for {swath}" for known in _SCREENINGS[swath]])
    return _SCREENINGS[swath][int(major[0])]


def _utc(tai93: np.ndarray) -> np.ndarray:
    """TAI93 counts the leap seconds, and datetime64 does not."""
    return without_leap_seconds(xr.Variable("time", after(_EPOCH, tai93)), _EPOCH).values


def _swath(source: Source, swath: str) -> dict[str, Any]:
    rules = _screening(source, swath)

    def field(group: str, *names: str, units: str = "") -> np.ndarray:
        found = source.variable(*(f"{_SWATHS}/{swath}/{group} Fields/{name}" for name in names))
        stated = str(found.attrs.get("Units", found.attrs.get("units", "")))
        values = found.values.astype(float)
        values[np.isin(found.values, found.attrs.get("MissingValue", []))] = np.nan
        return values * conversion(stated, units, swath).scale

    value = field("Data", "L2gpValue", swath, units="mol/mol")
    precision = field("Data", "L2gpPrecision", f"{swath}Precision", units="mol/mol")
    status, quality, convergence = (field("Data", n) for n in ("Status", "Quality", "Convergence"))
    lat, lon, time = (field("Geolocation", name) for name in ("Latitude", "Longitude", "Time"))
    pressure = field("Geolocation", "Pressure", units="hPa")
    # The file holds single precision, in which a value at a threshold must not pass.
    is_good = (status % 2 == 0) & (quality > np.float32(rules.quality))
    is_good &= convergence < np.float32(rules.convergence)
    # The documents round the levels: 261 hPa is 261.016.
    is_in_range = (pressure < 1.01 * rules.bottom) & (pressure > 0.99 * rules.top)
    # A negative precision says that the value is mostly the prior's.
    is_usable = is_good[:, None] & is_in_range & (precision > 0)
    source.notes.append(
        (
            "  screening",
            f"even Status, Quality > {rules.quality:g}, Convergence < {rules.convergence:g}, "
            f"precision > 0, {rules.bottom:g} to {rules.top:g} hPa",
        )
    )
    source.notes.append(("  error", "the precision, without systematic error"))
    if "NRT" in str(source.group(_ATTRIBUTES).attrs.get("PCF1", "")) + source.path.name:
        caveat = "screened as the standard product; successive files repeat some profiles"
        source.notes.append(("  near real time", caveat))

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(lat), len(pressure))).ravel()

    return {
        "value": flat(value),
        "error": flat(np.where(precision == 0, np.nan, np.abs(precision))),
        "units": "mol/mol",
        "lat": flat(lat[:, None]),
        "lon": flat(lon[:, None]),
        "time": flat(_utc(time)[:, None]),
        "level": flat(pressure),
        "level_units": "hPa",
        "qc": flat(np.where(is_usable, 0, Flag.SOURCE_FLAG)),
    }


MLS = Instrument("Aura MLS level 2", _recognises, _quantities)
