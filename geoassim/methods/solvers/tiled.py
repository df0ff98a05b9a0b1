"""Which observations serve which part of the sphere, when there are too many for one solve.

The faces of a cube are divided until each tile is small beside the distance of its nearest
observations. Tiles overlap and are blended, so there are no seams. They depend on the
observations alone, and so chunks change nothing.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites

NEAREST = 384
# Each of a row of ever thinner networks adds so many, which stand in for all that is farther off.
_FROM_EACH_THINNED = 40
# A tile's side over the distance of its farthest near observation; its margin over its half side.
_SIDE, _MARGIN = 0.8, 0.3
_SMALLEST = 1e-6  # radians


class Tiles:
    """A `Solver` whose systems are made tile by tile, as points ask for them."""

    weights = np.nan

    def __init__(
        self,
        equations: Callable[[Sites, np.ndarray], Any],
        used: Innovations,
        H: Sites,
        chosen: np.ndarray,
    ) -> None:
        self.equations, self.chosen, self.rows = equations, chosen, used.rows[chosen]
        self.H, position = H.take(np.argsort(H.row, kind="stable")), used.position[chosen]
        self.tree = cKDTree(position)
        self.thinned: list[tuple[np.ndarray, cKDTree]] = []
        rows = np.lexsort(position.T)
        probes = position[rows[:: len(rows) // 200 + 1]]
        radii = self.tree.query(probes, [min(NEAREST, len(rows))])[0].clip(2 * _SMALLEST)
        side = float(np.median(radii)) / 2
        # The first division is such that halving leaves the usual tile nearly as large as allowed.
        across = np.pi / 2 / (_SIDE * np.percentile(radii, 10))
        self.first_parts = int(np.ceil(across / 2 ** max(int(np.log2(across / 8)), 0)))
        while len(rows) > _FROM_EACH_THINNED and side < 2:
            rows = rows[
                np.sort(np.unique(np.floor(position[rows] / side), axis=0, return_index=True)[1])
            ]
            self.thinned.append((rows, cKDTree(position[rows])))
            side *= 2

    def pieces(self, position: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        for near, at, weight in self._covering(position):
            first, last = np.searchsorted(self.H.row, [self.rows[near], self.rows[near] + 1])
            ends = np.cumsum(last - first)
            H = self.H.take(np.arange(ends[-1]) + np.repeat(last - ends, last - first))
            system = self.equations(H, self.chosen[near])
            for _, some, _ in system.pieces(position[at]):
                yield system, at[some], weight[some]

    def total(self, position: np.ndarray) -> np.ndarray:
        """The sum of the weights of each point's pieces."""
        total = np.zeros(len(position))
        for _, at, weight in self._covering(position):
            total[at] += weight
        return total

    def _covering(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each tile: its observations, the points that it covers, and its weight at each."""
        for axis in range(3):
            for sign in (1, -1):
                frame = np.roll(np.eye(3), -axis, axis=0) * [[sign], [1], [1]]
                own = points @ frame.T
                at = np.flatnonzero(own[:, 0] > 0)
                angles = np.arctan2(own[at, 1:], own[at, :1])
                yield from self._divided(frame, np.zeros(2), np.pi / 4, at, angles)

    def _divided(
        self, frame: np.ndarray, centre: np.ndarray, half: float, at: np.ndarray, angles: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for axis in (0, 1):
            covered = np.flatnonzero(np.abs(angles[:, axis] - centre[axis]) < (1 + _MARGIN) * half)
            at, angles = at[covered], angles[covered]
        if not len(at):
            return
        middle = np.array([1, *np.tan(centre)]) @ frame
        middle /= np.linalg.norm(middle)
        distance, near = self.tree.query(middle, min(NEAREST, self.tree.n))
        if 2 * half > max(_SIDE * distance[-1], _SMALLEST):
            parts = max(self.first_parts, 2) if half == np.pi / 4 else 2
            for corner in product(np.arange(1 - parts, parts, 2) * half / parts, repeat=2):
                yield from self._divided(frame, centre + corner, half / parts, at, angles)
            return
        far = [
            rows[np.atleast_1d(tree.query(middle, min(_FROM_EACH_THINNED, tree.n))[1])]
            for rows, tree in self.thinned
        ]
        ramp = (((1 + _MARGIN) * half - np.abs(angles - centre)) / (2 * _MARGIN * half)).clip(max=1)
        yield np.unique(np.concatenate([near, *far])), at, (ramp**2 * (3 - 2 * ramp)).prod(axis=1)
