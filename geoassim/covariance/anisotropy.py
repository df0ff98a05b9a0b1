"""A covariance that reaches farther in one direction than across it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from geoassim.covariance.models import Covariance, Exponential
from geoassim.errors import InputError, positive_number
from geoassim.grids.sphere import east_and_north, kilometres


def stretch_of(ratio: float, azimuth: float, centre: tuple[float, float]) -> np.ndarray:
    """The matrix (3, 3) that shrinks space along an azimuth at a place, by a ratio."""
    east, north = east_and_north(*centre)
    along = np.sin(np.radians(azimuth)) * east + np.cos(np.radians(azimuth)) * north
    return np.eye(3) - (1 - 1 / ratio) * np.outer(along, along)


@dataclass(frozen=True, eq=False)
class Anisotropic(Covariance):
    """A covariance whose length is `ratio` times as long along one direction as across it.

    It suits a region, such as a valley, a coast or a band of rain. The direction is fixed in space,
    so it is the given azimuth at `centre`, and turns slowly away from there. It serves `OI`,
    `Var3D`, the full-covariance filters and `sample`. `auto_analyze` fits one where the data call
    for it. Its `correlation` is that across the direction.

    Parameters
    ----------
    std : float or DataArray
        The background error's standard deviation, in the background's units.
    length : str or float
        The shorter length scale, across the direction: such as "50 km", or kilometres.
    vertical : str or float, optional
        The length scale across levels, as in `Exponential`.
    ratio : float
        The longer length scale over the shorter, which is at least 1.
    azimuth : float
        The direction of the longer one, in degrees clockwise from north.
    centre : tuple of float
        The latitude and longitude of the region's middle.
    family : Covariance, optional
        A model whose correlation is taken, at this `length`. By default it is exponential.

    Examples
    --------
    A correction reaches three times as far to the east as to the north.

    >>> import geoassim as ga
    >>> model = ga.Anisotropic(2, "1 deg", ratio=3, azimuth=90, centre=(0, 0))
    >>> obs = ga.make_observations(value=10, lat=0, lon=0, error=2)
    >>> mean = ga.analyze(ga.make_grid(lat=(0, 3), lon=(0, 3)), obs, ga.OI(model)).mean
    >>> round(mean.sel(lat=0, lon=3).item(), 1), round(mean.sel(lat=1, lon=0).item(), 1)
    (1.8, 1.8)
    """

    ratio: float
    azimuth: float
    centre: tuple[float, float]
    family: Covariance | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive_number(self.ratio, "ratio") < 1:
            raise InputError(f"ratio must be at least 1, not {self.ratio}. Turn azimuth by 90°.")
        numbers = np.append(self.centre, self.azimuth)
        is_numeric = numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
        if not (is_numeric and len(numbers) == 3 and abs(numbers[0]) <= 90):
            raise InputError("azimuth must be in degrees, and centre a latitude and a longitude.")
        family = Exponential(1, 1) if self.family is None else self.family
        if (
            not isinstance(family, Covariance)
            or family._is_nondivergent
            or family._stretch is not None
        ):
            raise InputError(f"family must be such as Matern(1, 100), not {family!r}.")

    @cached_property
    def _scaled(self) -> tuple[Covariance, float]:
        """The family, and the factor that brings distances to its own length."""
        family = Exponential(1, self.length) if self.family is None else self.family
        if type(family).__dataclass_fields__.keys() & {"local_length"}:
            return family, family.length_km / self.length_km
        return replace(family, length=self.length), 1.0

    def correlation(self, distance: ArrayLike) -> np.ndarray:
        family, factor = self._scaled
        km = kilometres(distance, "distance") if isinstance(distance, str) else distance
        return family.correlation(factor * np.asarray(km))

    @property
    def _stretch(self) -> np.ndarray:
        return stretch_of(self.ratio, self.azimuth, self.centre)

    @property
    def _kind(self) -> tuple[object, ...]:
        own = self.length_km, self.vertical, self.ratio, self.azimuth, *self.centre
        return type(self), *own, self._scaled[0]._kind

    @property
    def _shortest_km(self) -> float:
        return self._scaled[0]._shortest_km / self._scaled[1]

    @property
    def _is_built_in(self) -> bool:
        return self._scaled[0]._is_built_in

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        family, factor = self._scaled
        stretch = factor * self._stretch
        here = a @ stretch
        return family._between(here, here if a is b else b @ stretch)
