"""Aeolus's level-2B winds, as VirES and HARP write them.

Both keep ESA's conventions: the azimuth points from the air to the satellite, and the wind, which
is already horizontal, is -u sin(azimuth) - v cos(azimuth).
"""

import json
import re
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, option, warn
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.units import conversion, stated_units

# The scene in which each channel is of use: 1 is cloudy, and 2 is clear.
_SCENES = {"rayleigh": 2, "mie": 1}
_ALIASES = ("hlos", "wind")
_HLOS = "hlos_wind_velocity"
_EPOCH = np.datetime64("2000-01-01", "us")


def _prefix(source: Source, channel: str) -> str | None:
    """What VirES puts before a channel's names. A file that xarray saved anew has no groups."""
    if f"/{channel}_wind_data" in source.groups:
        return f"{channel}_wind_data/{channel}_wind_result_"
    own = f"{channel}_wind_result_"
    return own if any(str(name).startswith(own) for name in source.group().variables) else None


def _of_vires(source: Source) -> list[Quantity]:
    try:
        baselines = sorted(set(json.loads(source.group().attrs["history"])["baselines"]) - {None})
    except (KeyError, TypeError, ValueError):
        baselines = []
    source.version = " and ".join(map(str, baselines))
    # Level 2C repeats the winds of level 2B.
    if any(re.match(r"(?!2[BC])\d[A-Z]\d", str(one)) for one in baselines):
        raise source.unknown_version(["the baselines of levels 2B and 2C"])
    source.notes.append(("  used", "valid Rayleigh winds in clear air, and Mie winds in clouds"))
    if _prefix(source, "mie") and _prefix(source, "rayleigh"):
        cure = option("where", "channel=rayleigh")
        source.notes.append(("  levels", f"Mie winds have no pressure; {cure} leaves them out"))
    return [
        Quantity(
            "los_wind",
            partial(_channel, source, channel, prefix),
            (*_ALIASES, f"{channel}_wind_result_wind_velocity"),
        )
        for channel in _SCENES
        if (prefix := _prefix(source, channel)) and source.group(prefix.rpartition("/")[0]).sizes
    ]


def _channel(source: Source, channel: str, prefix: str) -> dict[str, Any]:
    def column(name: str) -> np.ndarray:
        return source.variable(prefix + name).values

    def amount(name: str, stored: str, wanted: str) -> np.ndarray:
        found = source.variable(prefix + name)
        units = stated_units(found.attrs)
        if not units and stored == "cm s-1" and (found.values % 1 > 0).any():
            raise InputError(
                f"{prefix + name} in {source.path} has no units, and is not in whole cm/s as "
                "Aeolus's winds are. Give it the attribute units."
            )
        return found.values * conversion(units or stored, wanted, name).scale

    table = _winds(amount("wind_velocity", "cm s-1", "m s-1"), column("los_azimuth"), channel)
    table |= {"lat": column("COG_latitude"), "lon": column("COG_longitude")}
    table["time"] = _times(column("COG_time"))
    pressure = np.full(len(table["value"]), np.nan)
    has_pressure = source.has(prefix + "reference_pressure")
    if has_pressure:
        pressure = amount("reference_pressure", "Pa", "hPa")
    altitude = np.full_like(pressure, np.nan)
    if source.has(prefix + "COG_altitude") or not has_pressure:
        altitude = table["altitude"] = amount("COG_altitude", "m", "m")
    table["level"] = np.where(pressure > 0, pressure, altitude)
    table["level_units"] = np.where(pressure > 0, "hPa", "m")
    is_good = np.ones(len(pressure), bool)
    if source.has(prefix + "HLOS_error"):
        error = amount("HLOS_error", "cm s-1", "m s-1")
        is_good, table["error"] = error > 0, np.where(error > 0, error, np.nan)
    if source.request.source_flags:
        is_good &= column("validity_flag") == 1
        is_good &= column("observation_type") == _SCENES[channel]
    return table | {"qc": np.where(is_good, Flag.USED, Flag.SOURCE_FLAG)}


def _is_harp(source: Source) -> bool:
    attrs = source.group().attrs
    is_named = "ALD_U_N_2B" in str(attrs.get("source_product"))
    return "HARP" in str(attrs.get("Conventions")) and (is_named or source.has(_HLOS))


def _of_harp(source: Source) -> list[Quantity]:
    attrs = source.group().attrs
    version = re.search(r"HARP-([\d.]+)", str(attrs["Conventions"]))
    source.version = version[1] if version else ""
    if source.version.partition(".")[0] != "1":
        raise source.unknown_version(["1.0"])
    # Level 1B has the same names, with other flags and with heights above the ellipsoid.
    if "ALD_U_N_1B" in str(attrs.get("source_product")) or source.has("geoid_height"):
        raise InputError(
            f"{source.path} has Aeolus's level-1B winds, which are not corrected for temperature "
            "and pressure. Use level 2B, whose files have ALD_U_N_2B in their names."
        )
    return [Quantity("los_wind", partial(_profiles, source), (*_ALIASES, _HLOS))]


def _profiles(source: Source) -> dict[str, Any]:
    wind, history = source.variable(_HLOS), str(source.group().attrs.get("history", ""))
    # Profiles are padded to one length.
    is_there = np.isfinite(wind.values)

    def column(found: xr.Variable, units: str = "") -> np.ndarray:
        values = found.set_dims(dict(wind.sizes)).transpose(*wind.dims).values[is_there]
        if units and not stated_units(found.attrs):
            raise source.lacking(f"the units of {found.attrs.get('description', 'a variable')}")
        return values * conversion(stated_units(found.attrs), units).scale if units else values

    height = source.variable("altitude", "altitude_bounds")
    height = height.mean(set(height.dims) - set(wind.dims), skipna=False, keep_attrs=True)
    # Only the command that made the file tells its channel.
    channel = "mie" if re.search(r"data\s*=\s*mie", history) else "rayleigh"
    channel = channel if "ALD_U_N_2B" in history or channel == "mie" else "unknown"
    azimuth = column(source.variable("sensor_azimuth_angle"))
    table = _winds(column(wind, "m s-1"), azimuth, channel) | {
        "lat": column(source.variable("latitude")),
        "lon": column(source.variable("longitude")),
        "time": _times(column(source.variable("datetime", "datetime_start"))),
        "level": column(height, "m"),
        "level_units": "m",
    }
    validity = f"{_HLOS}_validity"
    is_filtered = not source.has(validity) and re.search(rf"{validity}\s*(==\s*1|>\s*0)", history)
    if source.request.source_flags and not is_filtered:
        table["qc"] = np.where(column(source.variable(validity)) == 1, Flag.USED, Flag.SOURCE_FLAG)
    if source.request.source_flags:
        warn(
            f"HARP does not say which winds of {source.path} are from clear air and which from "
            "clouds, so the poor ones, Rayleigh's in clouds and Mie's in clear air, are not "
            "flagged. A file from VirES tells them apart, and has each wind's error."
        )
    return table


def _winds(hlos: np.ndarray, to_satellite: np.ndarray, channel: str) -> dict[str, Any]:
    beam = {"azimuth": (to_satellite + 180) % 360, "elevation": 0.0}
    return {"value": hlos, "units": "m s-1", **beam, "channel": channel}


def _times(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return values
    seconds = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
    return _EPOCH + np.round(1e6 * seconds).astype("m8[us]")


def _of_earth_explorer(source: Source) -> list[Quantity]:
    raise InputError(
        f"{source.path} is {source.title}, which is not read. Get the same winds as netCDF from "
        f"VirES for Aeolus, or convert the file with: harpconvert {source.path.name} winds.nc"
    )


VIRES = Instrument(
    "Aeolus L2B from VirES",
    lambda source: any(_prefix(source, channel) for channel in _SCENES),
    _of_vires,
)
HARP = Instrument("Aeolus L2B from HARP", _is_harp, _of_harp)
EARTH_EXPLORER = Instrument(
    "Aeolus L2B in ESA's binary format",
    lambda source: bool(re.match(r'PRODUCT="AE_\w+_ALD_U_N_2B', source.start)),
    _of_earth_explorer,
)
