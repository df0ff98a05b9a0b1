"""Quality control: the only way in which a usable observation is rejected."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from geoassim.covariance.fitting.factors import inverses
from geoassim.covariance.fitting.fit import fit_values
from geoassim.covariance.fitting.gross import gross_values
from geoassim.covariance.fitting.replicates import layers_of, tamed_values
from geoassim.errors import InputError, listing, positive_number
from geoassim.grids.neighbours import tiles_with_halo
from geoassim.observations.flags import Flag
from geoassim.observations.table import groups
from geoassim.operators.innovations import Innovations
from geoassim.progress import step
from geoassim.settings import Settings

_FEWEST_NEIGHBOURS, _MOST_ROUNDS, _MOST_ZEROS = 10, 3, 1 / 3
# The fit is made again if what was rejected had raised its variance by more than this share.
_RAISED = 0.05
# In a large network, values are judged so many at a time, with their nearest.
_TILE, _HALO = 128, 24


class Expected(NamedTuple):
    """What a method expects of the innovations."""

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
        """Whether each observation fails."""


@dataclass(frozen=True)
class RangeCheck(Check):
    """Reject observations outside a range of values. They get the flag `qc` = 8.

    Parameters
    ----------
    low, high : float, optional
        The least and the greatest value that pass, in the state's units. By default there is no
        limit.
    variable : str, optional
        The quantity to check. It may be left out if the observations are of one quantity.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, -2, 3], lat=0, lon=[0, 90, 180], error=1)
    >>> result = ga.analyze(ga.models.ring(4), obs, ga.KF(2.0), checks=[ga.RangeCheck(low=0)])
    >>> result.observations["qc"].values.tolist()
    [0, 8, 0]
    """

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
    """Reject observations that are too far from the background. They get the flag `qc` = 7.

    An observation y fails if abs(y - H(xb)) > sigmas × √(background variance + error²). With a
    `trend`, the innovations of a time whose median exceeds that root are judged about their median.

    Parameters
    ----------
    sigmas : float, default 4
        The limit, in standard deviations of the innovation.

    Examples
    --------
    The limit here is 4 × √(4² + 3²) = 20.

    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, -19, 21], lat=0, lon=[0, 90, 180], error=3)
    >>> result = ga.analyze(ga.models.ring(4), obs, ga.KF(4.0), checks=[ga.BackgroundCheck()])
    >>> result.observations["qc"].values.tolist()
    [0, 0, 7]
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
    """Reject observations that are too far from what the others predict. They get `qc` = 9.

    Each time, quantity and level is judged on its own. Gross errors go first, whose innovations are
    far from the bulk. Then each innovation is kriged from the others, with a covariance fitted to
    them. The worst observation is rejected first, so that it cannot condemn its neighbours. Where
    those scatter more than usual, as in a plume, the limit grows with their scatter. The kriging
    takes ten observations, and passes all if over a third of the values are zero, as with showers.

    Parameters
    ----------
    sigmas : float, default 5
        The limit, in standard errors of the prediction from the other observations.

    Examples
    --------
    One station reports a value that is usual for the day, but that its neighbours contradict.

    >>> import geoassim as ga
    >>> obs = ga.datasets.ozone(time="1987-06-19")
    >>> obs["value"][obs["value"].values.argmax()] = 20
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)) + 60
    >>> method = ga.OI(ga.Exponential(std=20, length="300 km"))
    >>> result = ga.analyze(background, obs, method, checks=[ga.BuddyCheck()])
    >>> obs["value"].values[result.observations["qc"] == 9].tolist()
    [20.0]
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
        """Which observations of one replicate fail. `expected` is the size of their innovations."""
        even = departure
        if expected is not None:
            # Where the background is less sure than elsewhere, an innovation may be larger.
            even = (departure - np.median(departure)) / np.fmax(expected / np.median(expected), 1)
        leniency = max(self.sigmas / BuddyCheck.sigmas, 1)
        rejected = gross_values(position, even, value, error, leniency)
        at = np.flatnonzero(~rejected)
        # Lesser errors raise the fitted variance and hide each other, so the fit is made again.
        for _ in range(_MOST_ROUNDS):
            if len(at) < _FEWEST_NEIGHBOURS or (value[at] == 0).mean() > _MOST_ZEROS:
                break
            misfit = self._outliers(position[at], departure[at], error[at])
            rejected[at] = misfit > 0
            at = at[misfit == 0] if np.mean(misfit**2) > _RAISED else at[:0]
        return rejected

    def _outliers(
        self, position: np.ndarray, departure: np.ndarray, error: np.ndarray
    ) -> np.ndarray:
        """The misfit in standard errors of each observation that fails, and 0 for the others."""
        misfit = np.zeros(len(departure))
        is_constant = np.ptp(departure) <= 1e-9 * np.abs(departure).max()
        if is_constant:
            return misfit
        # An outlier would raise the fitted variance until it passed, so it is clipped for the fit.
        middle = np.median(departure)
        try:
            fit = fit_values(position, tamed_values(departure))
        except InputError:  # too few places, so nothing to judge by
            return misfit
        variance = float(fit.covariance.std) ** 2
        with step("Checking values against their neighbours", len(departure)) as checking:
            for tile, at in tiles_with_halo(position, _TILE, _HALO):
                # The constant stands for a mean that is all but unknown.
                matrix = fit.covariance._between(*[position[at]] * 2) + 100
                matrix += np.diag(np.fmax(error[at], fit.error) ** 2 / variance + 1e-8)
                (inverse,), _ = inverses(matrix[None])
                scaled = (departure[at] - middle) / fit.covariance.std
                found = self._one_by_one(inverse, scaled, position[at])
                misfit[tile] = found[np.searchsorted(at, tile)]
                checking.advance(len(tile))
        return misfit

    def _one_by_one(
        self, inverse: np.ndarray, departure: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        failed, cleared = np.zeros(len(departure)), np.zeros(len(departure), bool)

        def misfits(inverse: np.ndarray, kept: np.ndarray) -> np.ndarray:
            return np.where(kept, inverse @ departure, 0) / np.sqrt(
                np.where(kept, inverse.diagonal(), 1)
            )

        while (scores := np.abs(misfits(inverse, failed == 0)) * ~cleared).max() > self.sigmas:
            worst = int(scores.argmax())
            without = inverse - np.outer(inverse[worst], inverse[worst]) / inverse[worst, worst]
            others = (failed == 0) & (np.arange(len(failed)) != worst)
            apart = np.linalg.norm(position - position[worst], axis=1)
            near = np.argsort(apart, kind="stable")[:_FEWEST_NEIGHBOURS]
            around = misfits(without, others)[near[others[near]]]
            if scores[worst] > self.sigmas * 1.48 * np.median(np.abs(np.append(around, 0))):
                inverse, failed[worst] = without, scores[worst]
            cleared[worst] = True
        return failed
