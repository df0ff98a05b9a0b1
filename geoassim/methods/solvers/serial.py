"""The solver of the serial ensemble filters, which take one observation at a time.

First the observations update H(x) of the later ones. After that each column needs only the
observations within the cutoff, so the state can go by chunks (Anderson and Collins 2007).
"""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.localization import Heights, Taper, cutoffs
from geoassim.estimates.base import SUMMARIES, Part
from geoassim.grids.layout import Layers
from geoassim.grids.neighbours import near_any, near_tiles, tiles_of
from geoassim.grids.sphere import EARTH_RADIUS_KM
from geoassim.operators.innovations import Innovations

_TILE, _TILES_AT_ONCE = 16, 2048


class Serial:
    """An `Update`: with `draws` (obs, member) that of `EnKF`, and `by_rank` that of `RHF`."""

    def __init__(
        self,
        used: Innovations,
        taper: Taper,
        layers: Layers,
        draws: np.ndarray | None = None,
        by_rank: bool = False,
    ) -> None:
        from geoassim.methods.kernels import serial as kernel

        self.used, self.cutoff = used, cutoffs(taper, used.quantity)
        self.tree = used.once("tree", lambda: cKDTree(used.position))
        heights = used.once("heights", lambda: Heights.of(taper, used.quantity, used.level, layers))
        self.heights, self.varies = heights, bool(layers.columns)
        slope, change = np.zeros((2, *used.Hx.shape))
        radians = self.cutoff / EARTH_RADIUS_KM
        places = used.position, radians, heights.which, heights.own
        self.observed = kernel.Observed(*places, slope, change)
        draws = np.zeros((0, 0)) if draws is None else draws
        Hx = np.array(used.Hx, dtype=float, order="C")
        for rows, start, found in self._neighbours(used.position, "observations", True):
            given = Hx, used.value, used.error, draws, by_rank, heights.observed
            kernel.observe(*given, rows, start, found, self.observed)

    def __sizeof__(self) -> int:
        return 3 * self.observed.slope.nbytes

    def rows_near(self, part: Part) -> np.ndarray:
        return near_any(self.used.position, self.cutoff, part.grid.position, part.grid.dims)

    def restricted(self, rows: np.ndarray, points: np.ndarray, part: Part) -> Self:
        other = copy.copy(self)
        other.used, other.cutoff = self.used.take(rows), self.cutoff[rows]
        other.tree = cKDTree(other.used.position)
        other.heights = self.heights.restricted(rows, points, part.layers)
        other.observed = type(self.observed)(*(array[rows] for array in self.observed))
        return other

    def _neighbours(
        self, position: np.ndarray, name: object, in_order: bool
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Tiles (tile, point), and the observations near each, as `near_tiles` has them."""
        if np.isinf(self.cutoff).all() or np.isnan(position).all():
            everything = np.arange(len(self.cutoff))
            return iter(
                [(np.arange(len(position))[None], np.array([0, len(everything)]), everything)]
            )

        def search() -> Iterator[tuple[np.ndarray, ...]]:
            known = np.nan_to_num(position, nan=3.0)
            tiles = np.arange(len(known))[:, None] if in_order else tiles_of(known, _TILE)
            for first in range(0, len(tiles), _TILES_AT_ONCE):
                some = tiles[first : first + _TILES_AT_ONCE]
                yield some, *near_tiles(self.tree, known[some], self.cutoff.max())

        return self.used.replayed(name, search)

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        from geoassim.methods.kernels import serial as kernel

        result = np.empty((len(block), SUMMARIES + block.shape[1], len(points)), block.dtype)
        result[:, SUMMARIES:] = block
        position, at = part.grid.position, points if self.varies else points[:1]
        heights = np.array([self.heights.at(part.layers.start + n, at) for n in range(len(block))])
        for tiles, start, found in self._neighbours(
            position, (part.number, points[0], len(points)), False
        ):
            kernel.update(
                result, position, heights, tiles, start, found, self.observed, not part.grid.dims
            )
        return result
