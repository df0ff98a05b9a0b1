"""Isotropic covariances on the sphere."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, fields, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import gammaln, kve

from geoassim.covariance.sampling import draw
from geoassim.errors import InputError, positive_number
from geoassim.grids.layout import State
from geoassim.grids.sphere import arc_of_chord, chord_of_arc, chords
from geoassim.settings import Settings
from geoassim.units import EARTH_RADIUS_KM, Distance, kilometres, split_amount

_MOST_SMOOTHNESS = 30
_WORTH_COMPILING = 200  # positions


@dataclass(frozen=True, eq=False)
class Covariance(Settings, ABC):
    """A standard deviation, and a correlation that falls with distance."""

    std: float | xr.DataArray
    length: Distance
    _: KW_ONLY
    vertical: Distance | None = None
    _is_nondivergent = False

    def __post_init__(self) -> None:
        if not isinstance(self.std, xr.DataArray):
            positive_number(self.std, "std")
        kilometres(self.length, "length")
        if self.vertical is not None:
            split_amount(self.vertical, "vertical")

    @property
    def _length_km(self) -> float:
        return kilometres(self.length)

    @property
    def _shortest_km(self) -> float:
        return self._length_km

    @property
    def _shape(self) -> tuple[object, ...]:
        """What two models share if they differ only in std."""
        others = (getattr(self, field.name) for field in fields(self)[2:])
        return type(self), self._length_km, *others

    def correlation(self, distance: ArrayLike) -> np.ndarray:
        """The correlation at great-circle distances in kilometres, or at one such as "300 mi"."""
        distance = kilometres(distance, "distance") if isinstance(distance, str) else distance
        return self._of_chord(np.array(chord_of_arc(distance)))

    def sample(self, like: State, members: int, seed: int | None = None) -> State:
        """Draw zero-mean fields with this covariance, along a new first dimension `member`.

        `like` gives the grid, levels, times, mask and chunks. Fields, times and (unless
        `vertical` is set) levels are independent. A member's values depend only on the seed, its
        number and the position, so not on chunks, the grid's extent or the count of members.
        """
        return draw(self, like, members, seed)

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The correlation (a, b) of unit vectors."""
        return self._of_chord(chords(a, b))

    def _of_chord(self, chord: np.ndarray) -> np.ndarray:
        """The correlation at straight-line distances in kilometres, which may be overwritten."""
        chord /= self._length_km
        return self._of_lengths(chord)

    @abstractmethod
    def _of_lengths(self, distance: np.ndarray) -> np.ndarray:
        """The correlation at distances in multiples of the length, which may be overwritten."""


class Exponential(Covariance):
    """std² exp(-d / length), in great-circle distance d. It suits rough fields.

    Parameters
    ----------
    std
        The background's error standard deviation, in its units: a number, or a field on its grid.
    length
        Such as "300 mi", "5 deg", or a number of kilometres.
    vertical
        The length across levels: "200 hPa", "2 km", or a number in ln(pressure). By default
        levels are uncorrelated.
    """

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if min(len(a), len(b)) < _WORTH_COMPILING:
            return super()._between(a, b)
        from geoassim.covariance.exponential_kernel import exponential

        result = np.empty((len(a), len(b)))
        exponential(a.copy(), b.T.copy(), self._length_km / EARTH_RADIUS_KM, result)
        return result

    def _of_chord(self, chord: np.ndarray) -> np.ndarray:
        return super()._of_chord(arc_of_chord(chord))

    def _of_lengths(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(np.negative(distance, out=distance), out=distance)


@dataclass(frozen=True, eq=False)
class TwoScales(Exponential):
    """std² ((1 - s) exp(-d / length) + s exp(-d / local_length)), in great-circle distance d.

    It suits a regional field with local sources. `local_share` is s, between 0 and 1. The other
    parameters are those of `Exponential`.
    """

    local_length: Distance
    local_share: float

    def __post_init__(self) -> None:
        super().__post_init__()
        kilometres(self.local_length, "local_length")
        if positive_number(self.local_share, "local_share") >= 1:
            raise InputError(f"local_share must be below 1, not {self.local_share}.")

    @property
    def _shortest_km(self) -> float:
        return min(self._length_km, kilometres(self.local_length))

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        local, regional = (
            Exponential(1, d)._between(a, b) for d in (self.local_length, self.length)
        )
        return regional + self.local_share * (local - regional)

    def _of_lengths(self, distance: np.ndarray) -> np.ndarray:
        local = np.exp(distance * (-self._length_km / kilometres(self.local_length)))
        return self.local_share * local + (1 - self.local_share) * np.exp(-distance)


class Gaussian(Covariance):
    """std² exp(-d² / 2 length²), in chord distance d. It suits very smooth fields.

    The parameters are those of `Exponential`.
    """

    def _of_lengths(self, distance: np.ndarray) -> np.ndarray:
        distance *= distance
        distance *= -0.5
        return np.exp(distance, out=distance)


@dataclass(frozen=True, eq=False)
class Matern(Covariance):
    """std² 2^(1-ν) / Γ(ν) r^ν K_ν(r), with r = √(2ν) d / length in chord distance d.

    The `smoothness` ν leads from the exponential (0.5) towards the Gaussian. The other parameters
    are those of `Exponential`.
    """

    smoothness: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive_number(self.smoothness, "smoothness") > _MOST_SMOOTHNESS:
            raise InputError(f"A smoothness above {_MOST_SMOOTHNESS} is a Gaussian; use that.")

    def _of_lengths(self, distance: np.ndarray) -> np.ndarray:
        nu = self.smoothness
        r = np.sqrt(2 * nu) * distance
        closed_forms = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1, 1]}
        if nu in closed_forms:
            return np.polyval(closed_forms[nu], r) * np.exp(-r)
        with np.errstate(all="ignore"):
            value = np.exp((1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(r) - r) * kve(nu, r)
        return np.where(np.isfinite(value), np.minimum(value, 1), r < 1)


@dataclass(frozen=True, eq=False)
class WithOffset(Covariance):
    """A `share` of the variance is a constant over the field; the rest is correlated as `local`.

    It stands for a mean that changes with time, in a filter that has no trend.
    """

    local: Covariance
    share: float

    @classmethod
    def added_to(cls, local: Covariance, offset: float) -> Covariance:
        """`offset` is the constant's standard deviation."""
        if not offset:
            return local
        std = float(np.hypot(local.std, offset))
        return cls(std, local.length, replace(local, std=1.0), (offset / std) ** 2)

    @property
    def _shortest_km(self) -> float:
        return self.local._shortest_km

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.share + (1 - self.share) * self.local._between(a, b)

    def _of_chord(self, chord: np.ndarray) -> np.ndarray:
        return self.share + (1 - self.share) * self.local._of_chord(chord)

    def _of_lengths(self, distance: np.ndarray) -> np.ndarray:
        return self.share + (1 - self.share) * self.local._of_lengths(distance)
