"""The covariance of a wind that has a streamfunction."""

from dataclasses import dataclass

import numpy as np

from geoassim.covariance.models import Chordal, Gaussian, Matern
from geoassim.errors import InputError
from geoassim.grids.sphere import EARTH_RADIUS_KM, chords


@dataclass(frozen=True, eq=False)
class NondivergentWind(Chordal):
    """The errors of u and v together, as those of the wind k × ∇ψ of an isotropic streamfunction.

    Parameters
    ----------
    std : float or DataArray
        The error's standard deviation in each wind component, in the wind's units.
    length, vertical : str or float
        The length scales of the streamfunction's correlation, which `correlation` gives. They are
        written as in `Exponential`.
    smoothness : float, optional
        None for a `Gaussian` streamfunction, or 1.5 or 2.5 for a `Matern` one.

    References
    ----------
    Daley, R., 1991: Atmospheric Data Analysis. Cambridge University Press, chapter 5.

    Examples
    --------
    An observation of u alone also corrects v, so that the flow turns around it.

    >>> import geoassim as ga
    >>> import xarray as xr
    >>> calm = ga.make_grid(lat=(-5, 5), lon=(-5, 5), step=5)
    >>> obs = ga.make_observations(value=10, lat=0, lon=0, error=1, variable="u")
    >>> method = ga.OI(ga.NondivergentWind(std=5, length="5 deg"))
    >>> result = ga.analyze(xr.Dataset({"u": calm, "v": calm}), obs, method)
    >>> result.mean["v"].sel(lat=5).values.round(1).tolist()
    [-3.5, 0.0, 3.5]
    """

    smoothness: float | None = None
    _is_nondivergent = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.smoothness not in (None, 1.5, 2.5):
            raise InputError(f"smoothness must be None, 1.5 or 2.5, not {self.smoothness!r}.")
        if not self._correlates_as(Chordal):
            raise InputError(
                "NondivergentWind needs its correlation's derivatives, so a subclass cannot change "
                "it. Choose a smoothness, or subclass Covariance for each component alone."
            )

    def _of_lengths(self, r: np.ndarray) -> np.ndarray:
        smoothness = self.smoothness
        return (Gaussian(1, 1) if smoothness is None else Matern(1, 1, smoothness))._of_lengths(r)

    def _of_winds(
        self, a: np.ndarray, across_a: np.ndarray, b: np.ndarray, across_b: np.ndarray
    ) -> np.ndarray:
        """With ψ's correlation f(a · b), this is (f' s · t + f'' (s · b)(t · a)) / f'(1)."""
        r = chords(a, b) / self.length_km
        if self.smoothness is None:
            first = second = np.exp(-(r**2) / 2)
        else:
            r *= np.sqrt(2 * self.smoothness)
            decay = np.exp(-r)
            first = decay if self.smoothness == 1.5 else (1 + r) * decay
            second = (
                3 * decay / np.where(r > 1e-9, r, np.inf) if self.smoothness == 1.5 else 5 * decay
            )
        bend = (across_a @ b.T) * (a @ across_b.T) * (EARTH_RADIUS_KM / self.length_km) ** 2
        return first * (across_a @ across_b.T) + second * bend

    def _wind_waves(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Wave vectors (3, wave) on the unit sphere, drawn by their share of the kinetic energy."""
        size = np.sqrt(random.chisquare(5, count))
        if self.smoothness is not None:
            size *= np.sqrt(2 * self.smoothness / random.chisquare(2 * self.smoothness - 2, count))
        direction = random.normal(size=(3, count))
        return (
            direction / np.linalg.norm(direction, axis=0) * size * EARTH_RADIUS_KM / self.length_km
        )
