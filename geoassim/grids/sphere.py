"""The Earth as a sphere. Positions are unit vectors of shape (..., 3); distances are in km."""

import math
import numbers
import re

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from geoassim.errors import InputError
from geoassim.units import are_alike, conversion

# For compiled code: asin(s) / s as a polynomial in s², highest power first, to 1e-15 for s ≤ 1/2.
_ARCSINE = Chebyshev.interpolate(lambda z: np.arcsin(np.sqrt(z)) / np.sqrt(z), 11, (0, 0.25))
ARCSINE_SERIES = tuple(_ARCSINE.convert(kind=Polynomial).coef[::-1].tolist())

EARTH_RADIUS_KM = 6371.0
EARTH_ROTATION = 7.292115e-5  # s⁻¹
GRAVITY = 9.80665  # m s⁻²
Distance = float | str

_NUMBER_AND_UNITS = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def unit_vectors(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Positions from degrees. Every longitude gives the very same vector at a pole."""
    lat = np.asarray(lat, dtype=float)
    phi, lam = np.radians(lat), np.radians(np.asarray(lon, dtype=float) % 360)
    ring = np.where(np.abs(lat) == 90, 0.0, np.cos(phi))
    return np.stack(np.broadcast_arrays(ring * np.cos(lam), ring * np.sin(lam), np.sin(phi)), -1)


def degrees_of_vectors(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitude and longitude that vectors (..., 3) point to."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def east_and_north(lat: ArrayLike, lon: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The local axes, which at a pole are those of the given meridian."""
    phi, lam = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    east = np.stack([-np.sin(lam), np.cos(lam), np.zeros_like(lam)], -1)
    north = np.stack([-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)], -1)
    return east, north


def great_circle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Distance between matching positions, accurate from zero to the antipode."""
    apart, together = np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1)
    return 2 * EARTH_RADIUS_KM * np.arctan2(apart, together)


def chords(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Straight-line distance (len(a), len(b)) between all pairs."""
    return cdist(a * EARTH_RADIUS_KM, b * EARTH_RADIUS_KM)


def arc_of_chord(chord: ArrayLike) -> np.ndarray:
    """The great-circle distance that a chord spans."""
    arc = np.array(chord, dtype=float)
    arc *= 0.5 / EARTH_RADIUS_KM
    np.arcsin(np.minimum(arc, 1.0, out=arc), out=arc)
    arc *= 2 * EARTH_RADIUS_KM
    return arc


def chord_of_arc(arc: ArrayLike) -> np.ndarray:
    """The chord under a great-circle distance; at most the Earth's diameter."""
    half_angle = np.minimum(np.asarray(arc) / (2 * EARTH_RADIUS_KM), np.pi / 2)
    return 2 * EARTH_RADIUS_KM * np.sin(half_angle)


def longitude_span(lon: np.ndarray) -> tuple[float, float]:
    """West and east end of the shortest arc that holds all longitudes; west is in [-180, 180)."""
    ordered = np.unique(np.asarray(lon, dtype=float) % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = int(gaps.argmax())
    west = (ordered[(widest + 1) % len(ordered)] + 180) % 360 - 180
    return float(west), float(west + 360 - gaps[widest])


def split_amount(amount: Distance, name: str) -> tuple[float, str]:
    """Split a positive amount such as "600 km" into its number and its units."""
    number, units = math.nan, ""
    if isinstance(amount, numbers.Real):
        number = float(amount)
    elif isinstance(amount, str) and (match := _NUMBER_AND_UNITS.fullmatch(amount)):
        number, units = float(match[1]), match[2]
    if not 0 < number < math.inf:
        raise InputError(f'{name} must be a positive distance such as "600 km", not {amount!r}.')
    return number, units


def kilometres(distance: Distance, name: str = "A distance") -> float:
    """Read "600 km", "300 mi", "5 deg" of arc, or a bare number of kilometres."""
    number, units = split_amount(distance, name)
    if units.lower() in ("deg", "degree", "degrees", "°"):
        return math.radians(number) * EARTH_RADIUS_KM
    if units.lower() in ("", "km"):
        return number
    # To a navigator nm is a nautical mile, to UDUNITS a nanometre.
    if units == "nm" or not are_alike(units, "km"):
        raise InputError(f"{name} has the units {units!r}; use km, m, mi or deg.")
    return number * conversion(units, "km").scale
