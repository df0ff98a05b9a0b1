"""Plumes and fronts: far values that are real, as the stations around lead up to them."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.special import stdtrit

_NEIGHBOURS = 6
# From one station to the next, a real feature grows by no more than this factor.
_STEP = 8
# The chance that a field without a feature has a flank beside a group of gross values.
_CHANCE = 0.01
# In standard deviations: the foot of a hill, a far value low enough to be a flank, and the top.
_FOOT, _LOW, _HIGHEST = 1.8, 7.5, 100
# A group of over this share of the stations, up to this height, is a region with other weather.
_REGION, _OTHER_WEATHER = 0.15, 30


def in_real_features(position: np.ndarray, excess: np.ndarray, is_far: np.ndarray) -> np.ndarray:
    """Which far rows are in a group of neighbours that has a flank, a hill's shape or many rows.

    `excess` is each row's departure from the middle of those that are not far.
    """
    is_real, rows = np.zeros(len(excess), bool), np.flatnonzero(is_far)
    if not len(rows):
        return is_real
    near = cKDTree(position).query(position[rows], min(_NEIGHBOURS + 1, len(position) // 2 + 1))[1]
    own, theirs = np.abs(excess[rows, None]), np.sign(excess[rows, None]) * excess[near]
    is_step = (own < _STEP * theirs) & (theirs < _STEP * own)
    at, other = np.nonzero(is_step & is_far[near])
    links = np.ones(len(at)), (at, np.searchsorted(rows, near[at, other]))
    labels = connected_components(csr_array(links, shape=(len(rows),) * 2), directed=False)[1]
    bulk = excess[~is_far]
    for label in range(labels.max() + 1):
        members = labels == label
        group, beside = rows[members], ~is_far[near[members]]
        # The highest neighbour may be a flank, which must not widen its own yardstick.
        flanks = theirs[members][beside & is_step[members]]
        signed = np.sort(np.sign(excess[group[0]]) * bulk)
        others = signed[signed < flanks.max()] if len(flanks) else signed
        if len(others) < 3 or not (spread := _spread(others)):
            continue
        chance = _CHANCE / max(len(np.unique(near[members][beside])), 1)
        has_flank = flanks.max(initial=0) > stdtrit(len(others) - 1, 1 - chance) * spread
        height = np.abs(excess[group]) / spread
        is_sloped = height.max() > 2 * height.min() and height.max() < _HIGHEST
        has_foot = flanks.max(initial=0) > _FOOT * spread and theirs[members][beside].mean() > 0
        is_hill = has_foot and _is_hill(position[group], height)
        is_region = len(group) > np.ceil(_REGION * len(excess)) and height.max() < _OTHER_WEATHER
        is_region &= len(np.unique(height)) > 1
        is_real[group] = has_flank or is_region or (is_sloped and (height.min() < _LOW or is_hill))
    return is_real


def _spread(excess: np.ndarray) -> float:
    """The rms about zero, without further flanks."""
    size = np.abs(excess)
    return float(np.sqrt(np.mean(size[size <= 5 * np.median(size)] ** 2)))


def _is_hill(position: np.ndarray, height: np.ndarray) -> bool:
    """Whether three or more heights fall steadily with the distance from their centre."""
    distance = np.linalg.norm(position - np.average(position, axis=0, weights=height**2), axis=1)
    return len(height) > 2 and distance.std() > 0 and np.corrcoef(distance, height)[0, 1] < -0.85
