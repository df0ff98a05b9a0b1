"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.taper import cutoffs, gaspari_cohn, has_vertical, vertical_weights
from geoassim.filters.method import INCREMENT, MEAN, SUMMARIES, VARIANCE, EnsembleMethod, Part
from geoassim.grids.layout import Layers
from geoassim.grids.neighbours import compact_order, near_tiles
from geoassim.grids.sphere import great_circle
from geoassim.observations.innovations import Innovations
from geoassim.units import EARTH_RADIUS_KM

# Neighbours are listed for so many tiles at a time, which bounds their memory.
_TILES_AT_ONCE = 512
_POINTS_AT_ONCE = 2**14


@dataclass(frozen=True)
class LETKF(EnsembleMethod):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).

    Each column is updated by the symmetric square root, from the observations around it. Every
    field and level is updated through the ensemble's covariances, observed or not.

    Parameters
    ----------
    taper
        A `GaspariCohn`, or a dict with one for each observed quantity. Its weight multiplies
        1 / error². With none, every observation reaches every point.
    inflation
        A factor on the background's covariance.
    """

    def _update(self, innovations: Innovations, layers: Layers) -> "_Update":
        return _Update(self, innovations, layers)


@dataclass(frozen=True, eq=False)
class _Slab:
    """Layers that give each observation the same vertical weight, and the rows that reach them."""

    layers: np.ndarray
    weight: np.ndarray
    rows: np.ndarray
    tree: cKDTree


class _Update:
    def __init__(self, method: LETKF, innovations: Innovations, layers: Layers) -> None:
        self.members = innovations.seen.shape[1]
        self.stretch = np.sqrt(method._covariance_factor) if len(innovations.rows) else 1.0
        scale = 1 / (innovations.error * np.sqrt(self.members - 1))
        anomalies = innovations.anomalies * (self.stretch * scale)[:, None]
        departure = innovations.departure * scale
        self.position = innovations.position
        self.cutoff = cutoffs(method.taper, innovations.quantity)
        self.everywhere = None
        if np.isinf(self.cutoff).all():
            self.everywhere = _Transform(anomalies, departure, self.stretch)
            return
        from geoassim.filters.letkf_kernel import padded

        self.table = padded(anomalies, departure)
        level = layers.level.copy()
        level["value"] = np.nan_to_num(level["value"], nan=np.inf)
        if not has_vertical(method.taper):
            level[:] = level[0]
        distinct, which = np.unique(level, return_inverse=True)
        weights = vertical_weights(method.taper, innovations.quantity, innovations.level, distinct)
        self.slabs = [
            _Slab(np.flatnonzero(which == number), weight, rows, cKDTree(self.position[rows]))
            for number, weight in enumerate(weights)
            for rows in [np.flatnonzero(weight)]
        ]

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        result = np.empty((len(block), SUMMARIES + self.members, len(points)), block.dtype)
        if self.everywhere is None:
            self._update_locally(block, part.grid.position[points], part.layers, result)
            return result
        for layer in range(len(block)):
            for start in range(0, len(points), _POINTS_AT_ONCE):
                run = slice(start, start + _POINTS_AT_ONCE)
                result[layer, :, run] = self.everywhere(block[layer, :, run])
        return result

    def _update_locally(
        self, block: np.ndarray, position: np.ndarray, own: slice, result: np.ndarray
    ) -> None:
        from geoassim.filters import letkf_kernel as kernel

        # One array type for the kernel, or it would be compiled anew for each.
        block = np.ascontiguousarray(block).view()
        block.flags.writeable = False
        # A point without a position is out of every observation's reach.
        position = np.nan_to_num(position, nan=3.0)
        order = compact_order(position, 4)
        tiles = np.pad(order, (0, -len(order) % kernel.TILE), "edge").reshape(-1, kernel.TILE)
        radians = self.cutoff / EARTH_RADIUS_KM
        limit = np.where(radians < np.pi, np.sin(np.minimum(radians, np.pi) / 2) ** 2, 1 + 1e-9)
        for slab in self.slabs:
            layers = slab.layers[(slab.layers >= own.start) & (slab.layers < own.stop)] - own.start
            if not len(layers):
                continue
            observed = kernel.Observed(self.table, self.position, radians, slab.weight)
            too_stiff = np.zeros(len(position), bool)
            for first in range(0, len(tiles), _TILES_AT_ONCE):
                some = tiles[first : first + _TILES_AT_ONCE]
                start, found = near_tiles(slab.tree, position[some], self.cutoff.max())
                work = kernel.Work.sized(self.table.shape[1], int(np.diff(start).max()))
                kernel.update_tiles(
                    block, layers, some, position, start, slab.rows[found], observed, limit,
                    float(self.stretch), kernel.rules(), work, result, too_stiff,
                )  # fmt: skip
            for point in np.flatnonzero(too_stiff):
                transform = self._exact_transform(slab, position[point])
                result[layers, :, point] = transform(block[layers, :, point].T).T

    def _exact_transform(self, slab: _Slab, position: np.ndarray) -> "_Transform":
        rows = slab.rows[near_tiles(slab.tree, position[None, None], self.cutoff.max())[1]]
        distance = great_circle(self.position[rows], position)
        root = np.sqrt(gaspari_cohn(distance / self.cutoff[rows]) * slab.weight[rows])
        table = self.table[rows] * root[:, None]
        return _Transform(table[:, : self.members], table[:, self.members], self.stretch)


class _Transform:
    """The update for one set of weights, by the SVD of Y, which never squares its condition."""

    def __init__(self, anomalies: np.ndarray, departure: np.ndarray, stretch: float) -> None:
        left, singular, self.directions = np.linalg.svd(anomalies, full_matrices=False)
        # What is left of a zero by rounding would turn a large departure into an increment.
        singular[singular < 1e-14 * singular.max(initial=0)] = 0
        self.stretch = stretch
        self.mean_weights = singular / (1 + singular**2) * (departure @ left)
        self.shrink = 1 / np.sqrt(1 + singular**2) - 1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The slots (slot, column) of the analysis of members (member, column)."""
        valid = np.isfinite(values).all(axis=0)
        known = np.where(valid, values, 0).astype(float, copy=False)
        offset = (known - known[0]).mean(axis=0)
        old = known - known[0] - offset
        along = self.stretch * (self.directions @ old)
        new = self.stretch * old + self.directions.T @ (self.shrink[:, None] * along)
        result = np.empty((SUMMARIES + len(values), values.shape[1]))
        result[INCREMENT] = self.mean_weights @ along
        result[MEAN] = known[0] + offset + result[INCREMENT]
        result[VARIANCE] = (new**2).sum(axis=0) / (len(values) - 1)
        result[SUMMARIES:] = values + (new - old + result[INCREMENT])
        result[:SUMMARIES, ~valid] = np.nan
        return result
