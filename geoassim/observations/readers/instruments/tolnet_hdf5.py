"""TOLNet's ozone lidars in the HDF5 of its campaigns, which has the columns of its text format."""

import re
from functools import partial
from typing import Any

import numpy as np

from geoassim.errors import InputError
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.ozonesonde import after, numbers, site_of
from geoassim.units import conversion

_HEADER = "INSTRUMENT_ATTRIBUTES"
_VERSION = "TOLNET STANDARDIZED FORMAT VERSION FOR PROFILE DATA"


def _recognises(source: Source) -> bool:
    try:
        is_like = "/DATA" in source.groups and source.has(_HEADER)
        return is_like and _VERSION in source.group()[_HEADER].attrs
    except InputError:
        return False


def _ozone(source: Source) -> dict[str, Any]:
    header = {key: str(text).strip() for key, text in source.group()[_HEADER].attrs.items()}
    source.version = header[_VERSION]
    if not re.match(r"H5v1(?!\d)", source.version):
        raise source.unknown_version(["H5v1"])
    # The attributes that describe the variables hold such as "O3MR, ppbv".
    units = {text.split(",")[0]: text.split(",")[-1].strip() for text in header.values()}
    missing = numbers(header.get("MISSING DATA VALUES", "-9999").split(","))
    seconds = source.variable("DATA/TIME_MID_UT_UNIX").values.ravel().astype(float)
    # No units are stated. Langley writes milliseconds, and as seconds those are beyond AD 5000.
    seconds = np.where(seconds > 1e11, seconds / 1e3, seconds)

    def column(name: str, wanted: str) -> np.ndarray:
        values = source.variable(f"DATA/{name}").values
        if name not in units:
            raise source.lacking(f"the units of {name}")
        # Altitude is the first dimension.
        values = np.broadcast_to(values.reshape(len(values), -1).T, (len(seconds), len(values)))
        scale = conversion(units[name], wanted, name).scale
        return np.where(np.isin(values, missing), np.nan, values * scale).ravel()

    def degrees(name: str) -> float:
        found = re.fullmatch(r"([-+]?[\d.]+) *([NESW]?)", header.get(f"Location_{name}", ""))
        if not found:
            return np.nan
        return -abs(float(found[1])) if found[2] in ("S", "W") else float(found[1])

    lat, lon = site_of(source, degrees("Latitude"), degrees("Longitude"))
    level, error = column("ALT", "m"), column("O3MRUncert", "ppb")
    profile = np.repeat(np.arange(len(seconds)), len(level) // max(len(seconds), 1))
    return {
        "value": column("O3MR", "ppb"),
        "error": np.where(error > 0, error, np.nan),
        "units": "ppb",
        "lat": lat,
        "lon": lon,
        "time": after(np.datetime64("1970-01-01"), seconds)[profile],
        "level": level,
        "level_units": "m",
        "station": header.get("Location_NAME", ""),
        "profile": profile,
    } | ({"pressure": column("Press", "hPa")} if source.has("DATA/Press") else {})


def _quantities(source: Source) -> list[Quantity]:
    return [Quantity("ozone", partial(_ozone, source), ("O3MR",))]


TOLNET_HDF5 = Instrument("TOLNet ozone lidar", _recognises, _quantities)
