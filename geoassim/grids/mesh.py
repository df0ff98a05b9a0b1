"""Points along one dimension, joined by their Delaunay triangulation on the sphere."""

import hashlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError, cKDTree

from geoassim.grids.sphere import EARTH_RADIUS_KM, arc_of_chord
from geoassim.limits import require

# Radians within which two points are one, such as those of a row at a pole.
_SAME_POINT = 1e-7
# A triangle spans a gap if its empty circle is this many times as wide as those beside it.
_GAP = 2.2
# The resolution may jump by about this factor, as at the edge of a nest.
_JUMP = 4
# Of an edge's length: a boundary along a parallel bulges beyond the great circles of its edges.
_BULGE = 0.03
_SAMPLE, _AT_ONCE, _MOST_STEPS = 20_000, 2**16, 10_000
_BYTES_A_POINT = 700
_KEPT = 3
_MESHES: dict[bytes, "Mesh"] = {}


def mesh_of(position: np.ndarray) -> "Mesh":
    """The mesh of unit vectors (point, 3). Each cycle and each map meets the same one again."""
    key = hashlib.sha256(np.ascontiguousarray(position).data).digest()
    mesh = _MESHES.pop(key, None) or Mesh(position)
    _MESHES[key] = mesh
    for old in list(_MESHES)[:-_KEPT]:
        _MESHES.pop(old, None)
    return mesh


class Triangles(NamedTuple):
    """They close around the points, so some span holes and bays, or the mesh's far side."""

    corners: np.ndarray  # (triangle, 3) point numbers, anticlockwise from outside
    beside: np.ndarray  # (triangle, 3) the triangle opposite each corner
    faces_up: np.ndarray  # false on the far side
    is_cell: np.ndarray


class Mesh:
    """Nothing is computed before it is needed. Points with no position take no part."""

    def __init__(self, position: np.ndarray) -> None:
        self.position = position

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, cKDTree]:
        """The numbers of the points, without those that repeat another, and their tree."""
        # Exact repeats go first, because a placeholder for many positions makes too many pairs.
        is_repeat = pd.DataFrame(self.position).duplicated().to_numpy()
        points = np.flatnonzero(np.isfinite(self.position).all(axis=1) & ~is_repeat)
        tree = cKDTree(self.position[points], balanced_tree=False)
        if len(repeats := tree.query_pairs(_SAME_POINT, output_type="ndarray")):
            points = np.delete(points, repeats[:, 1])
            tree = cKDTree(self.position[points], balanced_tree=False)
        return points, tree

    @cached_property
    def neighbour_distances(self) -> np.ndarray:
        """Kilometres (point, 3) from a sample of the points to their three nearest."""
        points, tree = self._distinct
        if len(points) < 4:
            return np.zeros((0, 3))
        sample = tree.data[np.random.default_rng(0).permutation(len(points))[:_SAMPLE]]
        return arc_of_chord(EARTH_RADIUS_KM * tree.query(sample, k=[2, 3, 4])[0])

    @cached_property
    def triangles(self) -> Triangles | None:
        """None if the points span no area."""
        points, tree = self._distinct
        if len(points) < 4:
            return None
        what = f"The triangles of a mesh of {len(points):,} points"
        require(_BYTES_A_POINT * len(points), what, "Select a region of the background.")
        # Qhull is quicker if neighbours in space are neighbours in memory.
        points = points[tree.indices]
        if (hull := _hull(self.position[points])) is None:
            return None
        corners, beside = points[hull[0]], hull[1]
        radius = np.concatenate([_radii(self.position[part]) for part in _parts(corners)])
        faces_up = np.isfinite(radius)
        if not faces_up.any():
            return None
        return Triangles(corners, beside, faces_up, self._are_cells(corners, radius))

    @cached_property
    def _to_nearest(self) -> np.ndarray:
        points, tree = self._distinct
        distance = np.zeros(len(self.position))
        distance[points[tree.indices]] = tree.query(tree.data[tree.indices], k=[2])[0][:, 0]
        return distance

    def _are_cells(self, corners: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Compare each triangle's empty circle with the smallest ones at its corners."""
        smallest = np.full(len(self.position), np.inf)
        np.minimum.at(smallest, corners.ravel(), radius.repeat(3))
        # Points in single file, as in a strait, have only triangles that span the land.
        typical = np.median(smallest[np.isfinite(smallest)])
        scale = np.minimum(smallest, np.maximum(self._to_nearest, typical))[corners]
        ratio = radius / scale.max(axis=1)
        # Scattered points leave wider spaces by chance.
        chance = np.clip(np.median(ratio[np.isfinite(ratio)]), 1, 1.4) ** 4
        return (ratio <= _GAP * chance) & (radius <= _GAP * _JUMP * chance**2 * scale.min(axis=1))

    @cached_property
    def areas(self) -> np.ndarray:
        """Each point's Voronoi cell in steradians, as far as it lies within the mesh."""
        areas = np.zeros(len(self.position))
        if self.triangles is not None:
            cells = self.triangles.corners[self.triangles.is_cell]
            shares = np.concatenate([_shares(self.position[part]) for part in _parts(cells)])
            areas += np.bincount(cells.ravel(), shares.ravel(), len(areas))
        return np.where(areas > 0, areas, np.minimum(self._to_nearest**2, np.median(areas)))

    def weights(self, target: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
        """Three points and their weights for each unit vector; the weights are 0 outside.

        A target within `slack` radians of the mesh is on its boundary.
        """
        found = [self._weights(part, slack) for part in _parts(target)]
        return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])

    def _weights(self, target: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
        assert self.triangles is not None
        corners, beside, faces_up, is_cell = self.triangles
        index, weight = np.zeros((len(target), 3), int), np.zeros((len(target), 3))
        tree, starts, reach = self._starts
        # An unbounded search from far beyond a regional mesh would visit most of its points.
        nearest = tree.query(target, eps=0.5, distance_upper_bound=2 * reach)[1]
        rows = near = np.flatnonzero(nearest < tree.n)
        at = starts[nearest[rows]]
        # Walk across the edge that each target lies farthest beyond.
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            a, b, c = np.moveaxis(self.position[corners[at]] - target[rows, None], 1, 0)
            sides = np.stack([_volume(target[rows], *e) for e in ((b, c), (c, a), (a, b))], 1)
            total = sides.sum(axis=1)
            arrived = sides.min(axis=1) >= -1e-9 * np.abs(total)
            done = arrived & is_cell[at] & (total > 0)
            index[rows[done]] = corners[at[done]]
            shares = np.where(sides[done] > 1e-9 * total[done, None], sides[done], 0)
            weight[rows[done]] = shares / shares.sum(axis=1, keepdims=True)
            at = beside[at, sides.argmin(axis=1)]
            goes_on = ~arrived & faces_up[at]
            rows, at = rows[goes_on], at[goes_on]
        rows = near[~weight[near].any(axis=1)]
        index[rows, :2], weight[rows, :2] = self._on_boundary(target[rows], slack)
        return index, weight

    @cached_property
    def _starts(self) -> tuple[cKDTree, np.ndarray, float]:
        """A tree of the points, a triangle at each, and the longest edge of any cell."""
        assert self.triangles is not None
        corners, _, faces_up, is_cell = self.triangles
        starts = np.full(len(self.position), is_cell.argmax())
        for chosen in (faces_up, is_cell):
            starts[corners[chosen]] = np.flatnonzero(chosen)[:, None]
        reach = max(
            np.linalg.norm(self.position[part] - self.position[part[:, [1, 2, 0]]], axis=2).max()
            for part in _parts(corners[is_cell])
        )
        points, tree = self._distinct
        return tree, starts[points], float(reach)

    @cached_property
    def _boundary(self) -> tuple[np.ndarray, cKDTree]:
        """The ends (edge, 2) of the boundary's edges, and a tree of their middles.

        A point that belongs to no cell is an edge of no length.
        """
        assert self.triangles is not None
        corners, beside, _, is_cell = self.triangles
        cell, corner = np.nonzero(is_cell[:, None] & ~is_cell[beside])
        ends = np.stack([corners[cell, corner - 2], corners[cell, corner - 1]], 1)
        is_joined = np.zeros(len(self.position), bool)
        is_joined[corners[is_cell]] = True
        lone = self._distinct[0][~is_joined[self._distinct[0]]]
        ends = np.vstack([ends, np.stack([lone, lone], 1)])
        return ends, cKDTree(self.position[ends].mean(axis=1))

    def _on_boundary(self, target: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
        ends, tree = self._boundary
        if not len(ends):
            return np.zeros((len(target), 2), int), np.zeros((len(target), 2))
        edges = ends[tree.query(target, k=np.arange(min(8, len(ends))) + 1)[1]]
        first = self.position[edges[..., 0]]
        along, apart = self.position[edges[..., 1]] - first, target[:, None] - first
        length = np.linalg.norm(along, axis=-1)
        share = ((apart * along).sum(axis=-1) / np.maximum(length**2, 1e-300)).clip(0, 1)
        miss = np.linalg.norm(_unit(first + share[..., None] * along) - target[:, None], axis=-1)
        best = np.arange(len(target)), miss.argmin(axis=1)
        is_on = miss[best] <= slack + _BULGE * length[best] * 4 * share[best] * (1 - share[best])
        return edges[best], np.stack([1 - share[best], share[best]], 1) * is_on[:, None]


def _parts(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _AT_ONCE + 1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _volume(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k", a, np.cross(b, c))


def _hull(position: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The convex hull of points on a sphere is their Delaunay triangulation."""
    # A fine regional mesh is almost flat. Stretching it keeps its hull, and saves the precision.
    centred = position - position.mean(axis=0)
    frame = np.linalg.eigh(centred.T @ centred)[1]
    stretched = centred @ (frame * np.linalg.det(frame))
    if (size := np.ptp(stretched, axis=0)).min() < 1e-13:
        return None
    stretched /= size
    try:
        # Joggling settles the ties among points on one circle, which regular grids are full of.
        hull = ConvexHull(stretched, qhull_options="QJ")
    except QhullError:
        return None
    corners, beside = hull.simplices, hull.neighbors
    is_turned = np.concatenate([_volume(*stretched[part.T]) < 0 for part in _parts(corners)])
    corners[is_turned], beside[is_turned] = corners[is_turned, ::-1], beside[is_turned, ::-1]
    return corners, beside


def _centres(corners: np.ndarray) -> np.ndarray:
    """Of the circles through the corners (triangle, 3, 3)."""
    return _unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))


def _radii(corners: np.ndarray) -> np.ndarray:
    """Of the same circles, as chords; infinite for a hemisphere or more."""
    radius = np.linalg.norm(_centres(corners) - corners[:, 0], axis=1)
    return np.where(radius < np.sqrt(2) - 1e-6, radius, np.inf)


def _shares(corners: np.ndarray) -> np.ndarray:
    """The signed area (triangle, 3) from each corner to its edges' middles and the centre."""
    centre, ahead = _centres(corners)[:, None], _unit(corners + corners[:, [1, 2, 0]])
    # The halves of the isosceles triangle between an edge and the centre are equal.
    cosines = (corners * ahead + ahead * centre + centre * corners).sum(axis=-1)
    half = 2 * np.arctan2(_volume(corners, ahead - corners, centre - corners), 1 + cosines)
    return half + half[:, [2, 0, 1]]
