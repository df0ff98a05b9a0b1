"""Grouping of nearby points, and the search for what lies near each group."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from geoassim.grids.sphere import EARTH_RADIUS_KM, chord_of_arc

_MOST_WHOLE = 1024


def compact_order(position: np.ndarray, size: int) -> np.ndarray:
    """Order points so that each aligned run of size, 2 size, 4 size, ... is a compact patch."""
    count = len(position)
    if count <= size:
        return np.arange(count)
    whole = size << int(np.log2(count / size))
    if whole < count:
        order = np.argpartition(position[:, np.ptp(position, axis=0).argmax()], whole)
        parts = order[:whole], order[whole:]
        return np.concatenate([part[compact_order(position[part], size)] for part in parts])
    order = np.arange(count)[None]
    axes = np.ascontiguousarray(position.T, dtype=np.float32)
    while order.shape[1] > size:
        patches = axes.take(order, axis=1)
        along = patches[np.ptp(patches, axis=2).argmax(axis=0), np.arange(len(order))]
        half = order.shape[1] // 2
        order = np.take_along_axis(order, np.argpartition(along, half), 1).reshape(-1, half)
    return order.ravel()


def tiles_of(position: np.ndarray, size: int) -> np.ndarray:
    """Point numbers (tile, size) of compact patches. The last repeats its last point."""
    order = compact_order(position, 4)
    return np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)


def tiles_with_halo(
    position: np.ndarray, size: int = 256, halo: int = 48
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ascending numbers of points, each once, and those with their neighbours: all, if few."""
    if len(position) <= _MOST_WHOLE:
        yield np.arange(len(position)), np.arange(len(position))
        return
    tree = cKDTree(position)
    for tile in tiles_of(position, size):
        yield np.unique(tile), np.union1d(tile, tree.query(position[tile], halo)[1])


def near_tiles(tree: cKDTree, tiles: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """The tree's points that may be within `cutoff` km of any point of each tile.

    `tiles` is (tile, point, 3). Tile i has the points `found[start[i]:start[i + 1]]`, ascending.
    """
    centre = tiles.mean(axis=1)
    radius = np.linalg.norm(tiles - centre[:, None], axis=2).max(axis=1)
    lists = tree.query_ball_point(centre, radius + chord_of_arc(cutoff) / EARTH_RADIUS_KM + 1e-9)
    start = np.cumsum([0, *map(len, lists)])
    return start, np.fromiter(itertools.chain.from_iterable(lists), np.int64, start[-1])


def near_any(
    sites: np.ndarray, reach: np.ndarray, position: np.ndarray, has_places: object
) -> np.ndarray:
    """The sites that may be within their `reach` in km of some position; all, if one has none."""
    if not has_places or not np.isfinite(position).all():
        return np.arange(len(sites))
    radius = chord_of_arc(reach) / EARTH_RADIUS_KM + 1e-9
    low, high = position.min(axis=0) - radius[:, None], position.max(axis=0) + radius[:, None]
    rows = np.flatnonzero(((sites >= low) & (sites <= high)).all(axis=1))
    tiles = position[tiles_of(position, 16)]
    centre = tiles.mean(axis=1)
    radius = radius[rows] + np.linalg.norm(tiles - centre[:, None], axis=2).max()
    found = cKDTree(centre).query(sites[rows], distance_upper_bound=radius.max(initial=0))[0]
    return rows[found <= radius]
