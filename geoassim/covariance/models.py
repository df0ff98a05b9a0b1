"""Models of the background error covariance B: isotropic on the sphere."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import gammaln, kve

from geoassim.covariance.sampling import draw
from geoassim.errors import InputError, positive_number, warn
from geoassim.grids.layout import State
from geoassim.grids.sphere import (
    EARTH_RADIUS_KM,
    Distance,
    arc_of_chord,
    chord_of_arc,
    chords,
    kilometres,
    split_amount,
    unit_vectors,
)
from geoassim.settings import Settings

_MOST_SMOOTHNESS = 30
_WORTH_COMPILING = 200  # positions


@dataclass(frozen=True, eq=False)
class Covariance(Settings, ABC):
    """The base of a covariance model, std² × correlation(distance).

    For a model of your own, subclass this and write `correlation`. That one function then serves
    every method, `sample` and `fit_covariance`. Further parameters are further dataclass fields.
    Over continental distances a smooth model, like the one below, is positive definite only as a
    function of the chord, which is 2 R sin(distance / 2 R) with R = 6371 km.

    Parameters
    ----------
    std : float or DataArray
        The background error's standard deviation, in the background's units: a number, or a field
        on its grid.
    length : str or float
        The length scale, such as "300 mi", "5 deg", or a number of kilometres. `length_km` has it
        in kilometres.
    vertical : str or float, optional
        The length scale across levels: "200 hPa", "2 km", or "0.5 scale heights". Levels that
        are n such lengths apart have the correlation of places that are n × `length` apart. By
        default levels are uncorrelated.

    Examples
    --------
    >>> import geoassim as ga
    >>> class Cauchy(ga.Covariance):
    ...     def correlation(self, distance):
    ...         return 1 / (1 + (distance / self.length_km) ** 2)
    >>> obs = ga.make_observations(value=10, lat=0, lon=0, error=2)
    >>> grid = ga.make_grid(lat=(0, 1), lon=(0, 1))
    >>> result = ga.analyze(grid, obs, ga.OI(Cauchy(std=2, length="1 deg")))
    >>> result.mean.sel(lat=0).values.round(6).tolist()
    [5.0, 2.5]
    """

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

    @abstractmethod
    def correlation(self, distance: ArrayLike) -> np.ndarray:
        """The correlation at great-circle distances. It is 1 at 0, and positive definite.

        Parameters
        ----------
        distance : array_like
            In kilometres, of any shape. The built-in models also take one such as "300 mi".

        Returns
        -------
        ndarray
            Of the same shape.
        """

    @property
    def length_km(self) -> float:
        """The length scale in kilometres."""
        return kilometres(self.length)

    def sample(self, like: State, members: int, seed: int | None = None) -> State:
        """Draw zero-mean random fields with this covariance.

        Fields, times and (unless `vertical` is set) levels are independent.

        Parameters
        ----------
        like : DataArray or Dataset
            It gives the grid, levels, times, mask and chunks.
        members : int
            How many fields to draw.
        seed : int, optional
            A member's values depend only on the seed, its number and the position, so not on
            chunks, the grid's extent or the count of members.

        Returns
        -------
        DataArray or Dataset
            As `like`, with a new first dimension `member`, in the units of `std`.
        """
        return draw(self, like, members, seed)

    @property
    def _shortest_km(self) -> float:
        return self.length_km

    @property
    def _stretch(self) -> np.ndarray | None:
        """The matrix that unit vectors are multiplied by, if the correlation has a direction."""
        return None

    @property
    def _kind(self) -> tuple[object, ...]:
        """What two models share if they differ only in std."""
        others = (value for name, value in vars(self).items() if name not in ("std", "length"))
        return (
            type(self),
            self.length_km,
            *(v if isinstance(v, Hashable) else id(v) for v in others),
        )

    # All use goes through these three. A shortcut in one holds only where `_correlates_as` does.

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The correlation (a, b) of unit vectors."""
        return self._of_chord(chords(a, b))

    def _of_chord(self, chord: np.ndarray) -> np.ndarray:
        """The correlation at straight-line distances in kilometres, which may be overwritten."""
        return np.require(self.correlation(arc_of_chord(chord)), float, "W")

    def _across_levels(self, lengths: np.ndarray) -> np.ndarray:
        return np.asarray(self.correlation(lengths * self.length_km), float)

    def _correlates_as(self, model: Any) -> bool:
        return type(self).correlation is model.correlation

    @property
    def _is_built_in(self) -> bool:
        return self.correlation.__module__ == __name__

    def _check(self) -> None:
        """Try a user's correlation on a patch of points, as a wrong one gives no error later."""
        if self._is_built_in:
            return
        name = f"{type(self).__name__}.correlation"
        lat, lon = np.mgrid[:12, :12].reshape(2, -1) * min(self.length_km / 333, 3)
        try:
            matrix = self._between(*[unit_vectors(lat, lon)] * 2)
        except Exception as error:
            raise InputError(
                f"{name} failed on an array of distances in km: {error!r}. Use numpy's functions, "
                "and self.length_km for the length."
            ) from error
        is_bounded = matrix.shape == (len(lat),) * 2 and (np.abs(matrix) < 1 + 1e-6).all()
        if not (is_bounded and np.allclose(matrix.diagonal(), 1, 0, 1e-6)):
            raise InputError(
                f"{name} must give a number between -1 and 1 for each distance, and 1 at 0. "
                "Leave std out of it."
            )
        if np.linalg.eigvalsh(matrix)[0] < -1e-3:
            warn(f"{name} is not positive definite, so the error variances will be wrong.")


def _in_km(distance: ArrayLike) -> np.ndarray:
    return np.asarray(kilometres(distance, "distance") if isinstance(distance, str) else distance)


class Exponential(Covariance):
    """std² exp(-d / length), in great-circle distance d. It suits rough fields.

    Parameters
    ----------
    std : float or DataArray
        The background error's standard deviation, in the background's units: a number, or a field
        on its grid.
    length : str or float
        Such as "300 mi", "5 deg", or a number of kilometres.
    vertical : str or float, optional
        The length scale across levels: "200 hPa", "2 km", or "0.5 scale heights". By default
        levels are uncorrelated.

    Examples
    --------
    >>> import geoassim as ga
    >>> ga.Exponential(std=20, length="500 km").correlation([0, 500]).round(3).tolist()
    [1.0, 0.368]
    """

    def correlation(self, distance: ArrayLike) -> np.ndarray:
        return np.exp(_in_km(distance) / -self.length_km)

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if len(b) >= _WORTH_COMPILING and (scales := self._scales()):
            with suppress(ImportError):
                from geoassim.covariance.exponential_kernel import exponentials

                result, radians = (
                    np.empty((len(a), len(b))),
                    np.divide(scales, [EARTH_RADIUS_KM, 1]),
                )
                exponentials(a.copy(), b.T.copy(), radians, a is b, result)
                return result
        return super()._between(a, b)

    def _scales(self) -> list[tuple[float, float]]:
        """The length and the share of each exponential that makes up the correlation, if any do."""
        return [(self.length_km, 1.0)] * self._correlates_as(Exponential)


@dataclass(frozen=True, eq=False)
class TwoScales(Exponential):
    """std² ((1 - s) exp(-d / length) + s exp(-d / local_length)), in great-circle distance d.

    It suits a regional field with local sources.

    Parameters
    ----------
    std : float or DataArray
        The background error's standard deviation, in the background's units.
    length : str or float
        Such as "300 mi", "5 deg", or a number of kilometres.
    vertical : str or float, optional
        The length scale across levels, as in `Exponential`.
    local_length : str or float
        The second length scale, such as "20 km".
    local_share : float
        Its share s of the variance, between 0 and 1.

    Examples
    --------
    >>> import geoassim as ga
    >>> model = ga.TwoScales(20, "1000 km", local_length="1 km", local_share=0.25)
    >>> model.correlation([0, 10]).round(2).tolist()
    [1.0, 0.74]
    """

    local_length: Distance
    local_share: float

    def __post_init__(self) -> None:
        super().__post_init__()
        kilometres(self.local_length, "local_length")
        if positive_number(self.local_share, "local_share") >= 1:
            raise InputError(f"local_share must be below 1, not {self.local_share}.")

    def correlation(self, distance: ArrayLike) -> np.ndarray:
        local = np.exp(_in_km(distance) / -kilometres(self.local_length))
        return self.local_share * local + (1 - self.local_share) * super().correlation(distance)

    @property
    def _shortest_km(self) -> float:
        return min(self.length_km, kilometres(self.local_length))

    def _scales(self) -> list[tuple[float, float]]:
        local = kilometres(self.local_length), self.local_share
        return [(self.length_km, 1 - self.local_share), local] * self._correlates_as(TwoScales)


class Chordal(Covariance):
    """A smooth model, which is positive definite on the sphere only in straight-line distance."""

    @abstractmethod
    def _of_lengths(self, r: np.ndarray) -> np.ndarray:
        """The correlation at chords in multiples of the length, which may be overwritten."""

    def correlation(self, distance: ArrayLike) -> np.ndarray:
        return self._of_lengths(np.array(chord_of_arc(_in_km(distance)) / self.length_km))

    def _of_chord(self, chord: np.ndarray) -> np.ndarray:
        if not self._correlates_as(Chordal):
            return super()._of_chord(chord)
        return self._of_lengths(np.divide(chord, self.length_km, out=chord))

    def _across_levels(self, lengths: np.ndarray) -> np.ndarray:
        is_own = self._correlates_as(Chordal)
        return self._of_lengths(lengths) if is_own else super()._across_levels(lengths)


class Gaussian(Chordal):
    """std² exp(-d² / 2 length²), in chord distance d. It suits very smooth fields.

    Parameters
    ----------
    std : float or DataArray
        The background error's standard deviation, in the background's units.
    length : str or float
        Such as "300 mi", "5 deg", or a number of kilometres.
    vertical : str or float, optional
        The length scale across levels, as in `Exponential`.

    Examples
    --------
    >>> import geoassim as ga
    >>> ga.Gaussian(std=20, length="100 km").correlation([0, 100]).round(3).tolist()
    [1.0, 0.607]
    """

    def _of_lengths(self, r: np.ndarray) -> np.ndarray:
        r *= r
        r *= -0.5
        return np.exp(r, out=r)


@dataclass(frozen=True, eq=False)
class Matern(Chordal):
    """std² 2^(1-ν) / Γ(ν) r^ν K_ν(r), with r = √(2ν) d / length in chord distance d.

    Parameters
    ----------
    std : float or DataArray
        The background error's standard deviation, in the background's units.
    length : str or float
        Such as "300 mi", "5 deg", or a number of kilometres.
    vertical : str or float, optional
        The length scale across levels, as in `Exponential`.
    smoothness : float
        ν, which leads from the exponential (0.5) towards the Gaussian. It is at most 30.

    References
    ----------
    Rasmussen, C. E. and C. K. I. Williams, 2006: Gaussian Processes for Machine Learning. MIT
    Press, section 4.2.

    Examples
    --------
    >>> import geoassim as ga
    >>> ga.Matern(20, "100 km", smoothness=1.5).correlation([0, 100]).round(3).tolist()
    [1.0, 0.483]
    """

    smoothness: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive_number(self.smoothness, "smoothness") > _MOST_SMOOTHNESS:
            raise InputError(f"A smoothness above {_MOST_SMOOTHNESS} is a Gaussian; use that.")

    def _of_lengths(self, r: np.ndarray) -> np.ndarray:
        nu = self.smoothness
        r = np.sqrt(2 * nu) * r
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

    def correlation(self, distance: ArrayLike) -> np.ndarray:
        return self.share + (1 - self.share) * self.local.correlation(distance)

    @property
    def _shortest_km(self) -> float:
        return self.local._shortest_km

    @property
    def _stretch(self) -> np.ndarray | None:
        return self.local._stretch

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.share + (1 - self.share) * self.local._between(a, b)
