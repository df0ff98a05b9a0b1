"""Tell from the innovations that observations and background are in different units."""

import math
from collections.abc import Iterator
from itertools import chain, permutations
from typing import NamedTuple

import numpy as np

from geoassim.units import GRAVITY, Conversion, are_alike, conversion, is_mass_ratio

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


class Suspect(NamedTuple):
    """The units that the rows and the field seem to have. Both are empty for a bare factor."""

    own: str
    field: str
    change: Conversion


def likelier_units(
    value: np.ndarray, seen: np.ndarray, own: str, field: str, used: Conversion
) -> Suspect | None:
    """Units in which the values agree with the background, as no mere bias would make them.

    `own` and `field` are the units that are stated, and `used` is how they were converted. No
    error is asked for, since a fit widens the errors until they cover anything.
    """
    # A grid of zeros stands for no background at all.
    if not seen.any():
        return None
    before = value * used.scale + used.offset - seen
    best, least = None, _size(before) / 2
    for suspect in _suspects(own, field):
        converted = value * suspect.change.scale + suspect.change.offset
        ratio = suspect.change.scale / used.scale
        # Midway between the two units, so that shrinking all numbers is no gain.
        after = (converted - seen) / math.sqrt(ratio)
        if _size(after) >= least:
            continue
        is_far = abs(np.median(before)) > 3 * _scatter(before)
        has_pattern = _follows(converted, seen, before, after)
        if are_alike(suspect.field, "K"):
            offset = abs(np.median(before)) * conversion(suspect.field, "K").scale
            is_kelvin = offset > 200 and _size(after) < _BEYOND_BIAS_K
            is_beyond = len(seen) > 2 and offset > _BEYOND_BIAS_K and bool(own or field)
            is_sharp = _size(after) < _size(before) / 4
            is_no_bias = (is_kelvin or is_beyond) and is_sharp and (is_far or has_pattern)
        elif are_alike(suspect.field, "Pa") or not suspect.field:
            is_sharp = _size(converted - seen) < _size(seen) / 30
            is_no_bias = len(seen) > 2 and is_sharp and (is_far or has_pattern)
        elif max(ratio, 1 / ratio) > _BEYOND_BIAS_RATIO:
            is_no_bias = len(seen) > 2 and _size(converted - seen) < _size(seen) * 0.6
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


def _follows(
    converted: np.ndarray, seen: np.ndarray, before: np.ndarray, after: np.ndarray
) -> bool:
    """Whether values follow the background's ups and downs, better than chance would make them."""
    kept = np.abs(after - np.median(after)) <= 6 * _scatter(after)
    if (count := int(kept.sum())) < max(_FEWEST_FOR_A_PATTERN, 0.8 * len(seen)):
        return False
    is_better = after[kept].std() < 0.7 * math.exp(-1.5 / count**0.5) * before[kept].std()
    return bool(is_better and (converted - seen)[kept].std() < seen[kept].std() / 2)


def _size(values: np.ndarray) -> float:
    return float(np.median(np.abs(values)))


def _scatter(values: np.ndarray) -> float:
    """The standard deviation, by medians."""
    return 1.4826 * _size(values - np.median(values))
