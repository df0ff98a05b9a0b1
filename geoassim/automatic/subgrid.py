"""The representativeness error of a grid: what stations see and interpolation does not."""

import numpy as np
import pandas as pd

from geoassim.covariance.fitting.gross import gross_values
from geoassim.covariance.models import Covariance
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import has_cells, horizontal_weights
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.observations.table import Table, groups

_SHARED = 0.3  # a typical correlation of that error between two places in a cell


def subgrid_error(
    covariance: Covariance, grid: Grid, table: Table, cycle: np.ndarray, kept: float
) -> np.ndarray:
    """The std of the field at each row's place, less the field interpolated from the grid.

    Rows of one cell share much of it, and the share `kept` lasts to the next cycle. A filter takes
    them all for independent, so the variance is raised to make up for that. `cycle` is NaN in rows
    that are not used.
    """
    error, rows = np.zeros(len(table)), np.flatnonzero(np.isfinite(cycle))
    if not has_cells(grid) or not len(rows):
        return error
    table, cycle = table.take(rows), cycle[rows]
    places, which = np.unique(np.array([table.lat, table.lon]), axis=1, return_inverse=True)
    across = horizontal_weights(grid, *places)
    nodes, weight = grid.position[across.index], across.weight
    to_nodes = covariance.correlation(great_circle(nodes, unit_vectors(*places)[:, None]))
    among = covariance.correlation(great_circle(nodes[:, None], nodes[:, :, None]))
    share = 1 - 2 * (weight * to_nodes).sum(1) + np.einsum("pi,pij,pj->p", weight, among, weight)
    share = np.where(across.inside, share, 0).clip(0)[which]
    # Each cycle is screened alone, so that later ones cannot change what a store holds.
    position, is_sound = unit_vectors(table.lat, table.lon), np.ones(len(rows), bool)
    for _, at in groups(cycle):
        is_sound[at] = ~gross_values(
            position[at], table.value[at], table.value[at], table.error[at]
        )
    cell = across.index.min(axis=1)[which]
    others = pd.Series(is_sound).groupby([cell, cycle]).transform("sum").to_numpy() - is_sound
    error[rows] = covariance.std * np.sqrt(share * (1 + _SHARED * others) * (1 + kept))
    return error
