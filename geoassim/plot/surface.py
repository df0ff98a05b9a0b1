"""A grid's values laid out in a map's coordinates, with no seam and no hole at a pole."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import Weights, horizontal_weights
from geoassim.plot.canvas import Canvas

_FEWEST_ACROSS, _MOST_ACROSS = 720, 1440


def blended(nodes: np.ndarray, across: Weights) -> np.ndarray:
    """Values at places, from those (..., place, node) around them; NaN outside the grid."""
    is_known = np.isfinite(nodes)
    weight = across.weight * is_known
    share = weight.sum(axis=-1)
    # A masked node hides the ground that is nearer to it than to the others.
    share = np.where(across.inside & (share >= 0.5), share, np.nan)
    return (np.where(is_known, nodes, 0) * weight).sum(axis=-1) / share


class Sampler:
    """Interpolation to positions (2, ...), some of which may be NaN."""

    def __init__(self, grid: Grid, place: np.ndarray) -> None:
        self.known = np.isfinite(place[0])
        self.weights = horizontal_weights(grid, *place[:, self.known])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        result = np.full(self.known.shape, np.nan)
        result[self.known] = blended(values.ravel()[self.weights.index], self.weights)
        return result


class Surface:
    """The grid's own nodes if they lie on the map in one piece, and otherwise a fine lattice."""

    def __init__(self, canvas: Canvas, grid: Grid) -> None:
        self.sampler, self.off_earth = None, np.zeros(grid.shape, bool)
        region = canvas.region
        is_cut = region.east - region.west > 270 and canvas.projection != region.own
        needs_lattice = grid.is_unstructured or is_cut or region.is_close_up
        if not needs_lattice:
            self.xy = canvas.xy(grid.lat, grid.lon)
        if needs_lattice or not _is_one_piece(self.xy):
            columns = np.sqrt(2 * grid.lat.size) if grid.is_unstructured else max(grid.shape)
            across = int(np.clip(2 * columns, _FEWEST_ACROSS, _MOST_ACROSS))
            self.xy, place = canvas.lattice(across)
            # Points off the Earth copy the nearest on it, so that colour reaches the map's rim.
            self.off_earth = off = np.isnan(place[0])
            row, column = distance_transform_edt(off, return_distances=False, return_indices=True)
            self.sampler = Sampler(grid, place[:, row, column])

    def __call__(
        self, values: np.ndarray, for_lines: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of a contour plot."""
        laid = values if self.sampler is None else self.sampler(values)
        return (
            self.xy[0],
            self.xy[1],
            np.ma.masked_where(np.isnan(laid) | (for_lines & self.off_earth), laid),
        )


def _is_one_piece(xy: np.ndarray) -> bool:
    if not np.isfinite(xy).all():
        return False
    steps = [np.hypot(*np.diff(xy, axis=axis)) for axis in (1, 2)]
    return all(step.max() <= 5 * np.median(step) for step in steps)
