"""The Earth's constants, and distances such as "600 km"."""

import math
import numbers
import re

from geoassim.errors import InputError
from geoassim.units.converting import are_alike, conversion

EARTH_RADIUS_KM = 6371.0
EARTH_ROTATION = 7.292115e-5  # s⁻¹
GRAVITY = 9.80665  # m s⁻²
Distance = float | str

_NUMBER_AND_UNITS = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def split_amount(amount: Distance, name: str) -> tuple[float, str]:
    """Split a positive amount such as "600 km" into its number and its units."""
    number, units = math.nan, ""
    if isinstance(amount, numbers.Real):
        number = float(amount)
    elif isinstance(amount, str) and (match := _NUMBER_AND_UNITS.fullmatch(amount)):
        number, units = float(match[1]), match[2]
    if not 0 < number < math.inf:
        raise InputError(f'{name} must be a positive distance such as "600 km", not {amount!r}.')
    return number, units


def kilometres(distance: Distance, name: str = "A distance") -> float:
    """Read "600 km", "300 mi", "5 deg" of arc, or a bare number of kilometres."""
    number, units = split_amount(distance, name)
    if units.lower() in ("deg", "degree", "degrees", "°"):
        return math.radians(number) * EARTH_RADIUS_KM
    if units.lower() in ("", "km"):
        return number
    # To a navigator nm is a nautical mile, to UDUNITS a nanometre.
    if units == "nm" or not are_alike(units, "km"):
        raise InputError(f"{name} has the units {units!r}; use km, m, mi or deg.")
    return number * conversion(units, "km").scale
