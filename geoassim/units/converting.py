"""Conversion between units, which UDUNITS does once the kinds of quantity are seen to agree."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

from geoassim.errors import InputError
from geoassim.units.gases import molar_mass
from geoassim.units.spelling import DIFFERENCE, is_misread, spelled_for_cf, udunits
from geoassim.units.udunits import cf_units

AIR_KG_PER_MOLE = 0.0289647

_GRAMS = r"(?:[kmunp]?g|(?:kilo|milli|micro|nano)?grams?)"
_MASS_RATIO = re.compile(
    rf"([\d.e-]+ )?{_GRAMS}\s*((/|per)\s*{_GRAMS}|[ .*]{_GRAMS}\s*(\*\*|\^)?-1)"
)
_MOLE_RATIO = re.compile(r"pp[mbt]v?|.*mol.*|[pnum]?l ?(/ ?l|[ .]l\^?-1)", re.IGNORECASE)
_WATER = re.compile(r"rain|precip|prcp|water|\b(pr|tp|rr|ppt|swe)\b", re.IGNORECASE)
_PRACTICAL_SALINITY = re.compile(r"psu|pss(-?78)?|practical salinity units?", re.IGNORECASE)


@dataclass(frozen=True)
class Conversion:
    """new = scale * old + offset. An error or a difference takes the scale alone."""

    scale: float = 1.0
    offset: float = 0.0


def stated_units(attrs: Mapping[Any, Any]) -> str:
    """A variable's units, with what its other CF attributes say of their kind.

    >>> stated_units({"units": "1", "standard_name": "mass_fraction_of_ozone_in_air"})
    'kg kg-1'
    >>> stated_units({"units": "degC", "units_metadata": "temperature: difference"})
    'delta_degC'
    """
    units, name, metadata = (
        "" if attrs.get(key) is None else str(attrs[key]).strip()
        for key in ("units", "standard_name", "units_metadata")
    )
    if "difference" in metadata or re.search(
        r"_anomaly$|^(difference|change)_| standard_err", name
    ):
        is_plain = are_alike(units, "K") and not is_difference(units)
        return DIFFERENCE * is_plain + units
    if units == "1" and "practical_salinity" in name:
        return "psu"
    fraction = re.fullmatch(r"(mass|mole)_(fraction|mixing_ratio)_of_\w+_in_(dry_)?air", name)
    if fraction and re.fullmatch(r"1(\.0*)?([eE]-\d+)?", number := spelled_for_cf(units)):
        ratio = "kg kg-1" if fraction[1] == "mass" else "mol mol-1"
        return ratio if float(number) == 1 else f"{number} {ratio}"
    return units


@lru_cache(maxsize=256)
def _readings(units: str) -> tuple[cf_units.Unit, ...]:
    """What the units may mean, the likelier first: kt is a knot or a kilotonne."""
    text = spelled_for_cf(units)
    if _PRACTICAL_SALINITY.fullmatch(text):
        text = "1e-3"
    texts = () if is_misread(text) else dict.fromkeys([text, re.sub(r"\bkt\b", "Gg", text)])
    return tuple(unit for one in texts if (unit := udunits(one)) is not None)


def are_known(units: str) -> bool:
    """Whether `units` can be understood at all."""
    return bool(_readings(units))


def is_difference(units: str) -> bool:
    """Whether `stated_units` found these to be of a difference of temperatures."""
    return units.startswith(DIFFERENCE)


def is_mass_ratio(units: str) -> bool:
    return _MASS_RATIO.fullmatch(spelled_for_cf(units)) is not None


def _is_mole_ratio(units: str) -> bool:
    return _MOLE_RATIO.fullmatch(spelled_for_cf(units)) is not None and are_alike(units, "1")


def _is_logarithmic(unit: cf_units.Unit) -> bool:
    return "(re " in unit.definition


def _are_proportional(first: cf_units.Unit, second: cf_units.Unit) -> bool:
    if _is_logarithmic(first) or _is_logarithmic(second) or not first.is_convertible(second):
        return bool(first == second)
    if first.is_time_reference():
        return True
    # UDUNITS also converts a unit to its reciprocal, and takes any angle for a plain number.
    ratio = first / second
    is_angle = "rad" in ratio.definition and re.search(r"deg|\bsr\b", f"{first} {second}")
    return bool(ratio.is_dimensionless()) and not is_angle


@lru_cache(maxsize=1024)
def _alike_readings(units: str, other: str) -> tuple[cf_units.Unit, cf_units.Unit] | None:
    pairs = product(_readings(units), _readings(other))
    return next((pair for pair in pairs if _are_proportional(*pair)), None)


def are_alike(units: str, other: str) -> bool:
    """Whether two units measure the same kind of thing."""
    return _alike_readings(units, other) is not None


def conversion(source: str, target: str, quantity: str = "", names: str = "") -> Conversion:
    """How to express `quantity` in other units. Empty units are taken to be the other's.

    `names` are further names of the quantity, such as its standard name.
    """
    if not source or not target or spelled_for_cf(source) == spelled_for_cf(target):
        return Conversion()
    problem = f"Cannot convert {quantity or 'values'} from {source!r} to {target!r}"
    if unknown := [units for units in (source, target) if not are_known(units)]:
        raise InputError(f"{problem}: {unknown[0]!r} is not a known unit. Use a CF spelling.")
    names = f"{quantity}, {names}"
    old, new = _ppt_as_meant(source, target, names), _ppt_as_meant(target, source, names)
    # CF gives practical salinity the units 1, and the same numbers as other salinity has in 1e-3.
    if "1" in (source, target) and any(map(_PRACTICAL_SALINITY.fullmatch, (source, target))):
        return Conversion()
    if names.strip(", ") and (change := _by_molar_mass(old, new, molar_mass(names))) is not None:
        return change
    if _is_mass_to_mole(old, new) or _is_mass_to_mole(new, old):
        raise InputError(
            f"{problem}: a mass ratio and a mole ratio differ by the molar masses of the gas and "
            "of air, and the names tell no gas that is known. Convert one of the two first."
        )
    if not are_alike(old, new) and (change := _as_water(old, new, names)) is not None:
        return change
    if (pair := _alike_readings(old, new)) is None:
        raise InputError(f"{problem}: {_what_is_missing(source, target)}")
    change = _between(*pair)
    return Conversion(change.scale) if is_difference(source) or is_difference(target) else change


def _between(old: cf_units.Unit, new: cf_units.Unit) -> Conversion:
    if old == new:
        return Conversion()
    # A wide interval keeps the offset from eating the scale's digits.
    offset = float(old.convert(0.0, new))
    scale = (float(old.convert(2.0**40, new)) - offset) / 2.0**40
    return Conversion(1.0 if math.isclose(scale, 1, rel_tol=1e-14) else scale, offset)


def _as_water(source: str, target: str, names: str) -> Conversion | None:
    """A depth of water as a mass, or a gauge's total as the rate over its own period."""
    depth = spelled_for_cf(source)
    period = (
        r"(/| per )(day|d|h|hr|hour|month|year|yr)| (day|d|h|hr|hour|month|year|yr)(\*\*|\^)?-1"
    )
    if are_alike(depth, "m") and re.fullmatch(f"{re.escape(depth)}({period})", target):
        return Conversion() if _WATER.search(names) else None
    if not (_WATER.search(names) or "mm" in (source, target)):
        return None
    density = cf_units.Unit("1000 kg m-3")
    for old, new, power in product(_readings(source), _readings(target), (1, -1)):
        is_depth = are_alike(source if power > 0 else target, "m") and not _is_logarithmic(old)
        if is_depth and _are_proportional(old * density**power, new):
            return _between(old * density**power, new)
    return None


def _ppt_as_meant(units: str, other: str, names: str) -> str:
    """Parts per trillion of a gas, but per thousand of salt, or beside other thousandths."""
    if units.strip().lower() != "ppt" or molar_mass(names):
        return units
    is_salt = re.search(r"salin|(?<![a-z])(p?sal|salt|sss)(?![a-z])", names.lower())
    return "1e-3" if is_salt or udunits("1e-3") in _readings(other) else units


def _is_mass_to_mole(source: str, target: str) -> bool:
    return is_mass_ratio(source) and _is_mole_ratio(target)


def _by_molar_mass(source: str, target: str, mass: float | None) -> Conversion | None:
    """Between moles and kilograms of a gas, if that is how the units differ."""
    if mass is None:
        return None
    for (one, other), power in (((source, target), -1), ((target, source), 1)):
        if _is_mass_to_mole(one, other):
            plain = _between(_readings(source)[0], _readings(target)[0])
            return Conversion(plain.scale * (mass / AIR_KG_PER_MOLE) ** power)
    for old, new, power in product(_readings(source), _readings(target), (1, -1)):
        if not (_is_logarithmic(old) or old.is_time_reference()):
            scaled = old * cf_units.Unit(f"{mass} kg/mol") ** power
            # Moles in a kilogram of air are no mole fraction.
            is_mixed = _is_mole_ratio(source) or _is_mole_ratio(target)
            if _are_proportional(scaled, new) and not is_mixed:
                return Conversion(float(scaled.convert(1.0, new)))
    return None


def _what_is_missing(source: str, target: str) -> str:
    def between(one: str, other: str) -> bool:
        return any(
            are_alike(a, one) and are_alike(b, other)
            for a, b in ((source, target), (target, source))
        )

    if any(map(_is_logarithmic, _readings(source) + _readings(target))):
        return (
            "one is a logarithm, so that its errors have no one size in the other. Convert the "
            "values and their errors first."
        )
    if between("1", "kg m-3"):
        return (
            "that needs the molar mass of the gas and the temperature and pressure of the air. "
            "Convert one of the two first."
        )
    if between("DU", "kg m-2"):
        return "that needs the molar mass of the gas, and the names tell no gas that is known."
    if between("m", "m2 s-2"):
        return "one is a height and the other a geopotential. Divide the latter by 9.80665 m s-2."
    return "they measure different things. Check the variable and its units."


def of_difference(units: str) -> str:
    """The units of a difference between two values: kelvin for degrees Celsius."""
    if not are_alike(units, "K"):
        return units
    step = conversion(units, "K").scale
    named = {"K": 1, "degR": 5 / 9, "mK": 1e-3}
    return next((n for n, size in named.items() if math.isclose(step, size)), f"{step:.12g} K")


def squared(units: str) -> str:
    """The units of a variance."""
    base = spelled_for_cf(of_difference(units))
    if base in ("", "1"):
        return base
    if " per " in base.lower() and (unit := udunits(base)) is not None:
        base = re.sub(r"(?<=\w)\.(?=[A-Za-z])", " ", unit.definition)
    # Such as m2 s-2 for m s-1.
    if " " in base or "-" in base:
        powers = [re.fullmatch(r"([A-Za-z]+)(?:\*\*|\^)?(-?\d+)?", part) for part in base.split()]
        if all(powers) and are_known(base):
            return " ".join(f"{p[1]}{2 * int(p[2] or 1)}" for p in powers if p)
    return f"{base}^2" if base.isalpha() else f"({base})^2"
