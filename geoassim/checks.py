"""Quality control: the only way in which a usable observation is rejected."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.fitting.fit import fit_values
from geoassim.covariance.fitting.gross import gross_values
from geoassim.covariance.fitting.replicates import layers_of, tamed_values
from geoassim.errors import InputError, listing, positive_number
from geoassim.grids.neighbours import tiles_with_halo
from geoassim.observations.flags import Flag
from geoassim.observations.table import groups
from geoassim.operators.innovations import Innovations
from geoassim.settings import Settings

_FEWEST_NEIGHBOURS, _MOST_ROUNDS, _MOST_ZEROS = 10, 3, 1 / 3


class Expected(NamedTuple):
    """What a method expects of the departures."""

    std: np.ndarray
    has_trend: bool  # whether each time's mean is unknown
    time_bins: Callable[[], list[np.ndarray]]

    def replicates(self, innovations: Innovations) -> Iterator[np.ndarray]:
        """The innovations of each time, quantity and level."""
        for rows in self.time_bins():
            for _, at in groups(innovations.quantity[rows]):
                yield from layers_of(innovations.level["value"], rows[at], _FEWEST_NEIGHBOURS)


class Check(Settings, ABC):
    """A test of observations, and the flag for those that fail it."""

    _flag: ClassVar[Flag]

    @abstractmethod
    def _rejects(self, innovations: Innovations, expected: Expected) -> np.ndarray:
        """Whether each row fails."""


@dataclass(frozen=True)
class RangeCheck(Check):
    """Reject values below `low` or above `high`, in the state's units, of one `variable` or all."""

    low: float = -math.inf
    high: float = math.inf
    variable: str | None = None
    _flag = Flag.RANGE_CHECK

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise InputError(f"low must be below high, not {self.low} and {self.high}.")

    def _rejects(self, innovations: Innovations, expected: Expected) -> np.ndarray:
        if self.variable is None and len(names := np.unique(innovations.quantity)) > 1:
            raise InputError(
                f"One range cannot serve {listing(names)}. Give RangeCheck a variable."
            )
        applies = self.variable is None or innovations.quantity == self.variable
        return applies & ((innovations.value < self.low) | (innovations.value > self.high))


@dataclass(frozen=True)
class BackgroundCheck(Check):
    """Reject values more than `sigmas` × √(background variance + error²) from the background.

    With a `trend`, a time whose median departure exceeds that root is judged about its median.
    """

    sigmas: float = 4
    _flag = Flag.BACKGROUND_CHECK

    def __post_init__(self) -> None:
        positive_number(self.sigmas, "sigmas")

    def _rejects(self, innovations: Innovations, expected: Expected) -> np.ndarray:
        departure = innovations.departure.copy()
        for at in expected.replicates(innovations) if expected.has_trend else ():
            middle = np.median(departure[at])
            if len(at) > 2 and abs(middle) > np.median(expected.std[at]):
                departure[at] -= middle
        return np.abs(departure) > self.sigmas * expected.std


@dataclass(frozen=True)
class BuddyCheck(Check):
    """Reject values more than `sigmas` standard errors from what all the others predict.

    Each time and level is judged on its own. First go the gross values, which are far from the
    bulk of the departures from the background. Then the prediction kriges the departures, with a
    covariance fitted to them. The worst value goes first, so that it cannot condemn its
    neighbours. Where those scatter more than usual, as in a plume, the limit widens with them.
    That takes ten values, and passes all if over a third are zero, as with showers.
    """

    sigmas: float = 5
    _flag = Flag.BUDDY_CHECK

    def __post_init__(self) -> None:
        positive_number(self.sigmas, "sigmas")

    def _rejects(self, innovations: Innovations, expected: Expected) -> np.ndarray:
        rejected = np.zeros(len(innovations.rows), bool)
        for at in expected.replicates(innovations):
            own = innovations.position[at], innovations.departure[at], innovations.value[at]
            rejected[at] = self._among(*own, innovations.error[at], expected.std[at])
        return rejected

    def _among(
        self,
        position: np.ndarray,
        departure: np.ndarray,
        value: np.ndarray,
        error: np.ndarray,
        expected: np.ndarray | None = None,
    ) -> np.ndarray:
        """Which rows of one replicate fail. `expected` is the size of their departures."""
        even = departure
        if expected is not None:
            # Where the background is less sure than elsewhere, a row may depart farther.
            even = (departure - np.median(departure)) / np.fmax(expected / np.median(expected), 1)
        leniency = max(self.sigmas / BuddyCheck.sigmas, 1)
        rejected = gross_values(position, even, value, error, leniency)
        at = np.flatnonzero(~rejected)
        # Lesser errors widen the fit and so hide each other: it is made again without them.
        for _ in range(_MOST_ROUNDS):
            if len(at) < _FEWEST_NEIGHBOURS or (value[at] == 0).mean() > _MOST_ZEROS:
                break
            rejected[at] = wrong = self._outliers(position[at], departure[at], error[at])
            at = at[~wrong] if wrong.mean() > 1e-3 else at[:0]
        return rejected

    def _outliers(
        self, position: np.ndarray, departure: np.ndarray, error: np.ndarray
    ) -> np.ndarray:
        rejected = np.zeros(len(departure), bool)
        is_constant = np.ptp(departure) <= 1e-9 * np.abs(departure).max()
        if is_constant:
            return rejected
        # A wild value would widen the fit until it passed, so the fit sees it cut down.
        middle = np.median(departure)
        try:
            fit = fit_values(position, tamed_values(departure))
        except InputError:  # too few places, so nothing to judge by
            return rejected
        for tile, at in tiles_with_halo(position):
            variance = float(fit.covariance.std) ** 2
            # The constant stands for a mean that is all but unknown.
            matrix = variance * (fit.covariance._between(position[at], position[at]) + 100)
            matrix += np.diag(np.fmax(error[at], fit.error) ** 2 + 1e-8 * variance)
            wrong = at[
                self._one_by_one(np.linalg.inv(matrix), departure[at] - middle, position[at])
            ]
            rejected[np.intersect1d(wrong, tile)] = True
        return rejected

    def _one_by_one(
        self, inverse: np.ndarray, departure: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        kept = np.ones(len(departure), bool)
        near = cKDTree(position).query(position, min(_FEWEST_NEIGHBOURS, len(position)))[1]

        def misfits(inverse: np.ndarray, kept: np.ndarray) -> np.ndarray:
            return np.where(kept, inverse @ departure, 0) / np.sqrt(
                np.where(kept, inverse.diagonal(), 1)
            )

        cleared = np.zeros(len(departure), bool)
        while (scores := np.abs(misfits(inverse, kept)) * ~cleared).max() > self.sigmas:
            worst = int(scores.argmax())
            without = inverse - np.outer(inverse[worst], inverse[worst]) / inverse[worst, worst]
            others = kept & (np.arange(len(kept)) != worst)
            around = misfits(without, others)[near[worst][others[near[worst]]]]
            if scores[worst] > self.sigmas * 1.48 * np.median(np.abs(np.append(around, 0))):
                inverse, kept = without, others
            cleared[worst] = True
        return ~kept
