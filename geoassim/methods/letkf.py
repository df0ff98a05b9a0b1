"""The local ensemble transform Kalman filter."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.inflation import anomalies_of
from geoassim.covariance.localization import (
    Taper,
    cutoffs,
    gaspari_cohn,
    has_vertical,
    vertical_weights,
)
from geoassim.errors import InputError, whole_number
from geoassim.grids.layout import Layers
from geoassim.grids.neighbours import near_tiles, tiles_of
from geoassim.grids.sphere import great_circle
from geoassim.methods.base import EnsembleMethod
from geoassim.methods.slots import INCREMENT, MEAN, SUMMARIES, VARIANCE, Part, Update
from geoassim.operators.innovations import Innovations
from geoassim.squareroot import Transform
from geoassim.units import EARTH_RADIUS_KM

# Neighbours are listed for so many tiles at a time, which bounds their memory.
_TILES_AT_ONCE = 128
_POINTS_AT_ONCE = 2**14


@dataclass(frozen=True)
class LETKF(EnsembleMethod):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).

    For a column with the anomalies X (value, N), let Y (row, N) be those that the rows see, d their
    innovations, and W the taper's weights over error². With A = (N - 1) I + Yᵀ W Y, the mean gains
    X A⁻¹ Yᵀ W d, and X becomes √(N - 1) X A^(-1/2). So every field and level is updated, observed
    or not.

    Parameters
    ----------
    taper
        A `GaspariCohn`, a dict with one for each observed quantity, or "auto" to take the cutoff
        from the ensemble. With none, every observation reaches every point.
    inflation
        A factor on the background's covariance, `RTPS`, `RTPP` or `AdaptiveInflation`.
    bounds
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        No member passes them.
    max_observations
        A column uses only so many, those with the largest taper weights, and any that tie.

    Examples
    --------
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> prior = 60 + ga.Exponential(std=20, length="300 mi").sample(grid, members=50, seed=0)
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=6)
    >>> ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn("1000 km"))).ensemble.shape
    (50, 10, 13)
    """

    _: KW_ONLY
    max_observations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_observations is not None:
            whole_number(self.max_observations, "max_observations", 1)
            if self.taper is None:
                raise InputError("max_observations chooses by the taper's weight, so give a taper.")

    def _update(self, innovations: Innovations, layers: Layers, key: Sequence[int]) -> Update:
        return _Update(self, innovations, layers)


@dataclass(frozen=True, eq=False)
class _Slab:
    """Layers that give each observation the same vertical weight, and the rows that reach them."""

    layers: np.ndarray
    weight: np.ndarray
    rows: np.ndarray
    tree: cKDTree


def _slabs(taper: Taper, innovations: Innovations, layers: Layers) -> list[_Slab]:
    level = layers.level.copy()
    level["value"] = np.nan_to_num(level["value"], nan=np.inf)
    if not has_vertical(taper):
        level[:] = level[0]
    distinct, which = np.unique(level, return_inverse=True)
    weights = vertical_weights(taper, innovations.quantity, innovations.level, distinct)
    return [
        _Slab(np.flatnonzero(which == number), weight, rows, cKDTree(innovations.position[rows]))
        for number, weight in enumerate(weights)
        for rows in [np.flatnonzero(weight)]
    ]


class _Update:
    def __init__(self, method: LETKF, innovations: Innovations, layers: Layers) -> None:
        self.innovations, self.members = innovations, innovations.seen.shape[1]
        self.most = method.max_observations or len(innovations.rows)
        taper = method.taper
        self.cutoff = innovations.once("cutoff", lambda: cutoffs(taper, innovations.quantity))
        self.slabs, self.everywhere = [], None
        if np.isinf(self.cutoff).all():
            self.everywhere = Transform(*innovations.scaled(slice(None)))
            return
        self.slabs = innovations.once("slabs", lambda: _slabs(taper, innovations, layers))

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        result = np.empty((len(block), SUMMARIES + self.members, len(points)), block.dtype)
        if self.slabs and part.grid.dims:
            self._update_locally(block, points, part, result)
            return result
        # Global parameters are within every observation's reach.
        transform = self.everywhere or Transform(*self.innovations.scaled(slice(None)))
        for layer in range(len(block)):
            for start in range(0, len(points), _POINTS_AT_ONCE):
                run = slice(start, start + _POINTS_AT_ONCE)
                result[layer, :, run] = _slots(transform, block[layer, :, run])
        return result

    def _update_locally(
        self, block: np.ndarray, points: np.ndarray, part: Part, result: np.ndarray
    ) -> None:
        from geoassim.methods.kernels import letkf as kernel

        # One array type for the kernel, or it would be compiled anew for each.
        block = np.ascontiguousarray(block).view()
        block.flags.writeable = False
        # A point without a position is out of every observation's reach.
        position = np.nan_to_num(part.grid.position[points], nan=3.0)
        key, own = (part.number, points[0], len(points)), part.layers
        tiles = self.innovations.once(key, lambda: tiles_of(position, kernel.TILE))
        for slab in self.slabs:
            layers = slab.layers[(slab.layers >= own.start) & (slab.layers < own.stop)] - own.start
            if not len(layers):
                continue
            too_stiff = np.zeros(len(position), bool)
            search = partial(self._neighbours, slab, tiles, position)
            for some, start, found, near in self.innovations.replayed((key, slab), search):
                # Only the rows near these tiles are made ready, so they stay in the cache.
                table = kernel.padded(*self.innovations.scaled(near))
                radians = self.cutoff[near] / EARTH_RADIUS_KM
                limit = np.where(
                    radians < np.pi, np.sin(np.minimum(radians, np.pi) / 2) ** 2, 1 + 1e-9
                )
                observed = kernel.Observed(
                    table, self.innovations.position[near], radians, slab.weight[near]
                )
                work = kernel.Work.sized(table.shape[1], int(np.diff(start).max()))
                kernel.update_tiles(
                    block, layers, some, position, start, found, observed, limit, self.most,
                    kernel.rules(), work, result, too_stiff,
                )  # fmt: skip
            for point in np.flatnonzero(too_stiff):
                transform = self._exact_transform(slab, position[point])
                result[layers, :, point] = _slots(transform, block[layers, :, point].T).T

    def _neighbours(
        self, slab: _Slab, tiles: np.ndarray, position: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Tiles, the lists of `near_tiles` as indices into the rows near any, and those rows."""
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            some = tiles[first : first + _TILES_AT_ONCE]
            start, found = near_tiles(slab.tree, position[some], self.cutoff.max())
            near, found = np.unique(found, return_inverse=True)
            yield some, start, found, slab.rows[near]

    def _exact_transform(self, slab: _Slab, position: np.ndarray) -> Transform:
        rows = slab.rows[near_tiles(slab.tree, position[None, None], self.cutoff.max())[1]]
        distance = great_circle(self.innovations.position[rows], position)
        weight = gaspari_cohn(distance / self.cutoff[rows]) * slab.weight[rows]
        if len(weight) > self.most:
            weight[weight < np.sort(weight)[-self.most]] = 0
        anomalies, departure = self.innovations.scaled(rows)
        return Transform(anomalies * np.sqrt(weight)[:, None], departure * np.sqrt(weight))


def _slots(transform: Transform, values: np.ndarray) -> np.ndarray:
    """The slots (slot, column) of the analysis of members (member, column)."""
    old = anomalies_of(values[None])[0]
    increment, new = transform(old.T)
    valid = np.isfinite(values).all(axis=0)
    result = np.empty((SUMMARIES + len(values), values.shape[1]))
    result[INCREMENT] = increment
    result[MEAN] = values[0] - old[0] + increment
    result[VARIANCE] = (new**2).sum(axis=1) / (len(values) - 1)
    result[SUMMARIES:] = values + (new.T - old + increment)
    result[:SUMMARIES, ~valid] = np.nan
    return result
