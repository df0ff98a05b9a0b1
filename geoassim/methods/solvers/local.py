"""Local analysis: find each domain's observations and weights, and apply a method to them."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.inflation import anomalies_of
from geoassim.covariance.localization import (
    Heights,
    Taper,
    cutoffs,
    gaspari_cohn,
)
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, VARIANCE, Pair, Part
from geoassim.grids.layout import Layers
from geoassim.grids.neighbours import near_any, near_tiles, tiles_of
from geoassim.grids.sphere import EARTH_RADIUS_KM, great_circle
from geoassim.methods.kernels.loading import as_input, ran
from geoassim.methods.solvers.slabs import Slab, flat_slabs, sloping_slabs
from geoassim.operators.innovations import Innovations
from geoassim.progress import Step, step

Analyse = Callable[[np.ndarray], Pair]  # from anomalies X, the increment and the new anomalies

_TILE = 64  # points, and a multiple of the kernel's lanes
# Neighbours are listed for so many tiles at a time, which bounds their memory.
_TILES_AT_ONCE = 128
_POINTS_AT_ONCE, _VALUES_AT_ONCE = 2**14, 2**23
_SHORTEST_SINGLE = 20  # km: under this cutoff, positions in float32 would blur the weights


class _Columns(NamedTuple):
    """What is to be analysed: some layers of a block, which have the `heights` (cutoff, point)."""

    block: np.ndarray
    layers: np.ndarray
    position: np.ndarray
    heights: np.ndarray
    result: np.ndarray
    in_reach: np.ndarray  # gets the count of the observations that have weight


class LocalDomains:
    """An `Update` from `transform(Y, d)`. If that is the LETKF's, it may be `compiled`."""

    def __init__(
        self,
        used: Innovations,
        taper: Taper,
        layers: Layers,
        most: int | None,
        transform: Callable[[np.ndarray, np.ndarray], Analyse],
        compiled: bool = False,
    ) -> None:
        self.used, self.taper, self.most = used, taper, most or len(used.rows)
        self.transform, self.compiled = transform, compiled
        self.cutoff = used.once("cutoff", lambda: cutoffs(taper, used.quantity))
        self.is_global, self.heights = bool(np.isinf(self.cutoff).all()), None
        self.longest, self.shortest = self.cutoff.max(initial=0), self.cutoff.min(initial=np.inf)
        if layers.columns and not self.is_global:
            self.heights = Heights.of(taper, used.quantity, used.level, layers)
        self.layers = replace(layers, x_axis=(), columns={})
        self.everywhere = transform(*used.scaled(slice(None))) if self.is_global else None

    @cached_property
    def slabs(self) -> list[Slab]:
        if self.heights is not None:
            return self.used.once("slabs", partial(sloping_slabs, self.heights, self.used))
        return self.used.once("slabs", partial(flat_slabs, self.taper, self.used, self.layers))

    @cached_property
    def tree(self) -> cKDTree:
        return self.used.once("tree", lambda: cKDTree(self.used.position))

    def __sizeof__(self) -> int:
        return self.used.Hx.nbytes

    def rows_near(self, part: Part, beyond: float = 0) -> np.ndarray:
        if self.is_global:  # The one transform is all that a block needs.
            return np.zeros(0, int)
        return near_any(
            self.used.position, self.cutoff + beyond, part.grid.position, part.grid.dims
        )

    def restricted(self, rows: np.ndarray, points: np.ndarray, part: Part) -> Self:
        other = copy.copy(self)
        other.__dict__ = {k: v for k, v in vars(self).items() if k not in ("slabs", "tree")}
        other.used, other.cutoff = self.used.take(rows), self.cutoff[rows]
        if self.heights is not None:
            other.heights = self.heights.restricted(rows, points, part.layers)
        return other

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        result = np.empty((len(block), SUMMARIES + block.shape[1], len(points)), block.dtype)
        if part.grid.dims and not self.is_global:
            self.fill(block, points, part, result)
            return result
        # Global parameters are near to every observation.
        analyse = self.everywhere or self.transform(*self.used.scaled(slice(None)))
        for layer in range(len(block)):
            for start in range(0, len(points), _POINTS_AT_ONCE):
                run = slice(start, start + _POINTS_AT_ONCE)
                result[layer, :, run] = _outputs(analyse, block[layer, :, run])
        return result

    def fill(
        self,
        block: np.ndarray,
        points: np.ndarray,
        part: Part,
        result: np.ndarray,
        is_wanted: np.ndarray | None = None,
    ) -> None:
        """Put the analysis into the result: all of it, or at least some values (layer, point)."""
        # A point without a position is far from every observation.
        position, own = np.nan_to_num(part.grid.position, nan=3.0), part.layers
        block, in_reach = as_input(block), np.zeros(len(points), int)
        mine = [s.layers[(s.layers >= own.start) & (s.layers < own.stop)] for s in self.slabs]
        slabs = [
            (s, layers - own.start)
            for s, layers in zip(self.slabs, mine, strict=True)
            if len(layers)
        ]
        key = None if part.is_exact else (part.number, points[0], len(points))
        whole = (
            None
            if is_wanted is not None
            else self.used.once(key, lambda: tiles_of(position, _TILE))
        )
        with step("Solving local domains", len(slabs)) as solving:
            for slab, layers in slabs:
                if is_wanted is not None:
                    if not len(at := np.flatnonzero(is_wanted[layers].any(axis=0))):
                        continue
                    tiles, key = at[tiles_of(position[at], _TILE)], None
                else:
                    tiles = whole
                heights = np.zeros((0, 0))
                if self.heights is not None:
                    heights = self.heights.at(own.start + layers[0], points)
                columns = _Columns(block, layers, position, heights, result, in_reach)
                self._analyse(slab, columns, tiles, key, solving)

    def anywhere(
        self,
        block: np.ndarray,
        position: np.ndarray,
        heights: np.ndarray,
        which: np.ndarray,
        height: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The analysis at any places, and their counts of observations. One point may serve all.

        The places should be in `compact_order`. They have `heights` (cutoff, point), and the
        observations `which` and `height`.
        """
        count, layers = len(self.cutoff), np.arange(len(block))
        slab = Slab(layers, np.broadcast_to(1.0, count), np.arange(count), self.tree, which, height)
        block = as_input(np.broadcast_to(block, (*block.shape[:2], len(position))))
        result = np.empty((len(block), SUMMARIES + block.shape[1], len(position)), block.dtype)
        heights = np.ascontiguousarray(heights if np.isfinite(heights).any() else np.zeros((0, 0)))
        columns = _Columns(block, layers, position, heights, result, np.zeros(len(position), int))
        tiles = np.pad(np.arange(len(position)), (0, -len(position) % _TILE), "edge")
        self._analyse(slab, columns, tiles.reshape(-1, _TILE), None, Step(""))
        return result, columns.in_reach

    def _analyse(
        self, slab: Slab, columns: _Columns, tiles: np.ndarray, key: object, solving: Step
    ) -> None:
        """float32 leaves some columns to float64, and that leaves some to numpy."""
        is_single = columns.block.dtype == np.float32
        search = partial(self._neighbours, slab, tiles, columns.position)
        for some, start, found, near in self.used.replayed(key and (key, slab), search):
            # Only the observations near these tiles are made ready, so they stay in the cache.
            places = self.used.position[near], self.cutoff[near] / EARTH_RADIUS_KM
            vertical = slab.weight[near], slab.which[near], slab.height[near]
            observed = *self.used.scaled(near), *places, *vertical
            is_left = np.ones(len(columns.position), bool)
            if self.compiled and not (is_single and self.shortest < _SHORTEST_SINGLE):
                where = columns.layers, some, columns.position, columns.heights
                outputs = columns.result, is_left, columns.in_reach
                given = start, found, observed, self.most
                if not ran("letkf", "analyse_tiles", columns.block, *where, *given, *outputs):
                    is_left[:] = True
            if self.compiled and is_single:
                self._in_double(slab, columns, np.unique(some[is_left[some]]))
                solving.advance(len(some) / len(tiles))
                continue
            left = np.flatnonzero(is_left[some].any(axis=1))
            solving.advance((len(some) - len(left)) / len(tiles))
            for tile in left:
                at = found[start[tile] : start[tile + 1]]
                for point in np.unique(some[tile][is_left[some[tile]]]):
                    self._by_numpy(columns, point, at, observed)
                solving.advance(1 / len(tiles))

    def _in_double(self, slab: Slab, columns: _Columns, points: np.ndarray) -> None:
        block, layers, position, heights, result, in_reach = columns
        size = max(_VALUES_AT_ONCE // (len(layers) * block.shape[1]), _TILE)
        for at in (points[first : first + size] for first in range(0, len(points), size)):
            own = np.array([block[layer].take(at, axis=1) for layer in layers], float)
            found = np.empty((len(layers), result.shape[1], len(at)))
            where = position[at], heights.take(at, axis=1) if len(heights) else heights
            some = _Columns(as_input(own), np.arange(len(layers)), *where, found, in_reach[at])
            self._analyse(slab, some, tiles_of(some.position, _TILE), None, Step(""))
            in_reach[at] = some.in_reach
            for layer, values in zip(layers, found, strict=True):
                result[layer][:, at] = values

    def _by_numpy(
        self, columns: _Columns, point: int, at: np.ndarray, observed: tuple[np.ndarray, ...]
    ) -> None:
        Y, d, sites, cutoff, vertical, kinds, heights = observed
        block, layers, position, of_points, result, in_reach = columns
        distance = great_circle(sites[at], position[point]) / EARTH_RADIUS_KM
        weight = gaspari_cohn(distance / cutoff[at]) * vertical[at]
        if len(of_points):
            weight *= gaspari_cohn(np.nan_to_num(of_points[kinds[at], point] - heights[at]))
        if len(weight) > self.most:
            weight[weight < np.sort(weight)[-self.most]] = 0
        rows, root = at[weight > 0], np.sqrt(weight[weight > 0])
        analyse = self.transform(Y[rows] * root[:, None], d[rows] * root)
        in_reach[point] = len(rows)
        result[layers, :, point] = _outputs(analyse, block[layers, :, point].T).T

    def _neighbours(
        self, slab: Slab, tiles: np.ndarray, position: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Tiles, the lists of `near_tiles` as indices into the observations near any, and those."""
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            some = tiles[first : first + _TILES_AT_ONCE]
            start, found = near_tiles(slab.tree, position[some], self.longest)
            is_near = np.zeros(len(slab.rows), bool)
            is_near[found] = True
            near = np.flatnonzero(is_near)
            number = np.empty(len(slab.rows), int)
            number[near] = np.arange(len(near))
            yield some, start, number[found], slab.rows[near]


def _outputs(analyse: Analyse, members: np.ndarray) -> np.ndarray:
    """The analysis (output, value) of members (member, value)."""
    valid = np.isfinite(members).all(axis=0)
    if not valid.all():
        result = np.vstack([np.full((SUMMARIES, len(valid)), np.nan), members])
        if valid.any():
            result[:, valid] = _outputs(analyse, members[:, valid])
        return result
    old = anomalies_of(members[None])[0]
    increment, new = analyse(old.T)
    result = np.empty((SUMMARIES + len(members), len(valid)))
    result[INCREMENT] = increment
    result[MEAN] = members[0] - old[0] + increment
    result[VARIANCE] = (new**2).sum(axis=1) / (len(members) - 1)
    result[SUMMARIES:] = members + (new.T - old + increment)
    return result
