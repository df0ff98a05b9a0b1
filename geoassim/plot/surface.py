"""A grid's values laid out in a map's coordinates, with no seam and no hole at a pole."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import horizontal_weights
from geoassim.plot.canvas import Canvas

_FEWEST_ACROSS, _MOST_ACROSS = 720, 1440


class Sampler:
    """Bilinear interpolation to positions (2, ...), some of which may be NaN."""

    def __init__(self, grid: Grid, place: np.ndarray) -> None:
        self.known = np.isfinite(place[0])
        self.weights = horizontal_weights(grid, *place[:, self.known])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        index, weight, inside = self.weights
        nodes = values.ravel()[index]
        weight = weight * np.isfinite(nodes)
        share = weight.sum(axis=1)
        result = np.full(self.known.shape, np.nan)
        # A masked node hides the ground that is nearer to it than to the others.
        result[self.known] = (np.nan_to_num(nodes) * weight).sum(axis=1) / np.where(
            inside & (share >= 0.5), share, np.nan
        )
        return result


class Surface:
    """The grid's own nodes if they lie on the map in one piece, and otherwise a fine lattice."""

    def __init__(self, canvas: Canvas, grid: Grid) -> None:
        self.xy = canvas.xy(grid.lat, grid.lon)
        self.sampler, self.off_earth = None, np.zeros(grid.shape, bool)
        region = canvas.region
        if region.east - region.west > 270 or region.is_close_up or not _is_one_piece(self.xy):
            across = int(np.clip(2 * max(grid.shape), _FEWEST_ACROSS, _MOST_ACROSS))
            self.xy, place = canvas.lattice(across)
            # Points off the Earth copy the nearest on it, so that colour reaches the map's rim.
            self.off_earth = off = np.isnan(place[0])
            rows, columns = distance_transform_edt(off, return_distances=False, return_indices=True)
            self.sampler = Sampler(grid, place[:, rows, columns])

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
