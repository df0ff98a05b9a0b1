"""The most likely anisotropy."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from geoassim.covariance.anisotropy import stretch_of
from geoassim.covariance.fitting.likelihood import Hyperparameters
from geoassim.covariance.fitting.search import SETTLED, Search
from geoassim.grids.sphere import degrees_of_vectors
from geoassim.progress import step

_MOST_RATIO, _FIRST_RATIO, _STEP = 8.0, 1.6, 1e-6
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

    def theta(x: np.ndarray) -> Hyperparameters:
        # The mean of the two lengths stays, so that the search need not follow a ridge.
        logs = x[2:] - lengths * np.log(direction(x).ratio) / 2
        return search.hyperparameters(search.family, dict(zip(start, logs, strict=True)))

    def deviance(x: np.ndarray) -> float:
        return search.likelihood.stretched(direction(x).stretch).deviance(theta(x))

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        likelihood = search.likelihood.stretched(direction(x).stretch)
        value, by_name, by_stretch = likelihood.with_gradient(theta(x))
        by_logs = np.array([by_name.get(name, 0.0) for name in start])

        def linear(own: Direction) -> float:
            """What changes with the direction as the deviance does, and costs nothing."""
            of_lengths = by_logs @ lengths * np.log(own.ratio)
            return (np.vdot(by_stretch, own.stretch @ own.stretch) - of_lengths) / 2

        ends = [[linear(direction(x[:2] + s * one)) for s in (1, -1)] for one in _STEP * np.eye(2)]
        return value, np.append(np.subtract(*np.transpose(ends)) / (2 * _STEP), by_logs)

    def at(size: float, angle: float) -> np.ndarray:
        return np.array([size * np.cos(angle), size * np.sin(angle), *start.values()])

    plain, first = deviance(at(0, 0)), np.log(_FIRST_RATIO)
    around = np.array([deviance(at(first, angle)) for angle in np.arange(4) * np.pi / 2])
    slope, curvature = (around[:2] - around[2:]) / 2, max(around.mean() - plain, 1e-9)
    # A paraboloid through those five tells whether a search is worth its time.
    if not is_wanted and slope @ slope / (4 * curvature) < search.penalty:
        return None
    size = first * min(np.hypot(*slope) / (2 * curvature), 2)
    most, is_exact = np.log(_MOST_RATIO), search.likelihood.plan.is_exact
    with step("Fitting the anisotropy"):
        best = minimize(
            with_gradient,
            at(size, np.arctan2(-slope[1], -slope[0])),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-most, most)] * 2 + [(search.bounds | search.local_bounds)[n] for n in start],
            options={"gtol": 1e-2, "ftol": 1e-6} if is_exact else {"gtol": SETTLED},
        )
    if not is_wanted and plain - best.fun < 2 * search.penalty:
        return None
    ratio, azimuth, _ = direction(best.x)
    return Direction(round(ratio, 2), round(azimuth), centre)
