"""Real spherical harmonics in triangular truncation, each with a mean square of 1.

Coefficients are (order, cosine | sine, degree, batch), and fields (lon, lat, batch). In that
layout each transform is two matrix products.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import sph_legendre_p_all

from geoassim.grids.sphere import EARTH_RADIUS_KM

RADIUS = 1e3 * EARTH_RADIUS_KM
# Winds at a pole are the limits along each meridian.
_NEAR_POLE = 90 - 1e-9


def degrees_of(truncation: int) -> np.ndarray:
    """Each coefficient's degree (order, 2, degree, 1): 0 for the mean, and where there is none."""
    order, kind, degree = np.ogrid[: truncation + 1, :2, : truncation + 1]
    return (degree * ((degree >= order) & (order >= kind)))[..., None]


def gaussian_grid(truncation: int) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes on which the product of two fields is free of aliasing."""
    count = -(-(3 * truncation + 1) // 4) * 4
    return np.degrees(np.arcsin(leggauss(count // 2)[0])), np.arange(count) * 360 / count


@dataclass(frozen=True, eq=False)
class Synthesis:
    """A linear map from coefficients to a field."""

    legendre: np.ndarray  # (order, 1, lat, degree)
    fourier: np.ndarray  # (lon, order × 2)

    def __call__(self, modal: np.ndarray) -> np.ndarray:
        waves = self.legendre @ modal
        nodal = self.fourier @ waves.reshape(self.fourier.shape[1], -1)
        return nodal.reshape(len(nodal), *waves.shape[2:])

    def transposed(self, nodal: np.ndarray) -> np.ndarray:
        waves = self.fourier.T @ nodal.reshape(len(nodal), -1)
        return self.legendre.swapaxes(2, 3) @ waves.reshape(-1, 2, *nodal.shape[1:])

    def at_points(self, present: np.ndarray) -> np.ndarray:
        """The matrix (point, coefficient), taking the latitudes and longitudes as pairs."""
        order, kind, degree = np.nonzero(present[..., 0])
        return (self.legendre[order, 0, :, degree] * self.fourier.T[2 * order + kind]).T


class Harmonics:
    """For some latitudes and longitudes: a scalar, and the wind (u, v) of a streamfunction."""

    def __init__(self, truncation: int, lat: np.ndarray, lon: np.ndarray) -> None:
        self.lat, self.lon = lat, lon
        colatitude = np.radians(90 - np.clip(lat, -_NEAR_POLE, _NEAR_POLE))
        order = np.arange(truncation + 1)
        both = sph_legendre_p_all(truncation, truncation, colatitude, diff_n=1)[
            :, :, : truncation + 1
        ]
        scale = np.sqrt(4 * np.pi * np.where(order > 0, 2, 1))[:, None, None, None]
        value, southward = (
            np.ascontiguousarray(part.transpose(1, 2, 0)[:, None]) * scale for part in both
        )
        angle = np.radians(lon)[:, None] * order
        cosine, sine = np.cos(angle), np.sin(angle)
        fourier = np.stack([cosine, sine], axis=2).reshape(len(lon), -1)
        eastward = np.stack([-order * sine, order * cosine], axis=2).reshape(len(lon), -1)
        self.scalar = Synthesis(value, fourier)
        self.u = Synthesis(southward / RADIUS, fourier)
        self.v = Synthesis(value / (RADIUS * np.sin(colatitude)[:, None]), eastward)

    @cached_property
    def weights(self) -> np.ndarray:
        """Quadrature weights (lat, 1) of a global grid, whose sum over its points is 1."""
        sines = np.sin(np.radians(self.lat))
        exact = np.linalg.lstsq(
            legvander(sines, len(sines) - 1).T, np.eye(len(sines))[0], rcond=None
        )[0]
        if (exact <= 0).any():
            exact = np.cos(np.radians(self.lat)) * np.abs(np.gradient(self.lat)) + 1e-9
        return (exact / exact.sum() / len(self.lon))[:, None]

    def inverse_gram(self, parts: list[Synthesis], present: np.ndarray) -> np.ndarray:
        """What turns weighted transposes into the least-squares fit: (order, 2, degree, degree)."""
        gram = sum(
            (part.fourier**2).sum(axis=0).reshape(-1, 2, 1, 1)
            * (part.legendre.swapaxes(2, 3) @ (self.weights * part.legendre))
            for part in parts
        )
        return np.linalg.pinv(gram * present * present.swapaxes(2, 3), rcond=1e-12, hermitian=True)
