"""The screen for gross values. It needs no fit, so that they cannot hide by inflating one."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.special import stdtrit

# A gross value is this many standard deviations from the bulk. Few values fix that poorly, so the
# limit is at least the quantile of Student's t that a right value passes with this chance.
_LIMIT, _CHANCE = 6, 1e-3
# Over this share of the values may be a second population, and must be so many times farther off.
_MANY, _FARTHER = 0.25, 3
# Amounts that vary by more than this share of their mean have a long upper tail. Those that vary
# by the lesser share have a peak or dip or two, as near a source, of up to so many deviations.
_SKEWED, _PEAKED, _PEAK = 0.5, 0.1, 8
_NEAR = 5  # a value within so many of its errors, or of a remote station's deviations, stays
_REMOTE = 1.5  # in rms radii of the bulk's stations

_NEIGHBOURS = 6
# From one station to the next, a real feature grows by no more than this factor.
_STEP = 8
# The chance that a field without a feature has a flank beside a group of gross values.
_FLANK_CHANCE = 0.01
# In standard deviations: the foot of a hill, a far value low enough to be a flank, and the top.
_FOOT, _LOW, _HIGHEST = 1.8, 7.5, 100
# A group of over this share of the stations, up to this height, is a region with other weather.
_REGION, _OTHER_WEATHER = 0.15, 30


def gross_values(
    position: np.ndarray,
    departure: np.ndarray,
    value: np.ndarray,
    error: np.ndarray,
    leniency: float = 1,
) -> np.ndarray:
    """Which observations of one replicate are far from the bulk, for no reason that the data show.

    `departure` is `value` less any background, and `error` is NaN where it is unknown. The limit
    is multiplied by `leniency`.
    """
    gross = _beyond_bulk(departure, leniency)
    if not gross.any():
        return gross
    bulk = ~gross
    excess = departure - np.median(departure[bulk])
    # A station far from the others may differ by more, as along a gradient.
    radius = np.sqrt(position[bulk].var(axis=0).sum())
    gap = cKDTree(position[bulk]).query(position)[0]
    spread = departure[bulk].std(ddof=1) * np.maximum(1, gap / (_REMOTE * radius or np.inf))
    variation = _variation(value[bulk])
    may_be_peak = variation > _PEAKED and gross.sum() <= 2
    gross &= np.abs(excess) > leniency * np.fmax(
        (_PEAK if may_be_peak else _NEAR) * spread, _NEAR * error
    )
    is_showery = np.count_nonzero(value[bulk] == 0) > _MANY * len(value)
    if is_showery or variation > _SKEWED:
        # The cube root makes rain and concentrations nearly normal (Wilson and Hilferty 1931).
        is_far = _beyond_bulk(np.cbrt(value), leniency * (1 + is_showery))
        is_code = _is_shared(position, value) & _beyond_bulk(value, leniency * _FARTHER)
        gross &= is_far | is_code | ((value < 0) & value[bulk].any())
    return gross & ~in_real_features(position, excess, gross)


def _beyond_bulk(value: np.ndarray, leniency: float) -> np.ndarray:
    """The most values that are all far from those nearer to the median (after Rosner 1983)."""
    distinct, counts = np.unique(value, return_counts=True)
    # A value that many observations share, as a code or a dry day's zero, says nothing of spread.
    counted = distinct.repeat(np.where(counts > _MANY * len(value), 1, counts))
    if len(counted) < 3:
        return np.zeros(len(value), bool)
    middle = np.median(counted)
    apart = (counted - middle).clip(-1e100, 1e100)
    apart = apart[np.argsort(np.abs(apart), kind="stable")]
    # Each value of the outer half, against all that come before it.
    size = np.arange(len(apart) // 2 + 1, len(apart))
    mean = apart.cumsum()[size - 1] / size
    variance = ((apart**2).cumsum()[size - 1] - size * mean**2).clip(0) / (size - 1)
    limit = np.maximum(_LIMIT, stdtrit(size - 1, 1 - _CHANCE / 2) * np.sqrt(1 + 1 / size))
    distance = np.abs(value - middle).clip(0, 1e100)
    share = 1 - np.searchsorted(np.sort(distance), np.abs(apart[size])) / len(value)
    limit *= leniency * np.where(share > _MANY, _FARTHER, 1)
    is_far = np.abs(apart[size] - mean) > limit * np.sqrt(variance)
    is_far &= (share <= 0.5) & (variance > (1e-9 * middle) ** 2)
    return distance >= np.abs(apart[size[is_far]]).min(initial=np.inf)


def _variation(value: np.ndarray) -> float:
    """The coefficient of variation of amounts, and 0 for what has both signs."""
    # Instruments report small amounts as slightly negative.
    is_amount = value.min() > -0.1 * value.mean()
    return float(value.std(ddof=1) / value.mean()) if is_amount else 0.0


def _is_shared(position: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Whether another place has the very same value, as real peaks seldom do."""
    distinct, counts = np.unique(
        np.unique(np.c_[value, position], axis=0)[:, 0], return_counts=True
    )
    return np.isin(value, distinct[counts > 1])


def in_real_features(position: np.ndarray, excess: np.ndarray, is_far: np.ndarray) -> np.ndarray:
    """Which far values are in a group of neighbours that has a flank or a hill's shape, or is big.

    `excess` is each observation's departure from the middle of those that are not far.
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
        chance = _FLANK_CHANCE / max(len(np.unique(near[members][beside])), 1)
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
