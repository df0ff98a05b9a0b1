"""The serial ensemble filters, which take one observation at a time.

First the observations update what the later ones see. After that each column needs only the
observations within its reach, so the state can go by chunks (Anderson and Collins 2007).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.localization import GaspariCohn, Taper, cutoffs
from geoassim.errors import whole_number
from geoassim.grids.layout import Layers
from geoassim.grids.levels import scaled_levels
from geoassim.grids.neighbours import near_tiles, tiles_of
from geoassim.methods.base import EnsembleMethod
from geoassim.methods.slots import SUMMARIES, Part
from geoassim.operators.innovations import Innovations
from geoassim.units import EARTH_RADIUS_KM

_TILE, _TILES_AT_ONCE = 16, 2048


@dataclass(frozen=True)
class EnSRF(EnsembleMethod):
    """The serial ensemble square-root filter (Whitaker and Hamill 2002).

    The rows are taken in the table's order. With h what the members predict for a row, s its
    variance and r = error², the gain is K = taper × cov(x, h) / (s + r). The mean gains
    K (value - mean h), and each anomaly loses K h' / (1 + √(r / (s + r))).

    Parameters
    ----------
    taper, inflation, bounds
        As in `LETKF`, but the taper multiplies the gain.
    """

    def _update(self, innovations: Innovations, layers: Layers, key: Sequence[int]) -> "_Update":
        return _Update(self.taper, innovations, layers, np.zeros((0, 0)))


@dataclass(frozen=True)
class EnKF(EnsembleMethod):
    """The serial ensemble Kalman filter with perturbed observations.

    Each member gains K (value + e - h), with K and h as in `EnSRF`, and e its own draw of the
    error. The draws have zero mean. The parameters are those of `EnSRF`, and a `seed` for them.
    """

    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed is not None:
            whole_number(self.seed, "seed", 0)

    def _update(self, innovations: Innovations, layers: Layers, key: Sequence[int]) -> "_Update":
        random = np.random.default_rng(key if self.seed is None else [self.seed, *key[1:]])
        shape = innovations.rows.max(initial=-1) + 1, innovations.seen.shape[1]
        draws = random.normal(size=shape)[innovations.rows]
        return _Update(self.taper, innovations, layers, draws - draws.mean(axis=1, keepdims=True))


@dataclass(frozen=True)
class RHF(EnsembleMethod):
    """The rank histogram filter (Anderson 2010), for skewed or two-peaked ensembles.

    Like `EnSRF`, but what the members predict for an observation is not taken to be Gaussian. The
    prior has the mass 1 / (N + 1) between neighbouring members, and in each normal tail. The
    members keep their order, and move to the posterior's quantiles. The state follows by linear
    regression. It needs some 30 members or more, and takes the parameters of `EnSRF`.
    """

    def _update(self, innovations: Innovations, layers: Layers, key: Sequence[int]) -> "_Update":
        return _Update(self.taper, innovations, layers, np.zeros((0, 0)), by_rank=True)


class _Update:
    def __init__(
        self,
        taper: Taper,
        innovations: Innovations,
        layers: Layers,
        draws: np.ndarray,
        by_rank: bool = False,
    ) -> None:
        from geoassim.methods.kernels import serial as kernel

        self.innovations, self.cutoff = innovations, cutoffs(taper, innovations.quantity)
        self.tree = innovations.once("tree", lambda: cKDTree(innovations.position))
        kind, (own, self.heights) = innovations.once(
            "heights", lambda: _heights(taper, innovations, layers)
        )
        slope, change = np.zeros((2, *innovations.seen.shape))
        radians = self.cutoff / EARTH_RADIUS_KM
        height = own[np.arange(len(kind)), kind]
        self.observed = kernel.Observed(innovations.position, radians, kind, height, slope, change)
        seen = np.array(innovations.seen, dtype=float, order="C")
        for rows, start, found in self._neighbours(innovations.position, "observations", True):
            kernel.observe(
                seen,
                innovations.value,
                innovations.error,
                draws,
                by_rank,
                own,
                rows,
                start,
                found,
                self.observed,
            )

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

        return self.innovations.replayed(name, search)

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        from geoassim.methods.kernels import serial as kernel

        result = np.empty((len(block), SUMMARIES + block.shape[1], len(points)), block.dtype)
        result[:, SUMMARIES:] = block
        position, heights = part.grid.position[points], self.heights[part.layers].copy()
        for tiles, start, found in self._neighbours(
            position, (part.number, points[0], len(points)), False
        ):
            kernel.update(
                result, position, heights, tiles, start, found, self.observed, not part.grid.dims
            )
        return result


def _heights(
    taper: Taper, innovations: Innovations, layers: Layers
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's vertical cutoff, and rows' and layers' levels (level, cutoff) over each."""
    tapers = dict(taper) if isinstance(taper, Mapping) else {}
    names, which = np.unique(innovations.quantity, return_inverse=True)
    own = [tapers.get(name, taper) for name in names.tolist()]
    heights = [
        np.full((len(levels), len(own)), np.nan) for levels in (innovations.level, layers.level)
    ]
    for number, one in enumerate(own):
        if isinstance(one, GaspariCohn) and one.vertical is not None:
            kind = innovations.level["kind"][which == number][0]
            for height, levels in zip(heights, (innovations.level, layers.level), strict=True):
                height[:, number] = np.where(
                    levels["kind"] == kind, scaled_levels(levels, one.vertical), np.nan
                )
    return which, heights
