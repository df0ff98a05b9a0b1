"""Try cutoffs on the ensemble itself, with each member in turn as the truth.

Correlations alone do not show that near observations screen far ones, which shortens the best
cutoff. A local analysis is a ridge regression of a point's members on what they predict for the
observations, so its error on a member that is left out has a closed form.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.localization import gaspari_cohn
from geoassim.grids.sphere import great_circle

_MOST_MEMBERS, _MOST_CANDIDATES = 100, 12
# Beyond the nearest rows, one stands for all up to the next of these ranks.
_RANKS = np.append(np.arange(80), np.geomspace(80, 5000, 80).round().astype(int))
# A shorter cutoff has the truer variance, so it is preferred if it costs no more than this share
# of the error that is left, and of the error that is removed.
_TOLERANCE = 0.01


class Observed(NamedTuple):
    """The observations, and the rows that are used."""

    position: np.ndarray
    seen: np.ndarray  # (row, member)
    error: np.ndarray
    used: np.ndarray


def best_in_trial(
    values: np.ndarray,
    places: np.ndarray,
    observed: Observed,
    cutoffs: np.ndarray,
    tapers_errors: bool,
) -> float:
    """Of ascending cutoffs, the best for members (point, member) at some places."""
    cutoffs = cutoffs[cutoffs > cutoffs[-1] / 8]
    cutoffs = cutoffs[:: -(len(cutoffs) // _MOST_CANDIDATES + 1)][::-1]
    tree, errors = cKDTree(observed.position[observed.used]), np.zeros(len(cutoffs))
    for members, place in zip(_anomalies(values), places, strict=True):
        nearest = np.atleast_1d(tree.query(place, min(_RANKS[-1], tree.n))[1])
        ranks = _RANKS[len(nearest) > _RANKS]
        rows, repeats = observed.used[nearest[ranks]], np.diff(ranks, append=len(nearest))
        seen = _anomalies(observed.seen[rows]) * (repeats**0.5 / observed.error[rows])[:, None]
        weights = gaspari_cohn(great_circle(observed.position[rows], place) / cutoffs[:, None])
        if not tapers_errors:
            weights /= 1 + (seen**2).sum(axis=1) * (1 - weights)
        errors += [_left_out(members, seen[w > 0], w[w > 0]) for w in weights]
    count = min(values.shape[1], _MOST_MEMBERS)
    removed = values.any(axis=1).sum() * (count / (count - 1)) ** 2 - errors.min()
    allowed = errors.min() + _TOLERANCE * np.clip(removed, 0, errors.min())
    return float(cutoffs[np.argmax(errors <= allowed)])


def _anomalies(values: np.ndarray) -> np.ndarray:
    """Scaled so that their squares sum to the variance."""
    values = np.nan_to_num(values[:, :_MOST_MEMBERS].astype(float))
    return (values - values.mean(axis=1, keepdims=True)) / np.sqrt(values.shape[1] - 1)


def _left_out(members: np.ndarray, seen: np.ndarray, weight: np.ndarray) -> float:
    """The squared error over the variance, for `seen` (row, member) in units of the errors."""
    if not members.any():
        return 0.0
    count, products = len(members), seen @ seen.T
    ridge = 1 / weight + 1e-10 * products.diagonal()
    solved = np.linalg.solve(products + np.diag(ridge), seen)
    gain, leverage = solved @ members, (solved * seen).sum(axis=0) + 1 / count
    missed = (members - gain @ seen) / np.maximum(1 - leverage, 1e-6)
    return float((missed @ missed + gain @ gain) / (members @ members))
