"""Decide which observations are used, and say what was left out or looks wrong."""

from collections.abc import Callable, Sequence

import numpy as np

from geoassim.checks import Check
from geoassim.covariance.taper import Taper, cutoffs
from geoassim.errors import InputError, listing, warn
from geoassim.grids.layout import Layers
from geoassim.observations.flags import Flag, add_flag, count_reasons
from geoassim.observations.innovations import Innovations
from geoassim.observations.network import Network

_SUSPECT_RATIO = 50


def screen(
    network: Network,
    seen: np.ndarray,
    checks: Sequence[Check],
    variance_of: Callable[[Innovations], np.ndarray],
    already_warned: bool,
) -> np.ndarray:
    """The final flags, given what each row sees (row, member) of the background."""
    qc = network.qc.copy()
    add_flag(qc, ~np.isfinite(seen).all(axis=1), Flag.MASKED)
    if not already_warned or (qc != network.qc).any():
        warn_of_unusable(network, qc)
    _suspect_units(network, seen, qc, variance_of)
    for check in checks:
        if len(rows := np.flatnonzero(qc == Flag.USED)):
            innovations = Innovations.of(network, seen, rows)
            qc[rows[check._rejects(innovations, variance_of(innovations))]] = check.flag
            if qc.all():
                warn(f"{check} rejected all that was left, so the result is the background.")
    return qc


def warn_of_unusable(network: Network, qc: np.ndarray) -> None:
    hint = " Are lat and lon swapped?" * network.looks_swapped
    if not len(qc):
        warn("There are no observations, so the result is the background.")
    elif qc.all():
        warn(f"No observation is usable ({count_reasons(qc)}); the result is the background.{hint}")
    elif qc.any():
        unused = np.count_nonzero(qc)
        warn(f"{unused:,} of {len(qc):,} observations are not used: {count_reasons(qc)}.{hint}")


def _suspect_units(
    network: Network,
    seen: np.ndarray,
    qc: np.ndarray,
    variance_of: Callable[[Innovations], np.ndarray],
) -> None:
    for quantity, rows in network.rows_of.items():
        rows = rows[(qc[rows] == Flag.USED) & ~network.units_checked[rows]]
        if not len(rows):
            continue
        innovations = Innovations.of(network, seen, rows)
        observed, expected = np.median(innovations.value), np.median(innovations.seen.mean(axis=1))
        if observed * expected <= 0 or 1 / _SUSPECT_RATIO < observed / expected < _SUSPECT_RATIO:
            continue
        # A large ratio means nothing where both are within the background's error of zero.
        std = np.sqrt(np.median(variance_of(innovations)))
        if abs(expected) > 2 * std or abs(observed) > _SUSPECT_RATIO * std:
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


def members_present(block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each layer and member (layer, member) of a block has any value."""
    present = np.isfinite(block[..., 0])
    return present if present.all() else np.isfinite(block).any(axis=2)


def refuse_empty_members(layers: Layers, labels: np.ndarray, *stacks: np.ndarray) -> None:
    """Refuse a member that is all NaN, from each stack's boxes of `members_present`."""
    present = np.concatenate([np.any(list(boxes.flat), axis=0) for boxes in stacks])
    for name in dict.fromkeys(layers.field.tolist()):
        has_values = present[layers.field == name].any(axis=0)
        if has_values.any() and not has_values.all():
            raise InputError(
                f"In {name}, member {listing(labels[~has_values])} is all NaN. Drop it from the "
                "ensemble."
            )
