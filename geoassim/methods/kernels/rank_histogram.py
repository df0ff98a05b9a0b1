"""The rank-histogram update of what the members predict for one observation (Anderson 2010).

The prior has equal mass between neighbouring members and in two normal tails. Times a normal
likelihood, each piece is a cut-off normal distribution. Numba does not see edits to this file until
serial_kernel.py changes too.
"""

import math

import numba
import numpy as np

from geoassim.compiling import OPTIONS

_step = numba.njit(**OPTIONS)
_HALVINGS, _FAR = 52, 38.0


@_step
def _mass(low: float, high: float) -> float:
    """Of the standard normal distribution, accurate in both tails."""
    if low > 0:
        low, high = -high, -low
    return (math.erfc(-high / math.sqrt(2)) - math.erfc(-low / math.sqrt(2))) / 2


@_step
def _reach(low: float, high: float, share: float) -> float:
    """The point below which a share of the mass between two others lies."""
    left, right, wanted = max(low, -_FAR), min(high, _FAR), share * _mass(low, high)
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        left, right = (middle, right) if _mass(low, middle) < wanted else (left, middle)
    return (left + right) / 2


@_step
def _density(x: float, variance: float) -> float:
    return math.exp(-x * x / variance / 2) / math.sqrt(2 * math.pi * variance)


@_step
def rank_changes(x: np.ndarray, value: float, error: float, spread: float, out: np.ndarray) -> None:
    """Fill in each member's change, unless the value is so far off that no mass is left."""
    count, noise = len(x), error**2
    # Plain loops compile in a fraction of the time of np.argsort.
    order, edges = np.empty(count, np.int64), np.empty(count + 2)
    for i in range(count):
        rank = 0
        for j in range(count):
            rank += x[j] < x[i] or (x[j] == x[i] and j < i)
        order[rank], edges[rank + 1] = i, x[i]
    edges[0], edges[-1] = -np.inf, np.inf

    beyond = _reach(-np.inf, np.inf, 1 / (count + 1)) * math.sqrt(spread)
    centre = np.empty(count + 1)
    width = np.empty(count + 1)
    mass = np.empty(count + 1)
    total = 0.0
    for k in range(count + 1):
        low, high = edges[k], edges[k + 1]
        if k in (0, count):
            tail, gain = high - beyond if k == 0 else low + beyond, spread / (spread + noise)
            centre[k], width[k] = tail + gain * (value - tail), math.sqrt(gain * noise)
            height = (count + 1) * _density(value - tail, spread + noise)
        elif high - low < 1e-8 * error:
            centre[k], width[k], mass[k] = low, 0.0, _density(value - low, noise)
            total += mass[k]
            continue
        else:
            centre[k], width[k], height = value, error, 1 / (high - low)
        mass[k] = height * _mass((low - centre[k]) / width[k], (high - centre[k]) / width[k])
        total += mass[k]
    if not total > 1e-250 / error:
        return

    k, below = 0, 0.0
    for rank in range(count):
        wanted = total * (rank + 1) / (count + 1)
        while k < count and below + mass[k] < wanted:
            below, k = below + mass[k], k + 1
        new = centre[k]
        if width[k]:
            low, high = (edges[k] - new) / width[k], (edges[k + 1] - new) / width[k]
            new += width[k] * _reach(low, high, (wanted - below) / mass[k])
        out[order[rank]] = new - x[order[rank]]
