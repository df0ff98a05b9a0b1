"""Local analysis: find each domain's observations and weights, and apply a method to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.inflation import anomalies_of
from geoassim.covariance.localization import (
    Heights,
    Taper,
    cutoffs,
    gaspari_cohn,
    vertical_cutoffs,
    vertical_weights,
)
from geoassim.errors import warn
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, VARIANCE, Pair, Part
from geoassim.grids.layout import Layers
from geoassim.grids.neighbours import near_tiles, tiles_of
from geoassim.grids.sphere import EARTH_RADIUS_KM, great_circle
from geoassim.operators.innovations import Innovations

Analyse = Callable[[np.ndarray], Pair]  # from anomalies X, the increment and the new anomalies

_TILE = 64  # points, and a multiple of the kernel's lanes
# Neighbours are listed for so many tiles at a time, which bounds their memory.
_TILES_AT_ONCE = 128
_POINTS_AT_ONCE = 2**14
# Why the kernel failed in this process, if it did. Compiling it again would only cost time.
_failures: list[str] = []


@dataclass(frozen=True, eq=False)
class _Slab:
    """Layers at the same level, and the observations that may have any weight there."""

    layers: np.ndarray
    weight: np.ndarray  # the vertical one, unless that differs by column
    rows: np.ndarray
    tree: cKDTree


def _slabs(taper: Taper, used: Innovations, layers: Layers) -> list[_Slab]:
    level = layers.level[["value", "kind"]].copy()
    level["value"] = np.nan_to_num(level["value"], nan=np.inf)
    if not vertical_cutoffs(taper):
        level[:] = level[0]
    _, first, which = np.unique(level, return_index=True, return_inverse=True)
    weights = vertical_weights(taper, used.quantity, used.level, layers.level[first])
    return [
        _Slab(np.flatnonzero(which == number), weight, rows, cKDTree(used.position[rows]))
        for number, weight in enumerate(weights)
        for rows in [np.flatnonzero(weight)]
    ]


def _sloping_slabs(heights: Heights, used: Innovations) -> list[_Slab]:
    """The same for levels whose pressure or height differs from column to column."""
    alike: dict[tuple[object, ...], list[int]] = {}
    for layer, own in enumerate(heights.of_layers):
        key = tuple(id(one) if len(one) > 1 else one.tobytes() for one in own)
        alike.setdefault(key, []).append(layer)
    slabs, height, weight = [], heights.own, np.ones(len(used.rows))
    for layers in alike.values():
        ends = np.reshape([(one.min(), one.max()) for one in heights.of_layers[layers[0]]], (-1, 2))
        low, high = ends[heights.which].T
        rows = np.flatnonzero(~((height <= low - 1) | (height >= high + 1)))
        slabs.append(_Slab(np.array(layers), weight, rows, cKDTree(used.position[rows])))
    return slabs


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
        self.used, self.most = used, most or len(used.rows)
        self.transform, self.compiled = transform, compiled
        self.cutoff = used.once("cutoff", lambda: cutoffs(taper, used.quantity))
        is_global, self.heights = np.isinf(self.cutoff).all(), None
        slabs = partial(_slabs, taper, used, layers)
        if layers.columns and not is_global:
            self.heights = Heights.of(taper, used.quantity, used.level, layers)
            slabs = partial(_sloping_slabs, self.heights, used)
        self.slabs = [] if is_global else used.once("slabs", slabs)
        self.everywhere = transform(*used.scaled(slice(None))) if is_global else None

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        result = np.empty((len(block), SUMMARIES + block.shape[1], len(points)), block.dtype)
        if self.slabs and part.grid.dims:
            self._update_locally(block, points, part, result)
            return result
        # Global parameters are near to every observation.
        analyse = self.everywhere or self.transform(*self.used.scaled(slice(None)))
        for layer in range(len(block)):
            for start in range(0, len(points), _POINTS_AT_ONCE):
                run = slice(start, start + _POINTS_AT_ONCE)
                result[layer, :, run] = _outputs(analyse, block[layer, :, run])
        return result

    def _update_locally(
        self, block: np.ndarray, points: np.ndarray, part: Part, result: np.ndarray
    ) -> None:
        # One array type for the kernel, or it would be compiled anew for each.
        block = np.ascontiguousarray(block).view()
        block.flags.writeable = False
        # A point without a position is far from every observation.
        position = np.nan_to_num(part.grid.position[points], nan=3.0)
        key, own = (part.number, points[0], len(points)), part.layers
        tiles = self.used.once(key, lambda: tiles_of(position, _TILE))
        for slab in self.slabs:
            layers = slab.layers[(slab.layers >= own.start) & (slab.layers < own.stop)] - own.start
            if not len(layers):
                continue
            search = partial(self._neighbours, slab, tiles, position)
            which, height, of_points = self._in_columns(own.start + layers[0], points)
            for some, start, found, near in self.used.replayed((key, slab), search):
                # Only the observations near these tiles are made ready, so they stay in the cache.
                Y, d = self.used.scaled(near)
                sites, cutoff = self.used.position[near], self.cutoff[near]
                vertical, kinds, heights = slab.weight[near], which[near], height[near]
                observed = Y, d, sites, cutoff / EARTH_RADIUS_KM, vertical, kinds, heights
                columns = block, layers, some, position, of_points
                arguments = *columns, start, found, observed, self.most, result
                left = _by_kernel(*arguments) if self.compiled else None
                left = np.ones(len(position), bool) if left is None else left
                for tile in np.flatnonzero(left[some].any(axis=1)):
                    at = found[start[tile] : start[tile + 1]]
                    for point in np.unique(some[tile][left[some[tile]]]):
                        distance = great_circle(sites[at], position[point])
                        weight = gaspari_cohn(distance / cutoff[at]) * vertical[at]
                        if len(of_points):
                            apart = of_points[kinds[at], point] - heights[at]
                            weight *= gaspari_cohn(np.nan_to_num(apart))
                        if len(weight) > self.most:
                            weight[weight < np.sort(weight)[-self.most]] = 0
                        rows, root = at[weight > 0], np.sqrt(weight[weight > 0])
                        analyse = self.transform(Y[rows] * root[:, None], d[rows] * root)
                        result[layers, :, point] = _outputs(analyse, block[layers, :, point].T).T

    def _in_columns(self, layer: int, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each observation's vertical cutoff and level, and the layer's (cutoff, point) if any."""
        if self.heights is None:
            count = len(self.cutoff)
            return np.broadcast_to(0, count), np.broadcast_to(0.0, count), np.zeros((0, 0))
        return self.heights.which, self.heights.own, self.heights.at(layer, points)

    def _neighbours(
        self, slab: _Slab, tiles: np.ndarray, position: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Tiles, the lists of `near_tiles` as indices into the observations near any, and those."""
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            some = tiles[first : first + _TILES_AT_ONCE]
            start, found = near_tiles(slab.tree, position[some], self.cutoff.max())
            near, found = np.unique(found, return_inverse=True)
            yield some, start, found, slab.rows[near]


def _by_kernel(*arguments: Any) -> np.ndarray | None:
    """The points that are left to numpy: those too stiff for the kernel. None if it fails."""
    if not _failures:
        try:
            from geoassim.methods.kernels.letkf import analyse_tiles

            return analyse_tiles(*arguments)
        except MemoryError:
            raise
        # The kernel leans on numba's internals, which may fail in any way.
        except Exception as error:
            _failures.append(f"{type(error).__name__}: {str(error).strip():.200}".splitlines()[0])
    warn(
        f"The LETKF's compiled kernel does not work here ({_failures[0]}). numpy gives the same "
        "result, but many times more slowly. Try another version of numba."
    )
    return None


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
