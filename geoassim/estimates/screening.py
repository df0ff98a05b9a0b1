"""Decide which observations are used, and with what weight."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from geoassim.checks import Check, Expected
from geoassim.covariance.localization import Taper, cutoffs
from geoassim.errors import InputError, listing, warn
from geoassim.estimates.other_units import (
    warn_of_other_units,
)
from geoassim.observations.flags import Flag, add_flag, count_reasons
from geoassim.observations.time_bins import time_bins
from geoassim.operators.innovations import Innovations
from geoassim.operators.locating import Network
from geoassim.robust import StudentT

Checks = Sequence[Check | StudentT]


class SeenCovariance(NamedTuple):
    """The background's error as some ascending rows see it."""

    variance: Callable[[np.ndarray], np.ndarray]
    among: Callable[[np.ndarray], np.ndarray]
    has_trend: bool = False  # `variance` leaves its error out


class Screened(NamedTuple):
    """Arrays along all the rows."""

    qc: np.ndarray
    spread: np.ndarray  # of the background
    weight: np.ndarray  # on 1 / error²; NaN where the row is not used

    def used(self, network: Network, seen: np.ndarray) -> Innovations:
        rows = np.flatnonzero(self.qc == Flag.USED)
        return Innovations.of(network, seen, rows).with_weights(self.weight[rows])


@dataclass(frozen=True)
class Screening:
    """The checks to run, and what to warn of."""

    checks: Checks = ()
    warn_of_rows: bool = True
    warn_of_units: bool = True
    # With a lazy state, the rows that geometry rules out are reported before anything is computed.
    already_warned: bool = False

    def __call__(self, network: Network, seen: np.ndarray, prior: SeenCovariance) -> Screened:
        """`seen` is (row, member)."""
        qc = network.qc
        add_flag(qc, ~np.isfinite(seen).all(axis=1), Flag.MASKED)
        if self.warn_of_rows and (not self.already_warned or (qc != network.qc).any()):
            warn_of_unusable(qc, network.looks_swapped)
        variance, weight = np.full((2, len(qc)), np.nan)
        rows = np.flatnonzero(qc == Flag.USED)
        variance[rows] = prior.variance(rows)
        if self.warn_of_units:
            warn_of_other_units(network, seen, qc, variance)
        for check in self.checks:
            if len(rows) and isinstance(check, Check):
                innovations = Innovations.of(network, seen, rows)
                std = np.sqrt(variance[rows] + innovations.error**2)
                expected = Expected(std, prior.has_trend, partial(time_bins, network.table, rows))
                rejected = check._rejects(innovations, expected)
                qc[rows[rejected]], rows = check._flag, rows[~rejected]
                if not len(rows) and self.warn_of_rows:
                    warn(f"{check} rejected all that was left, so the result is the background.")
        weight[rows] = 1
        for check in self.checks:
            if len(rows) and isinstance(check, StudentT):
                weight[rows] = check._weights(Innovations.of(network, seen, rows), prior.among)
        return Screened(qc, np.sqrt(variance), weight)


def checked(checks: Checks | Check | StudentT) -> Checks:
    given = tuple(checks) if isinstance(checks, list | tuple) else (checks,)
    if not all(isinstance(check, Check | StudentT) for check in given):
        raise InputError(f"checks must be a list such as [BackgroundCheck()], not {checks!r}.")
    return given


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


def warn_of_short_cutoff(network: Network, taper: Taper, spacing: float) -> None:
    rows = np.flatnonzero(network.qc == Flag.USED)
    reach = cutoffs(taper, network.quantity[rows])
    if (lost := network.gap[rows] >= reach).any():
        warn(
            f"{lost.sum():,} of {len(rows):,} observations reach no grid point, and so change "
            f"nothing: the cutoff is {reach[lost].min():.4g} km and the grid spacing about "
            f"{spacing:.4g} km. Take a cutoff of several grid spacings."
        )
