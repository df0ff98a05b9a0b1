"""The screen for gross values. It needs no fit, so that they cannot hide by widening one."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import stdtrit

from geoassim.covariance.fitting.features import in_real_features

# A gross value is this many standard deviations from the bulk. Few values fix that poorly, so the
# limit is at least the quantile of Student's t that a right value passes with this chance.
_LIMIT, _CHANCE = 6, 1e-3
# Over this share of the rows may be a second population, and must be so many times farther off.
_MANY, _FARTHER = 0.25, 3
# Amounts that vary by more than this share of their mean have a long upper tail. Those that vary
# by the lesser share have a peak or dip or two, as near a source, of up to so many deviations.
_SKEWED, _PEAKED, _PEAK = 0.5, 0.1, 8
_NEAR = 5  # a value within so many of its errors, or of a remote station's deviations, stays
_REMOTE = 1.5  # in rms radii of the bulk's stations


def gross_values(
    position: np.ndarray,
    departure: np.ndarray,
    value: np.ndarray,
    error: np.ndarray,
    leniency: float = 1,
) -> np.ndarray:
    """Which rows of one replicate are far from the bulk, for no reason that the data show.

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
    # A value that many rows share, as a code or a dry day's zero, says nothing of the spread.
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
