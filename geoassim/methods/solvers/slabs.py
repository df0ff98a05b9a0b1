"""The layers that share their local domains, since vertical localization cannot tell them apart."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.localization import Heights, Taper, vertical_cutoffs, vertical_weights
from geoassim.grids.layout import Layers
from geoassim.operators.innovations import Innovations


@dataclass(frozen=True, eq=False)
class Slab:
    """Layers at the same level, and the observations that may have any weight there."""

    layers: np.ndarray
    weight: np.ndarray  # the vertical one, unless that differs by column
    rows: np.ndarray
    tree: cKDTree
    which: np.ndarray  # if it does, each observation's vertical cutoff and its level in those
    height: np.ndarray


def flat_slabs(taper: Taper, used: Innovations, layers: Layers) -> list[Slab]:
    level = layers.level[["value", "kind"]].copy()
    level["value"] = np.nan_to_num(level["value"], nan=np.inf)
    if not vertical_cutoffs(taper):
        level[:] = level[0]
    _, first, which = np.unique(level, return_index=True, return_inverse=True)
    weights = vertical_weights(taper, used.quantity, used.level, layers.level[first])
    none = np.broadcast_to(0, len(used.rows)), np.broadcast_to(0.0, len(used.rows))
    return [
        Slab(np.flatnonzero(which == number), weight, rows, cKDTree(used.position[rows]), *none)
        for number, weight in enumerate(weights)
        for rows in [np.flatnonzero(weight)]
    ]


def sloping_slabs(heights: Heights, used: Innovations) -> list[Slab]:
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
        tree = cKDTree(used.position[rows])
        slabs.append(Slab(np.array(layers), weight, rows, tree, heights.which, height))
    return slabs
