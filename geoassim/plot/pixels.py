"""Observations too many for dots, as one picture whose cost does not grow with their number."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from scipy.ndimage import distance_transform_edt
from scipy.spatial import cKDTree

from geoassim.plot.keys import legend_beneath
from geoassim.plot.scales import Scale

GREY = "0.68"
_ACROSS = 900


def means(cell: np.ndarray, count: int, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The mean of the used values in each cell, and NaN where there are none."""
    number = np.bincount(cell[used], minlength=count)
    return np.bincount(cell[used], values[used], count) / np.where(number, number, np.nan)


def cells(ax: Axes, xy: np.ndarray, across: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which points are in view, the square cell of each of those, and the (rows, columns)."""
    limits = np.sort([ax.get_xlim(), ax.get_ylim()])
    size = np.ptp(limits, axis=1)
    counts = np.maximum(np.round(across * size / size.max()), 1).astype(int)
    share = (xy - limits[:, :1]) / size[:, None]
    in_view = ((share >= 0) & (share <= 1)).all(axis=0)
    x, y = np.minimum(share[:, in_view] * counts[:, None], counts[:, None] - 1).astype(int)
    return np.flatnonzero(in_view), y * counts[0] + x, counts[::-1]


def spaced(ax: Axes, xy: np.ndarray, rows: np.ndarray, across: int) -> np.ndarray:
    """Of some points, one for each cell of the view."""
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(rows))
    in_view, cell, shape = cells(ax, xy[:, shuffled], across)
    chosen = np.full(shape.prod(), -1)
    chosen[cell] = shuffled[in_view]
    return chosen[chosen >= 0]


def picture(
    ax: Axes,
    xy: np.ndarray,
    values: np.ndarray,
    used: np.ndarray,
    flagged: np.ndarray,
    scale: Scale,
) -> None:
    """Each observation colours the map as far as its neighbours. Where none is used, it is grey."""
    rows, cell, shape = cells(ax, xy, _ACROSS)
    mean = means(cell, shape.prod(), values[rows], used[rows]).reshape(shape)
    is_taken = np.bincount(cell, (used | flagged)[rows], shape.prod()).reshape(shape) > 0
    if not is_taken.any():
        return
    taken = np.argwhere(is_taken)
    tree = cKDTree(taken, balanced_tree=False, compact_nodes=False)
    spacing = tree.query(taken[:: len(taken) // 2000 + 1], [5])[0].clip(max=_ACROSS / 60)
    distance, nearest = distance_transform_edt(~is_taken, return_indices=True)
    is_near = distance <= max(0.7 * np.percentile(spacing, 90), 1)
    colours = colours_of(mean[tuple(nearest)], is_near, scale)
    extent: Any = np.sort([ax.get_xlim(), ax.get_ylim()]).ravel().tolist()
    image = AxesImage(ax, origin="lower", extent=extent, interpolation="nearest", zorder=1.5)
    image.set_data(colours)
    image.set_clip_path(ax.patch)
    ax.add_image(image)


def colours_of(values: np.ndarray, is_covered: np.ndarray, scale: Scale) -> np.ndarray:
    colours = ScalarMappable(scale.norm, scale.cmap).to_rgba(np.nan_to_num(values))
    colours[np.isnan(values)] = to_rgba(GREY)
    colours[~is_covered] = 0
    return colours


def grey_key(ax: Axes) -> None:
    legend_beneath(ax, [Patch(color=GREY)], ["not used"])
