"""The compiled loops of the serial filters."""

from typing import NamedTuple

import numba
import numpy as np

from geoassim.compiling import OPTIONS, kernel
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, VARIANCE
from geoassim.methods.kernels.rank_histogram import rank_changes

_step = numba.njit(**OPTIONS)


class Observed(NamedTuple):
    """Arrays along the observations. A value x gains weight × (slope · x) × change."""

    position: np.ndarray
    cutoff: np.ndarray  # radians
    kind: np.ndarray  # which vertical cutoff
    height: np.ndarray  # in multiples of it
    slope: np.ndarray
    change: np.ndarray


@_step
def _gaspari_cohn(fraction: float) -> float:
    r = 2 * fraction
    if r < 1:
        return 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (0.5 - r / 4)))
    return (2 - r) ** 4 * (r * (r + 2) - 0.5) / (12 * r) if r < 2 else 0.0


@_step
def _weight(observed: Observed, j: int, x: float, y: float, z: float) -> float:
    site, cutoff = observed.position, observed.cutoff[j]
    chord = np.sqrt((x - site[j, 0]) ** 2 + (y - site[j, 1]) ** 2 + (z - site[j, 2]) ** 2)
    if not chord < cutoff:
        return 0.0
    return _gaspari_cohn(2 * np.arcsin(min(chord / 2, 1.0)) / cutoff)


@numba.njit(**OPTIONS, fastmath={"reassoc", "contract"})
def _regress(x: np.ndarray, slope: np.ndarray, change: np.ndarray, j: int, weight: float) -> None:
    along = 0.0
    for i in range(len(x)):
        along += slope[j, i] * x[i]
    along *= weight
    for i in range(len(x)):
        x[i] += along * change[j, i]


@kernel()
def observe(
    Hx: np.ndarray,
    value: np.ndarray,
    error: np.ndarray,
    draws: np.ndarray,
    by_rank: bool,
    heights: np.ndarray,
    tiles: np.ndarray,
    start: np.ndarray,
    found: np.ndarray,
    observed: Observed,
) -> None:
    """Fill in `slope` and `change` for the observations in `tiles`. No draws: the square root."""
    members, site = Hx.shape[1], observed.position
    for tile in range(len(tiles)):
        for row in tiles[tile]:
            first = Hx[row, 0]
            x = Hx[row] - first
            for j in found[start[tile] : start[tile + 1]]:
                if j >= row:
                    break
                weight = _weight(observed, j, site[row, 0], site[row, 1], site[row, 2])
                apart = abs(heights[row, observed.kind[j]] - observed.height[j])
                if apart > 0:
                    weight *= _gaspari_cohn(apart)
                if weight > 0:
                    _regress(x, observed.slope, observed.change, j, weight)
            mean = x.mean()
            x -= mean
            squares, noise = (x * x).sum(), error[row] ** 2
            if squares == 0:
                continue
            spread = squares / (members - 1)
            gain, departure = spread / (spread + noise), value[row] - first - mean
            shrink = gain if len(draws) else gain / (1 + np.sqrt(noise / (spread + noise)))
            for i in range(members):
                drawn = error[row] * draws[row, i] if len(draws) else 0.0
                observed.slope[row, i] = x[i] / squares
                observed.change[row, i] = gain * (departure + drawn) - shrink * x[i]
            if by_rank:
                rank_changes(x, departure, error[row], spread, observed.change[row])


@kernel()
def update(
    result: np.ndarray,
    position: np.ndarray,
    heights: np.ndarray,
    tiles: np.ndarray,
    start: np.ndarray,
    found: np.ndarray,
    observed: Observed,
    everywhere: bool,
) -> None:
    """Update the members in result (layer, output, point), and fill in the other outputs.

    `heights` is (layer, vertical cutoff, point), or has one point that stands for all.
    """
    members = result.shape[1] - SUMMARIES
    near, weights = np.empty(len(found), np.int64), np.empty(len(found))
    old, x = np.empty(members), np.empty(members)
    for tile in range(len(tiles)):
        for place in range(tiles.shape[1]):
            point, count = tiles[tile, place], 0
            # The last tile is filled up by repeating its last point.
            if place and point == tiles[tile, place - 1]:
                break
            for j in found[start[tile] : start[tile + 1]]:
                weight = _weight(
                    observed, j, position[point, 0], position[point, 1], position[point, 2]
                )
                if everywhere or weight > 0:
                    near[count], weights[count] = j, 1.0 if everywhere else weight
                    count += 1
            column = point % heights.shape[2]
            for layer in range(len(result)):
                first = np.float64(result[layer, SUMMARIES, point])
                for i in range(members):
                    x[i] = old[i] = result[layer, SUMMARIES + i, point] - first
                before = old.mean()
                if not np.isfinite(before):
                    result[layer, :SUMMARIES, point] = np.nan
                    continue
                for k in range(count):
                    j = near[k]
                    apart = abs(heights[layer, observed.kind[j], column] - observed.height[j])
                    weight = weights[k] * _gaspari_cohn(apart) if apart > 0 else weights[k]
                    if weight > 0:
                        _regress(x, observed.slope, observed.change, j, weight)
                after, squares = x.mean(), 0.0
                for i in range(members):
                    result[layer, SUMMARIES + i, point] += x[i] - old[i]
                    squares += (x[i] - after) ** 2
                result[layer, MEAN, point] = first + after
                result[layer, VARIANCE, point] = squares / (members - 1)
                result[layer, INCREMENT, point] = after - before
