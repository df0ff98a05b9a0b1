"""A variance that varies in space, from how well the nearest stations are predicted."""

import numpy as np
from scipy.spatial import cKDTree

_NEIGHBOURS = 24
# The factor is drawn towards 1 as by so many values, and a station's record counts as so many,
# since much of its miss is the same at every time.
_PRIOR, _MOST_OF_ONE = 4, 4
_LARGEST_MISS = 4  # standard errors


class LocalVariance:
    """A factor on all standard errors, from misses in units of their expected size."""

    def __init__(self, position: np.ndarray, miss: np.ndarray) -> None:
        places, which = np.unique(position, axis=0, return_inverse=True)
        self.which, count = which.ravel(), np.bincount(which.ravel())
        squares = np.minimum(np.abs(miss), _LARGEST_MISS) ** 2
        self.squares = np.bincount(self.which, squares / squares.mean()) / count
        self.count, self.tree = np.minimum(count, _MOST_OF_ONE), cKDTree(places)
        self.neighbours = min(_NEIGHBOURS, len(places) - 1)
        self.reach = 2 * np.median(self.tree.query(places, [self.neighbours + 1])[0])

    def _of(self, distance: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Far from all stations it fades to 1."""
        weight = (1 - (distance / distance[:, -1:]) ** 2) ** 2 * self.count[near]
        weight *= np.exp(-((distance / self.reach) ** 2))
        return np.sqrt(((weight * self.squares[near]).sum(1) + _PRIOR) / (weight.sum(1) + _PRIOR))

    def __call__(self, position: np.ndarray) -> np.ndarray:
        pieces = np.array_split(np.nan_to_num(position), len(position) // 50_000 + 1)
        return np.concatenate([self._of(*self.tree.query(p, self.neighbours + 1)) for p in pieces])

    def from_the_others(self) -> np.ndarray:
        """The factor at each miss, without its own station's."""
        distance, near = self.tree.query(self.tree.data, self.neighbours + 1)
        return self._of(distance[:, 1:], near[:, 1:])[self.which]
