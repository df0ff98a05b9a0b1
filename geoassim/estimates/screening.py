"""Decide which observations are used, and with what weight, and begin their feedback."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from geoassim.checks import Check, Expected
from geoassim.covariance.localization import Taper, cutoffs
from geoassim.errors import InputError, listing, warn
from geoassim.estimates.other_units import warn_of_other_units
from geoassim.grids.blocks import Array, as_array, defer
from geoassim.observations.flags import Flag, add_flag, count_reasons
from geoassim.observations.time_bins import time_bins
from geoassim.operators.innovations import Innovations
from geoassim.operators.locating import Network
from geoassim.robust import StudentT

Checks = Sequence[Check | StudentT]
OfObservations = Callable[[np.ndarray], np.ndarray]  # a function of their ascending numbers


class Feedback(NamedTuple):
    """What an analysis reports of every observation. Stores hold the columns in this order."""

    background: np.ndarray  # H(x)
    spread: np.ndarray  # its standard error
    analysis: np.ndarray
    qc: np.ndarray
    weight: np.ndarray  # on 1 / error²; NaN where the observation is not used
    residual: np.ndarray
    rank: np.ndarray
    cutoff: np.ndarray
    interpolation_error: np.ndarray | None = None  # only where a method reports it

    @classmethod
    def width(cls, reports: Collection[str]) -> int:
        return len(cls._fields) - ("interpolation_error" not in reports)

    @classmethod
    def of(cls, table: Array) -> "Feedback":
        return cls(*(table[:, number] for number in range(table.shape[1])))

    def used(self, network: Network, Hx: np.ndarray) -> Innovations:
        rows = np.flatnonzero(self.qc == Flag.USED)
        return Innovations.of(network, Hx, rows).with_weights(self.weight[rows])


def as_table(feedback: Feedback, count: int, reports: Collection[str]) -> Array:
    """The array (obs, column), which `Feedback.of` undoes."""
    return as_array(defer(_stacked, feedback), (count, Feedback.width(reports)), float)


def _stacked(feedback: Feedback) -> np.ndarray:
    return np.column_stack([column for column in feedback if column is not None])


@dataclass(frozen=True)
class Screening:
    """The checks to run, and what to warn of."""

    checks: Checks = ()
    warn_of_rows: bool = True
    warn_of_units: bool = True
    # With a lazy state, what geometry rules out is reported before anything is computed.
    already_warned: bool = False

    def __call__(
        self,
        network: Network,
        Hx: np.ndarray,
        variance_of: OfObservations,
        covariance_of: OfObservations,
        has_trend: bool = False,
        explained: np.ndarray | None = None,
    ) -> Feedback:
        """From H(x) (obs, member), and the diagonal and the whole of H B Hᵀ.

        `has_trend` means that the diagonal leaves out the error of an unknown mean. The checks
        judge the innovations less what covariates have `explained`.
        """
        qc = network.qc
        add_flag(qc, ~np.isfinite(Hx).all(axis=1), Flag.MASKED)
        if self.warn_of_rows and (not self.already_warned or (qc != network.qc).any()):
            warn_of_unusable(qc, network.looks_swapped)
        variance, weight = np.full((2, len(qc)), np.nan)
        rows = np.flatnonzero(qc == Flag.USED)
        variance[rows] = variance_of(rows)
        if self.warn_of_units:
            warn_of_other_units(network, Hx, qc, variance)
        mean, later = Hx.mean(axis=1, dtype=float), np.broadcast_to(np.nan, len(qc))
        Hx = Hx if explained is None else Hx + explained[:, None]
        for check in self.checks:
            if len(rows) and isinstance(check, Check):
                innovations = Innovations.of(network, Hx, rows)
                std = np.sqrt(variance[rows] + innovations.error**2)
                expected = Expected(std, has_trend, partial(time_bins, network.table, rows))
                rejected = check._rejects(innovations, expected)
                qc[rows[rejected]], rows = check._flag, rows[~rejected]
                if not len(rows) and self.warn_of_rows:
                    warn(f"{check} rejected all that was left, so the result is the background.")
        weight[rows] = 1
        for check in self.checks:
            if len(rows) and isinstance(check, StudentT):
                weight[rows] = check._weights(Innovations.of(network, Hx, rows), covariance_of)
        return Feedback(mean, np.sqrt(variance), later, qc, weight, later, later, later)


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
    qc = np.where(qc == Flag.SUSPECT_STATION, Flag.USED, qc)  # which are named where they are found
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
    cutoff = cutoffs(taper, network.quantity[rows])
    if (lost := network.gap[rows] >= cutoff).any():
        warn(
            f"{lost.sum():,} of {len(rows):,} observations have no grid point within the "
            f"localization cutoff, and so change nothing. The cutoff is "
            f"{cutoff[lost].min():.4g} km and the grid spacing about {spacing:.4g} km. Take a "
            "cutoff of several grid spacings."
        )
