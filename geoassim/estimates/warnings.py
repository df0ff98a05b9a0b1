"""Warnings of what was left out, or looks wrong."""

from collections.abc import Collection, Mapping

import numpy as np

from geoassim.covariance.localization import Taper, cutoffs
from geoassim.errors import listing, warn
from geoassim.estimates.other_units import Suspect, likelier_units
from geoassim.observations.flags import Flag, count_reasons
from geoassim.observations.table import groups
from geoassim.operators.locating import Network
from geoassim.units import Conversion
from geoassim.wording import option

_SUSPECT_RATIO = 50
_MOST_COMPARED = 5000


def warn_of_idle_operators(operators: Mapping[str, object], quantities: Collection[str]) -> None:
    if quantities and (
        idle := [
            n
            for n, one in operators.items()
            if n not in quantities and not hasattr(one, "is_optional")
        ]
    ):
        warn(
            f"The operator for {listing(idle)} is not used: the observations are of "
            f"{listing(quantities)}."
        )


def warn_of_unusable(qc: np.ndarray, looks_swapped: bool) -> None:
    hint = " Are lat and lon swapped?" * looks_swapped
    if not len(qc):
        warn("There are no observations, so the result is the background.")
    elif qc.all():
        warn(f"No observation is usable ({count_reasons(qc)}); the result is the background.{hint}")
    elif qc.any():
        unused = np.count_nonzero(qc)
        warn(f"{unused:,} of {len(qc):,} observations are not used: {count_reasons(qc)}.{hint}")


def warn_of_other_units(
    network: Network,
    seen: np.ndarray,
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
            expected = seen[rows].mean(axis=1)
            suspect = likelier_units(network.table.value[rows], expected, own, field, used)
            if suspect or (not is_checked and _is_far_off(network, rows, seen[rows], variance)):
                warn(
                    f"The observations{f' of {quantity}' * bool(quantity)} are typically "
                    f"{_typical(network.value[rows])}, and the background there "
                    f"{_typical(expected)}{f' {field}' * bool(field)}. {_cure(suspect, own, field)}"
                    + " Or are they those of the operator's result?"
                    * (not network.field[rows[0]])
                )


def _typical(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in np.percentile(values, [25, 75])))


def _is_far_off(network: Network, rows: np.ndarray, seen: np.ndarray, variance: np.ndarray) -> bool:
    """Whether the values have another sign or order of magnitude, whatever units that means."""
    observed, expected = np.median(network.value[rows]), np.median(seen.mean(axis=1))
    std = np.sqrt(np.median(variance[rows]))
    if observed * expected <= 0:
        usual = np.hypot(std, np.median(network.error[rows]))
        return bool(min(abs(observed), abs(expected)) > 10 * usual)
    low, high = np.percentile(network.value[rows], [5, 95])
    if 1 / _SUSPECT_RATIO < observed / expected < _SUSPECT_RATIO or low <= expected <= high:
        return False
    # A large ratio means nothing where both are within the background's error of zero.
    has_one_sign = (seen > 0 if expected > 0 else seen < 0).all() and len(rows) > 2
    return bool(has_one_sign or abs(expected) > 2 * std or abs(observed) > _SUSPECT_RATIO * std)


def _cure(suspect: Suspect | None, own: str, field: str) -> str:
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


def warn_of_short_cutoff(network: Network, taper: Taper, spacing: float) -> None:
    rows = np.flatnonzero(network.qc == Flag.USED)
    reach = cutoffs(taper, network.quantity[rows])
    if (lost := network.gap[rows] >= reach).any():
        warn(
            f"{lost.sum():,} of {len(rows):,} observations reach no grid point, and so change "
            f"nothing: the cutoff is {reach[lost].min():.4g} km and the grid spacing about "
            f"{spacing:.4g} km. Take a cutoff of several grid spacings."
        )
