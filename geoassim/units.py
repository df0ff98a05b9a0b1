"""Distances, and conversion between the units that data files spell."""

import math
import numbers
import re
from dataclasses import dataclass
from functools import lru_cache

import cf_units

from geoassim.errors import InputError

EARTH_RADIUS_KM = 6371.0
EARTH_ROTATION = 7.292115e-5  # s⁻¹
GRAVITY = 9.80665  # m s⁻²
Distance = float | str

_OZONE_KG_PER_MOLE = 0.0479982

# UDUNITS lacks these, or reads them as something else: mb is its millibarn, C its coulomb.
_SPELLINGS = {
    "hPa": ("mb", "hpa", "millibars", "mbar"),
    "degC": ("c", "°c", "ºc", "deg c", "degrees c", "degrees celsius", "celsius", "degc"),
    "degF": ("f", "°f", "ºf", "deg f", "degrees f", "degrees fahrenheit", "fahrenheit", "degf"),
    "K": ("k", "degrees kelvin", "deg k"),
    "knot": ("kt", "kts", "kn", "knots"),
    "mi/h": ("mph",),
    "m s-1": ("ms-1", "ms^-1", "mps", "meters/second", "m/sec"),
    "ug m-3": (
        "ug/m3 lc",
        "ug/m3 sc",
        "ugm-3",
        "micrograms/cubic meter (lc)",
        "micrograms/cubic meter (25 c)",
    ),
    "km/h": ("kph", "kmh"),
    "m": ("gpm", "meters msl"),
    "mol/mol": ("ppv", "v/v", "vmr", "mole fraction"),
    "ppm": ("ppm", "ppmv", "parts per million"),
    "ppb": ("ppb", "ppbv", "parts per billion"),
    "DU": ("du", "dobson units", "dobsons"),
    "1": ("(0 - 1)", "fraction", "dimensionless", "unitless"),
}
_ALIASES = {alias: unit for unit, aliases in _SPELLINGS.items() for alias in aliases}
_MASS_RATIO = re.compile(r"[kmunµ]?g\s*(/\s*k?g|[ .*]k?g\s*(\*\*|\^)?-1)")
_MOLE_RATIO = re.compile(r"pp[mbt]v?|.*mol.*")
_NUMBER_AND_UNITS = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


@dataclass(frozen=True)
class Conversion:
    """new = scale * old + offset. An error or a difference takes the scale alone."""

    scale: float = 1.0
    offset: float = 0.0


def spelled_for_cf(units: str) -> str:
    """The spelling of `units` that UDUNITS reads as it was meant."""
    text = units.strip().replace("μ", "u").replace("µ", "u")
    return _ALIASES.get(text.lower(), text.replace("⁻", "-").translate(str.maketrans("¹²³", "123")))


@lru_cache(maxsize=256)
def _parsed(units: str) -> cf_units.Unit | None:
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(spelled_for_cf(units))
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def are_known(units: str) -> bool:
    """Whether `units` can be understood at all."""
    return _parsed(units) is not None


def is_mass_ratio(units: str) -> bool:
    return _MASS_RATIO.fullmatch(spelled_for_cf(units)) is not None


def are_alike(units: str, other: str) -> bool:
    """Whether two units measure the same kind of thing."""
    first, second = _parsed(units), _parsed(other)
    if first is None or second is None or not first.is_convertible(second):
        return False
    # UDUNITS also converts a unit to its reciprocal.
    return first.is_time_reference() or (first / second).is_dimensionless()


def conversion(source: str, target: str, quantity: str = "") -> Conversion:
    """How to express `quantity` in other units. Empty units are taken to be the other's."""
    if not source or not target or spelled_for_cf(source) == spelled_for_cf(target):
        return Conversion()
    problem = f"Cannot convert {quantity or 'values'} from {source!r} to {target!r}"
    old, new = _parsed(source), _parsed(target)
    if old is None or new is None:
        unknown = source if old is None else target
        raise InputError(f"{problem}: {unknown!r} is not a known unit. Use a CF spelling.")
    spellings = [spelled_for_cf(source), spelled_for_cf(target)]
    if any(map(is_mass_ratio, spellings)) and any(map(_MOLE_RATIO.fullmatch, spellings)):
        raise InputError(
            f"{problem}: a mass ratio and a mole ratio differ by the molar masses of the gas and "
            "of air. Convert one of the two first."
        )
    if are_alike(source, target):
        # A wide interval keeps the offset from eating the scale's digits.
        offset = float(old.convert(0.0, new))
        return Conversion((float(old.convert(2.0**40, new)) - offset) / 2.0**40, offset)
    if re.search(r"ozone|o3", quantity, re.IGNORECASE):
        molar_mass = cf_units.Unit(f"{_OZONE_KG_PER_MOLE} kg/mol")
        for scaled in (old * molar_mass, old / molar_mass):
            if (scaled / new).is_dimensionless():
                return Conversion(float(scaled.convert(1.0, new)))
    raise InputError(f"{problem}: {_what_is_missing(source, target)}")


def _what_is_missing(source: str, target: str) -> str:
    def between(one: str, other: str) -> bool:
        return any(
            are_alike(a, one) and are_alike(b, other)
            for a, b in ((source, target), (target, source))
        )

    if between("1", "kg m-3"):
        return (
            "that needs the molar mass of the gas and the temperature and pressure of the air. "
            "Convert one of the two first."
        )
    if between("DU", "kg m-2"):
        return "that needs the molar mass of the gas, which is known for ozone only."
    if between("m", "m2 s-2"):
        return "one is a height and the other a geopotential. Divide the latter by 9.80665 m s-2."
    return "they measure different things. Check the variable and its units."


def of_difference(units: str) -> str:
    """The units of a difference between two values: kelvin for degrees Celsius."""
    if not are_alike(units, "K"):
        return units
    return "K" if math.isclose(conversion(units, "K").scale, 1.0) else "degR"


def squared(units: str) -> str:
    """The units of a variance."""
    base = spelled_for_cf(of_difference(units))
    if base in ("", "1"):
        return base
    # Such as m2 s-2 for m s-1.
    if " " in base or "-" in base:
        powers = [re.fullmatch(r"([A-Za-z]+)(?:\*\*|\^)?(-?\d+)?", part) for part in base.split()]
        if all(powers):
            return " ".join(f"{p[1]}{2 * int(p[2] or 1)}" for p in powers if p)
    return f"{base}^2" if base.isalpha() else f"({base})^2"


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
