"""Tell from the innovations that observations and background are in different units."""

import math
from collections.abc import Iterator
from itertools import chain, permutations
from typing import NamedTuple

import numpy as np

from geoassim.errors import option, warn
from geoassim.grids.sphere import GRAVITY
from geoassim.observations.flags import Flag
from geoassim.observations.table import groups
from geoassim.operators.locating import Network
from geoassim.units import Conversion, are_alike, conversion, is_mass_ratio

# The units in which each kind of quantity is commonly reported.
_FAMILIES = (
    ("degC", "K", "degF", "0.1 degC"),
    ("hPa", "Pa", "kPa", "inHg", "mmHg", "0.1 hPa"),
    ("m s-1", "knot", "km/h", "mph", "cm s-1"),
    ("m", "mm", "cm", "km", "ft", "in", "dam"),
    ("ppb", "ppm", "pptv", "mol mol-1"),
    ("1", "%"),
    ("kg kg-1", "g kg-1"),
    ("ug m-3", "mg m-3", "ng m-3", "kg m-3", "g m-3"),
    ("DU", "mol m-2", "molecules cm-2"),
)
# No background is this many kelvin off, or this many times too large or small.
_BEYOND_BIAS_K, _BEYOND_BIAS_RATIO = 15, 50
_FEWEST_FOR_A_PATTERN = 6

_SUSPECT_RATIO = 50
_MOST_COMPARED = 5000


def warn_of_other_units(
    network: Network,
    Hx: np.ndarray,
    qc: np.ndarray,
    variance: np.ndarray,
) -> None:
    for quantity, all_rows in network.rows_of.items():
        usable = all_rows[qc[all_rows] == Flag.USED]
        # Each file or column may have its own mistake.
        for own, part in groups(network.table.units[usable]):
            rows = usable[part][:: len(part) // _MOST_COMPARED + 1]
            is_checked = bool(network.units_checked[rows[0]])
            field = str(network.units[rows[0]]) if is_checked or not own else ""
            used = Conversion(network.scale[rows[0]], network.offset[rows[0]])
            expected = Hx[rows].mean(axis=1)
            suspect = likelier_units(network.table.value[rows], expected, own, field, used)
            if suspect or (not is_checked and _is_far_off(network, rows, Hx[rows], variance)):
                warn(
                    f"The observations{f' of {quantity}' * bool(quantity)} are typically "
                    f"{_typical(network.value[rows])}, and the background there "
                    f"{_typical(expected)}{f' {field}' * bool(field)}. {_hint(suspect, own, field)}"
                    + " Or are they those of the operator's result?"
                    * (not network.field[rows[0]])
                )


def _typical(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in np.percentile(values, [25, 75])))


def _is_far_off(network: Network, rows: np.ndarray, Hx: np.ndarray, variance: np.ndarray) -> bool:
    """Whether the values have another sign or order of magnitude, whatever units that means."""
    observed, expected = np.median(network.value[rows]), np.median(Hx.mean(axis=1))
    std = np.sqrt(np.median(variance[rows]))
    if observed * expected <= 0:
        usual = np.hypot(std, np.median(network.error[rows]))
        return bool(min(abs(observed), abs(expected)) > 10 * usual)
    low, high = np.percentile(network.value[rows], [5, 95])
    if 1 / _SUSPECT_RATIO < observed / expected < _SUSPECT_RATIO or low <= expected <= high:
        return False
    # A large ratio means nothing where both are within the background's error of zero.
    has_one_sign = (Hx > 0 if expected > 0 else Hx < 0).all() and len(rows) > 2
    return bool(has_one_sign or abs(expected) > 2 * std or abs(observed) > _SUSPECT_RATIO * std)


def _hint(suspect: "Suspect | None", own: str, field: str) -> str:
    question = "Are they in other units?"
    if suspect is None or not suspect.own:
        hint = "" if suspect is None else " A geopotential is 9.80665 times its height."
        lacking = [f"theirs with {option('units')}"] * (not own)
        lacking += ["the background's in its attribute units"] * (not field)
        return f"{question}{hint} State {' and '.join(lacking)}."
    if own and field:
        return (
            f"{question} They are said to be in {own}, and would agree in {suspect.own}. Correct "
            "the units that they or the background state."
        )
    if field:
        return f"{question} They would agree in {suspect.own}: give {option('units', suspect.own)}."
    label = f"give it the attribute units = {suspect.field!r}"
    if own:
        return (
            f"{question} The background would agree in {suspect.field}: {label}, or read the "
            f"observations with {option('units', suspect.field)}."
        )
    return (
        f"{question} If the background is in {suspect.field}, {label}, and the observations "
        f"{option('units', suspect.own)}."
    )


class Suspect(NamedTuple):
    """The units that the rows and the field seem to have. Both are empty for a bare factor."""

    own: str
    field: str
    change: Conversion


def likelier_units(
    value: np.ndarray, Hx: np.ndarray, own: str, field: str, used: Conversion
) -> Suspect | None:
    """Units in which the values agree with the background, as no mere bias would make them.

    `own` and `field` are the units that are stated, and `used` is how they were converted. No
    error is asked for, since a fit inflates the errors until they cover anything.
    """
    # A grid of zeros stands for no background at all.
    if not Hx.any():
        return None
    before = value * used.scale + used.offset - Hx
    best, least = None, _size(before) / 2
    for suspect in _suspects(own, field):
        converted = value * suspect.change.scale + suspect.change.offset
        ratio = suspect.change.scale / used.scale
        # Midway between the two units, so that shrinking all numbers is no gain.
        after = (converted - Hx) / math.sqrt(ratio)
        if _size(after) >= least:
            continue
        is_far = abs(np.median(before)) > 3 * _scatter(before)
        has_pattern = _follows(converted, Hx, before, after)
        if are_alike(suspect.field, "K"):
            offset = abs(np.median(before)) * conversion(suspect.field, "K").scale
            is_kelvin = offset > 200 and _size(after) < _BEYOND_BIAS_K
            is_beyond = len(Hx) > 2 and offset > _BEYOND_BIAS_K and bool(own or field)
            is_sharp = _size(after) < _size(before) / 4
            is_no_bias = (is_kelvin or is_beyond) and is_sharp and (is_far or has_pattern)
        elif are_alike(suspect.field, "Pa") or not suspect.field:
            is_sharp = _size(converted - Hx) < _size(Hx) / 30
            is_no_bias = len(Hx) > 2 and is_sharp and (is_far or has_pattern)
        elif max(ratio, 1 / ratio) > _BEYOND_BIAS_RATIO:
            is_no_bias = len(Hx) > 2 and _size(converted - Hx) < _size(Hx) * 0.6
        else:
            # A model's wind or rain may well be half the truth, so stated units are believed.
            is_no_bias = has_pattern and not (own and field)
        if is_no_bias:
            best, least = suspect, _size(after)
    return best


def _suspects(own: str, field: str) -> Iterator[Suspect]:
    if not own and not field:
        yield from (Suspect(*pair, conversion(*pair)) for pair in permutations(_FAMILIES[0][:3], 2))
    stated = field or own
    for other in chain(*_FAMILIES):
        if are_alike(other, stated) and is_mass_ratio(other) == is_mass_ratio(stated):
            pair = (other, field) if field else (own, other)
            yield Suspect(*pair, conversion(*pair))
    if not (own and field) and (are_alike(stated, "m") or are_alike(stated, "m2 s-2")):
        yield from (Suspect("", "", Conversion(GRAVITY**power)) for power in (1, -1))


def _follows(converted: np.ndarray, Hx: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether values follow the background's ups and downs, better than chance would make them."""
    kept = np.abs(after - np.median(after)) <= 6 * _scatter(after)
    if (count := int(kept.sum())) < max(_FEWEST_FOR_A_PATTERN, 0.8 * len(Hx)):
        return False
    is_better = after[kept].std() < 0.7 * math.exp(-1.5 / count**0.5) * before[kept].std()
    return bool(is_better and (converted - Hx)[kept].std() < Hx[kept].std() / 2)


def _size(values: np.ndarray) -> float:
    return float(np.median(np.abs(values)))


def _scatter(values: np.ndarray) -> float:
    """The standard deviation, by medians."""
    return 1.4826 * _size(values - np.median(values))
