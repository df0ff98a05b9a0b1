"""Interpolation weights from a grid to scattered points: bilinear, or linear on triangles."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geoassim.errors import InputError, either
from geoassim.grids.grid import SAME_PLACE, Grid
from geoassim.grids.sphere import east_and_north, unit_vectors


class Weights(NamedTuple):
    """For each target, the indices and weights (target, node), and whether it lies inside."""

    index: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray
    inside: np.ndarray


def linear_weights(axis: np.ndarray, targets: np.ndarray, tolerance: float = 0.0) -> Weights:
    """Linear interpolation along an axis in any order. Of repeated values the first is used."""
    nodes, first = np.unique(axis, return_index=True)
    inside = (targets >= nodes[0] - tolerance) & (targets <= nodes[-1] + tolerance)
    clipped = np.clip(np.where(inside, targets, nodes[0]), nodes[0], nodes[-1])
    below = np.searchsorted(nodes, clipped, side="right") - 1
    above = np.minimum(below + 1, len(nodes) - 1)
    share = (clipped - nodes[below]) / np.where(above > below, nodes[above] - nodes[below], 1)
    return Weights(first[np.stack([below, above], 1)], np.stack([1 - share, share], 1), inside)


def has_cells(grid: Grid) -> bool:
    """Whether the grid has rows and columns, and so bounds that hold for any operator."""
    return grid.axes is not None or (len(grid.shape) == 2 and min(grid.shape) > 1)


def can_interpolate(grid: Grid) -> bool:
    return has_cells(grid) or (grid.is_unstructured and grid.mesh.triangles is not None)


def horizontal_weights(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> Weights:
    """Four grid points and their weights for each position, given in finite degrees."""
    if not can_interpolate(grid):
        raise InputError(
            f"The state is a list of points along {grid.dims[0]} that are too few or on one line, "
            "not a grid, so nothing can be interpolated from it. Regrid it"
            + either(", or pass your own function in operators=.", ".")
        )
    if grid.is_unstructured:
        index, weight = grid.mesh.weights(unit_vectors(lat, lon), np.radians(SAME_PLACE))
        # A node with no weight repeats the heaviest, so that it is near, and is not masked.
        weight = np.pad(weight, ((0, 0), (0, 1)))
        heaviest = np.take_along_axis(index, weight.argmax(axis=1)[:, None], 1)
        index = np.where(weight > 0, np.hstack([index, heaviest]), heaviest)
        return Weights(index, weight, weight.sum(axis=1) > 0)
    if grid.axes is not None:
        return _rectilinear(*grid.axes, lat, lon)
    return _curvilinear(grid, lat, lon)


def longitude_order(lons: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Distinct longitudes from west to east, their indices, and whether they close the circle."""
    index = np.argsort(lons % 360, kind="stable")
    ordered = lons[index] % 360
    distinct = np.diff(ordered, append=ordered[0] + 360) > SAME_PLACE
    ordered, index = ordered[distinct], index[distinct]
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if len(gaps) > 1 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return ordered, index, True
    start = (int(gaps.argmax()) + 1) % len(gaps)
    return np.concatenate([ordered[start:], ordered[:start] + 360]), np.roll(index, -start), False


def reaches_pole(northward: np.ndarray, pole: int) -> bool:
    """Whether ascending latitudes end within one step of a pole."""
    end, inner = northward[:2] if pole < 0 else northward[:-3:-1]
    return bool(abs(pole - end) <= 1.01 * abs(end - inner))


def _rectilinear(
    lats: np.ndarray, lons: np.ndarray, points: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> Weights:
    eastward, columns, cyclic = longitude_order(lons)
    if cyclic:
        eastward = np.append(eastward, eastward[0] + 360)
        columns = np.append(columns, columns[0])
    northward, rows = np.unique(lats, return_index=True)
    turn = np.zeros(len(rows))
    if cyclic and len(rows) > 1:
        # A last row within one step of its pole is met again, half a turn on, beyond the pole.
        for end, pole in ((-1, 90), (0, -90)):
            if northward[end] != pole and reaches_pole(northward, pole):
                at = len(rows) if pole > 0 else 0
                northward = np.insert(northward, at, 2 * pole - northward[end])
                rows = np.insert(rows, at, rows[end])
                turn = np.insert(turn, at, 180)
    across = linear_weights(northward, lat, SAME_PLACE)
    west = eastward[0] - (0 if cyclic else SAME_PLACE)
    index, weight, inside = [], [], across.inside
    for side in (0, 1):
        row = across.index[:, side]
        along = linear_weights(eastward, west + (lon + turn[row] - west) % 360, SAME_PLACE)
        index.append(points[rows[row, None], columns[along.index]])
        weight.append(across.weight[:, side, None] * along.weight)
        inside = inside & along.inside
    return Weights(np.hstack(index), np.hstack(weight), inside)


def _cells(grid: Grid) -> np.ndarray:
    """Point numbers (cell, 4) of each cell's corners, with the cells that close a seam."""
    points = np.arange(grid.lat.size).reshape(grid.shape)
    for _ in range(2):
        first, last, before = (grid.position[points[row]] for row in (0, -1, -2))
        gap = np.linalg.norm(first - last, axis=1)
        step = np.linalg.norm(last - before, axis=1)
        if len(points) > 3 and (gap <= 1.5 * step + 1e-12).all():
            points = np.vstack([points, points[:1]])
        points = points.T
    corners = points[:-1, :-1], points[:-1, 1:], points[1:, :-1], points[1:, 1:]
    cells = np.stack(corners, -1).reshape(-1, 4)
    return cells[np.isfinite(grid.position[:, 0])[cells].all(axis=1)]


def _curvilinear(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> Weights:
    cells = _cells(grid)
    corners = grid.position[cells]
    centres = corners.mean(axis=1)
    reach = 1.1 * np.linalg.norm(corners - centres[:, None], axis=2).max()
    tree = cKDTree(centres)
    target = unit_vectors(lat, lon)
    frame = np.stack([*east_and_north(lat, lon), target], -1)
    found = Weights(np.zeros((len(lat), 4), int), np.zeros((len(lat), 4)), np.zeros(len(lat), bool))
    # Most points lie in the cell with the nearest centre; skewed or thin cells need a wider search.
    for ranks in (range(1, 2), range(2, 10), range(10, 65)):
        pending = np.flatnonzero(~found.inside)
        _, nearest = tree.query(target[pending], k=list(ranks), distance_upper_bound=reach)
        for candidate in nearest.T:
            open_ = (candidate < len(cells)) & ~found.inside[pending]
            rows, cell = pending[open_], candidate[open_]
            weight, inside = _within_cell(corners[cell] @ frame[rows])
            rows = rows[inside]
            found.index[rows], found.weight[rows] = cells[cell[inside]], weight[inside]
            found.inside[rows] = True
    return found


def _within_cell(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert the bilinear map of cells (cell, 4, 3) given in their targets' east, north, up."""
    a, b, c, d = (corners[..., 0] + 1j * corners[..., 1]).T
    s, t = np.full((2, len(corners)), 0.5)
    twist = a - b - c + d
    with np.errstate(all="ignore"):
        for _ in range(12):
            along_s, along_t = b - a + t * twist, c - a + s * twist
            miss = a + s * along_s + t * (c - a)
            area = (along_s.conj() * along_t).imag
            s = s - (miss.conj() * along_t).imag / area
            t = t - (along_s.conj() * miss).imag / area
    s, t = np.nan_to_num(s).clip(0, 1), np.nan_to_num(t).clip(0, 1)
    weight = np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], 1)
    miss = np.abs(a + s * (b - a) + t * (c - a) + s * t * twist)
    return weight, (miss <= np.radians(SAME_PLACE)) & (corners[..., 2] > 0).all(axis=1)
