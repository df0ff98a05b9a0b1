"""How far an approximate update is from the exact one, on a sample of the state's own columns."""

import numpy as np

from geoassim.errors import option, warn
from geoassim.estimates.base import INCREMENT, VARIANCE, Part, Update, by_block
from geoassim.grids.blocks import Array, collect_blocks, defer
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Layout

_VALUES, _FEWEST_COLUMNS, _MOST_COLUMNS = 8000, 200, 1000


def distance_from_exact(
    layout: Layout, columns: list[Array], analysed: list[Array], update: Update, tolerance: float
) -> float:
    """The rms difference of the means in analysis spreads, where either has changed the state."""
    exact, found = [], []
    for number, (before, after) in enumerate(zip(columns, analysed, strict=True)):
        wanted = np.clip(_VALUES // len(before), _FEWEST_COLUMNS, _MOST_COLUMNS)
        share = wanted / np.prod(before.shape[2:])
        exact.append(collect_blocks(_exactly, before, share, *by_block(layout, number, update)))
        found.append(collect_blocks(_as_analysed, after, share))
    return defer(_distance, exact, found, tolerance)


def _sample(points: np.ndarray, share: float) -> np.ndarray:
    """By their numbers alone, so that chunks change nothing. The golden ratio avoids the rows."""
    return np.flatnonzero((points * (5**0.5 - 1) / 2 + 0.5) % 1 < share)


def _exactly(
    block: np.ndarray, points: np.ndarray, share: float, part: Part, update: Update
) -> np.ndarray:
    if not len(at := _sample(points, share)):
        return np.zeros((2, 0))
    grid = Grid(part.grid.dims[:1], part.grid.lat.flat[at], part.grid.lon.flat[at])
    result = update(block[..., at], points[at], part._replace(grid=grid, is_exact=True))
    return np.array([result[:, INCREMENT].ravel(), result[:, VARIANCE].ravel()], block.dtype)


def _as_analysed(block: np.ndarray, points: np.ndarray, share: float) -> np.ndarray:
    return block[:, INCREMENT, _sample(points, share)].ravel()


def _distance(exact: list[np.ndarray], found: list[np.ndarray], tolerance: float) -> float:
    (wanted, variance), got = (
        np.hstack([b for a in one for b in a.flat]) for one in (exact, found)
    )
    counts = (variance > 0) & ((wanted != 0) | (got != 0))
    misses = (got - wanted)[counts].astype(float) / np.sqrt(variance[counts])
    distance = float(np.sqrt(np.mean(misses**2))) if counts.any() else 0.0
    if distance > max(tolerance, 1e-4):
        warn(
            f"The interpolated analysis is {distance:.2g} spreads from the exact one, which is "
            f"more than {option('tolerance', tolerance)}. Give a smaller one, or none."
        )
    return distance
