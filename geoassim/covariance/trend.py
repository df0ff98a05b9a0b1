"""An unknown mean: a constant, or a slope across the stations."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from geoassim.errors import InputError
from geoassim.grids.sphere import degrees_of_vectors

TrendKind = Literal["constant", "linear"] | None
# A network that extends farther than this from its middle, or from the equator, is no region.
_REGIONAL = 75


def check_trend(kind: object) -> None:
    if kind not in (None, "constant", "linear"):
        raise InputError(f'trend must be "constant", "linear" or None, not {kind!r}.')


@dataclass(frozen=True, eq=False)
class Trend:
    """Linear in latitude and longitude about a `meridian`, or without one in space."""

    meridian: float | None
    centre: np.ndarray
    axes: np.ndarray  # (coordinate, slope)

    @classmethod
    def through(cls, position: np.ndarray, kind: TrendKind) -> "Trend":
        if kind != "linear":
            return cls(None, np.zeros(3), np.zeros((3, 0)))
        lat, lon = degrees_of_vectors(position)
        middle = degrees_of_vectors(position.mean(0))[1]
        reach = max(np.abs(lat).max(), np.abs((lon - middle + 180) % 360 - 180).max())
        places = _coordinates(position, meridian := float(middle) if reach < _REGIONAL else None)
        apart = places - places.mean(axis=0)
        squares, axes = np.linalg.eigh(apart.T @ apart / len(apart))
        if np.count_nonzero(kept := squares > 1e-10 * squares[-1]) < 2:
            raise InputError("A linear trend needs stations at three places that are not in line.")
        return cls(meridian, places.mean(axis=0), axes[:, kept] / np.sqrt(squares[kept]))

    @classmethod
    def at_most(cls, position: np.ndarray, kind: TrendKind) -> "Trend":
        """A constant where the stations cannot fix a slope, as at one thin time among many."""
        with suppress(InputError):
            return cls.through(position, kind)
        return cls.through(position, "constant")

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """The design matrix (position, term), whose first column is 1."""
        slopes = (_coordinates(position, self.meridian) - self.centre) @ self.axes
        return np.column_stack([np.ones(len(position)), slopes])


def _coordinates(position: np.ndarray, meridian: float | None) -> np.ndarray:
    if meridian is None:
        return position
    lat, lon = np.radians(degrees_of_vectors(position))
    # Folded back on the far side, so that a global grid gets no seam.
    return np.column_stack([lat, np.arcsin(np.sin(lon - np.radians(meridian)))])
