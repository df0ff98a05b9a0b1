"""Quality control: the only way in which a usable observation is rejected."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.fitting import fit_values
from geoassim.covariance.repeats import layers_of, tamed_values
from geoassim.errors import InputError, listing, positive_number
from geoassim.grids.neighbours import tiles_with_halo
from geoassim.observations.flags import Flag
from geoassim.observations.innovations import Innovations
from geoassim.observations.table import groups
from geoassim.settings import Settings

_FEWEST_NEIGHBOURS, _MOST_ROUNDS, _MOST_ZEROS = 10, 3, 1 / 3


class Check(Settings, ABC):
    """A test of observations, and the flag for those that fail it."""

    _flag: ClassVar[Flag]

    @abstractmethod
    def _rejects(self, innovations: Innovations, background_variance: np.ndarray) -> np.ndarray:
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

    def _rejects(self, innovations: Innovations, background_variance: np.ndarray) -> np.ndarray:
        if self.variable is None and len(names := np.unique(innovations.quantity)) > 1:
            raise InputError(
                f"One range cannot serve {listing(names)}. Give RangeCheck a variable."
            )
        applies = self.variable is None or innovations.quantity == self.variable
        return applies & ((innovations.value < self.low) | (innovations.value > self.high))


@dataclass(frozen=True)
class BackgroundCheck(Check):
    """Reject values more than `sigmas` × √(background variance + error²) from the background."""

    sigmas: float = 4
    _flag = Flag.BACKGROUND_CHECK

    def __post_init__(self) -> None:
        positive_number(self.sigmas, "sigmas")

    def _rejects(self, innovations: Innovations, background_variance: np.ndarray) -> np.ndarray:
        expected = np.sqrt(background_variance + innovations.error**2)
        return np.abs(innovations.departure) > self.sigmas * expected


@dataclass(frozen=True)
class BuddyCheck(Check):
    """Reject values more than `sigmas` standard errors from what all the others predict.

    The prediction kriges the departures from the background, with a covariance fitted to them.
    The worst value goes first, so that it cannot condemn its neighbours. Where those scatter more
    than usual, as in a plume, the limit widens with them. It takes ten values of a quantity,
    and passes all if over a third are zero, as with showers.
    """

    sigmas: float = 5
    _flag = Flag.BUDDY_CHECK

    def __post_init__(self) -> None:
        positive_number(self.sigmas, "sigmas")

    def _rejects(self, innovations: Innovations, background_variance: np.ndarray) -> np.ndarray:
        rejected = np.zeros(len(innovations.rows), bool)
        for _, rows in groups(innovations.quantity):
            for at in layers_of(innovations.level["value"], rows, _FEWEST_NEIGHBOURS):
                if (innovations.value[at] == 0).mean() > _MOST_ZEROS:
                    continue
                # Gross errors widen the fit and so hide each other: it is made again without them.
                for _ in range(_MOST_ROUNDS):
                    if len(at) < _FEWEST_NEIGHBOURS:
                        break
                    own = innovations.position[at], innovations.departure[at], innovations.error[at]
                    rejected[at] = wrong = self._outliers(*own)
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
            matrix += np.diag(np.maximum(error[at], fit.error) ** 2 + 1e-8 * variance)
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
