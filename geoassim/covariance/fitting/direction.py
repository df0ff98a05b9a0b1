"""The most likely anisotropy."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from geoassim.covariance.anisotropy import stretch_of
from geoassim.covariance.fitting.likelihood import Search
from geoassim.grids.sphere import degrees_of_vectors

_MOST_RATIO, _FIRST_RATIO = 8.0, 1.6
# A direction means little in a network that reaches farther than this from its middle.
_REGIONAL = np.cos(np.radians(30))


class Direction(NamedTuple):
    ratio: float
    azimuth: float
    centre: tuple[float, float]

    @property
    def stretch(self) -> np.ndarray:
        return stretch_of(*self)


def centre_of(position: np.ndarray) -> tuple[float, float]:
    lat, lon = degrees_of_vectors(position.mean(axis=0))
    return round(float(lat), 2), round(float(lon), 2)


def is_regional(position: np.ndarray) -> bool:
    middle = position.mean(axis=0)
    return bool((position @ middle).min() > _REGIONAL * np.linalg.norm(middle))


def likeliest_direction(
    search: Search, centre: tuple[float, float], is_wanted: bool
) -> Direction | None:
    """None unless it `is_wanted`, or its two hyperparameters earn their penalty."""
    start = search.found[search.family]
    lengths = np.array(["length" in name for name in start])

    def direction(x: np.ndarray) -> Direction:
        """x is ln(ratio) times the cosine and the sine of twice the azimuth, which has no seam."""
        ratio = min(float(np.exp(np.hypot(*x[:2]))), _MOST_RATIO)
        return Direction(ratio, float(np.degrees(np.arctan2(x[1], x[0])) / 2 % 180), centre)

    def deviance(x: np.ndarray) -> float:
        own = direction(x)
        # The mean of the two lengths stays, so that the search need not follow a ridge.
        logs = dict(zip(start, x[2:] - lengths * np.log(own.ratio) / 2, strict=True))
        theta = search.hyperparameters(search.family, logs)
        return search.likelihood.stretched(own.stretch).deviance(theta)

    def at(size: float, angle: float) -> np.ndarray:
        return np.array([size * np.cos(angle), size * np.sin(angle), *start.values()])

    plain, step = deviance(at(0, 0)), np.log(_FIRST_RATIO)
    around = np.array([deviance(at(step, angle)) for angle in np.arange(4) * np.pi / 2])
    slope, curvature = (around[:2] - around[2:]) / 2, max(around.mean() - plain, 1e-9)
    # A paraboloid through those five tells whether a search is worth its time.
    if not is_wanted and slope @ slope / (4 * curvature) < search.penalty:
        return None
    size = step * min(np.hypot(*slope) / (2 * curvature), 2)
    most = np.log(_MOST_RATIO)
    best = minimize(
        deviance,
        at(size, np.arctan2(-slope[1], -slope[0])),
        method="L-BFGS-B",
        bounds=[(-most, most)] * 2 + [(search.bounds | search.local_bounds)[n] for n in start],
        options={"eps": 1e-6, "gtol": 1e-2, "ftol": 1e-6},
    )
    if not is_wanted and plain - best.fun < 2 * search.penalty:
        return None
    ratio, azimuth, _ = direction(best.x)
    return Direction(round(ratio, 2), round(azimuth), centre)
