"""Linear and cubic interpolation along a grid's rows and columns, also across a pole."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import longitude_order, reaches_pole
from geoassim.grids.sphere import degrees_of_vectors

_GHOSTS = 3
Pair = tuple[np.ndarray, np.ndarray]


class _Axis(NamedTuple):
    """Ascending nodes, with ghosts beyond each end that stand for real ones."""

    nodes: np.ndarray
    real: np.ndarray  # for each node the row or the column whose values it has

    @classmethod
    def open(cls, nodes: np.ndarray) -> "_Axis":
        more, steps = np.arange(1, _GHOSTS + 1), np.diff(nodes)
        before, after = nodes[0] - more[::-1] * steps[0], nodes[-1] + more * steps[-1]
        real = np.pad(np.arange(len(nodes)), _GHOSTS, "edge")
        return cls(np.concatenate([before, nodes, after]), real)

    def weights(self, targets: np.ndarray, order: int) -> Pair:
        """The `order` nodes around each target (target, node), and their Lagrange weights."""
        below = np.searchsorted(self.nodes, targets, "right") - 1
        index = below[:, None] + np.arange(1 - order // 2, 1 + order // 2)
        nodes = self.nodes[index].T
        apart, weights = targets - nodes, np.ones(nodes.shape)
        for own, other in zip(*np.nonzero(~np.eye(order, dtype=bool)), strict=True):
            weights[own] *= apart[other] / (nodes[own] - nodes[other])
        return index, weights.T


class Stencils:
    """Places are (y, x): latitude and longitude, or on a projected grid the row and the column."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.is_closed, self.poles = grid, False, [False, False]
        self.y: np.ndarray
        self.x: np.ndarray
        if grid.axes is None:
            self.y, self.x = (np.arange(float(size)) for size in grid.shape)
            self.points = np.arange(grid.lat.size).reshape(grid.shape)
            self._tree = cKDTree(grid.position)
            slopes = np.gradient(grid.position[self.points], axis=(0, 1), edge_order=2)
            self._inverse = np.linalg.pinv(np.stack(slopes, -1).reshape(-1, 3, 2))
        else:
            self.y, rows = np.unique(grid.axes[0], return_index=True)
            self.x, columns, self.is_closed = longitude_order(grid.axes[1])
            self.points = grid.axes[2][np.ix_(rows, columns)]
            self.poles = [self.is_closed and reaches_pole(self.y, pole) for pole in (-90, 90)]
        self.across, self.along = _Axis.open(self.y), _Axis.open(self.x)
        if self.is_closed:
            turns, at = np.divmod(np.arange(-_GHOSTS, len(self.x) + _GHOSTS), len(self.x))
            self.along = _Axis(self.x[at] + 360 * turns, at)
        self.is_turned = np.zeros(len(self.across.nodes), bool)
        for pole, way in ((-90, 1), (90, -1)):
            if self.poles[pole > 0]:
                # Beyond a pole the rows are met again, half a turn on.
                inner = np.arange(len(self.y))[::way][int(pole in self.y) :][:_GHOSTS][::-1]
                ghosts = np.arange(len(self.is_turned))[::way][_GHOSTS - len(inner) : _GHOSTS]
                self.across.nodes[ghosts] = 2 * pole - self.y[inner]
                self.across.real[ghosts], self.is_turned[ghosts] = inner, True

    def places(self, vectors: np.ndarray) -> Pair:
        """Where unit vectors (..., 3) lie."""
        if self.grid.axes is not None:
            lat, lon = degrees_of_vectors(vectors)
            return lat, self._eastward(lon)
        node = self._tree.query(vectors)[1]
        steps = (self._inverse[node] @ (vectors - self.grid.position[node])[..., None])[..., 0]
        row, column = np.divmod(node, len(self.x))
        return row + steps[..., 0], column + steps[..., 1]

    def _eastward(self, lon: np.ndarray) -> np.ndarray:
        west = self.x[0] if self.is_closed else (self.x[0] + self.x[-1]) / 2 - 180
        return west + (lon - west) % 360

    def matrix(self, y: np.ndarray, x: np.ndarray, order: int = 2) -> csr_array:
        """To places (batch, point) from as many fields, with `order`² entries in each row.

        Beyond an edge, the edge's values hold.
        """
        batch, size = np.arange(len(y)).repeat(y.shape[1]), self.grid.lat.size
        y = y.ravel().clip(*np.where(self.poles, [-90, 90], self.y[[0, -1]]))
        x = x.ravel() if self.is_closed else x.ravel().clip(*self.x[[0, -1]])
        rows, of_rows = self.across.weights(y, order)
        columns, weights = (one[:, None].repeat(order, 1) for one in self.along.weights(x, order))
        at, node = np.nonzero(self.is_turned[rows])
        opposite = self._eastward(x[at] + 180)
        columns[at, node], weights[at, node] = self.along.weights(opposite, order)
        index = self.points[self.across.real[rows][..., None], self.along.real[columns]]
        index += size * batch[:, None, None]
        entries = (weights * of_rows[..., None]).ravel(), index.ravel()
        starts = order**2 * np.arange(len(y) + 1)
        return csr_array((*entries, starts), shape=(len(y), (batch[-1] + 1) * size))

    def outside(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """How far places lie beyond an open edge, from 0 to 1 at a grid step and farther."""
        found = np.zeros(y.shape)
        for values, nodes, are_closed in (y, self.y, self.poles), (x, self.x, [self.is_closed] * 2):
            for (end, inner), is_closed in zip((nodes[:2], nodes[:-3:-1]), are_closed, strict=True):
                if not is_closed:
                    found = np.maximum(found, (values - end) / (end - inner))
        return np.minimum(found, 1)
