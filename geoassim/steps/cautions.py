"""Warnings of what was left out, or looks wrong."""

from collections.abc import Collection, Mapping

import numpy as np

from geoassim.covariance.taper import Taper, cutoffs
from geoassim.errors import listing, warn
from geoassim.observations.flags import Flag, count_reasons
from geoassim.observations.network import Network

_SUSPECT_RATIO = 50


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
    for quantity, rows in network.rows_of.items():
        rows = rows[(qc[rows] == Flag.USED) & ~network.units_checked[rows]]
        if not len(rows):
            continue
        observed = np.median(network.value[rows])
        expected = np.median(seen.mean(axis=1)[rows])
        std = np.sqrt(np.median(variance[rows]))
        usual = np.hypot(std, np.median(network.error[rows]))
        if observed * expected <= 0 and min(abs(observed), abs(expected)) > 10 * usual:
            warn(
                f"The observations of {quantity} are typically {observed:.3g}, and the background "
                f"there {expected:.3g}. Are they in other units, or is an operator's result?"
            )
        if observed * expected <= 0 or 1 / _SUSPECT_RATIO < observed / expected < _SUSPECT_RATIO:
            continue
        low, high = np.percentile(network.value[rows], [5, 95])
        if low <= expected <= high:
            continue
        # A large ratio means nothing where both are within the background's error of zero.
        has_one_sign = ((seen > 0 if expected > 0 else seen < 0)[rows]).all()
        if (
            (has_one_sign and len(rows) > 2)
            or abs(expected) > 2 * std
            or abs(observed) > _SUSPECT_RATIO * std
        ):
            warn(
                f"The observations of {quantity} are typically {observed / expected:.3g} times the "
                "background. Are they in other units? State both units to have them converted."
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
