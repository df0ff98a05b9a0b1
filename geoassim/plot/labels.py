"""Names and units as a journal prints them."""

import re

import xarray as xr

from geoassim.grids.axes import text_attribute

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SYMBOLS = {"degC": "°C", "degF": "°F", "degR": "°R", "ug": "µg"}
_LONGEST_NAME = 40


def pretty_units(units: str) -> str:
    """Such as m s⁻¹ for "m s-1" or "m s**-1"."""
    text = re.sub(r"[A-Za-z]+", lambda word: _SYMBOLS.get(word[0], word[0]), units)
    power = r"(?:\*\*|\^|(?<=[A-Za-z)])(?<!\de))(-?\d+)"
    text = re.sub(r"^1e(-?\d+) ", lambda match: f"10{match[1].translate(_RAISED)} ", text)
    return "" if units == "1" else re.sub(power, lambda match: match[1].translate(_RAISED), text)


def name_of(field: xr.DataArray) -> str:
    long_name = text_attribute(field, "long_name")
    return long_name if 0 < len(long_name) <= _LONGEST_NAME else str(field.name or "value")


def with_units(label: str, units: str) -> str:
    shown = pretty_units(units)
    if not shown:
        return label
    return f"{label} [{shown}]" if "(" in shown else f"{label} ({shown})"


def place_name(lat: float, lon: float) -> str:
    """Such as 40°N, 90°W."""
    lon = lon if abs(lon) <= 180 else (lon + 180) % 360 - 180
    return f"{abs(lat):g}°{'NS'[int(lat < 0)]}, {abs(lon):g}°{'EW'[int(lon < 0)]}"
