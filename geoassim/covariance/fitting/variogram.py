"""How far apart the values of pairs of stations are, against their distance."""

import numpy as np
import xarray as xr

from geoassim.covariance.fitting.likelihood import Replicate
from geoassim.grids.sphere import arc_of_chord, chords

_BINS = 24


def variogram(replicates: list[Replicate], variances: np.ndarray) -> xr.Dataset:
    """Half the mean squared difference, with each replicate's over its variance."""
    distances, halves = [], []
    for replicate, variance in zip(replicates, variances, strict=True):
        pairs, residuals = np.triu_indices(len(replicate.value), 1), replicate.residuals
        distances.append(arc_of_chord(chords(replicate.position, replicate.position)[pairs]))
        halves.append(np.subtract.outer(residuals, residuals)[pairs] ** 2 / (2 * variance))
    distance = np.concatenate(distances)
    # Pairs much beyond half the network's width come from its edges alone.
    edges = np.append(0, 0.6 * distance.max() * np.geomspace(1 / 200, 1, _BINS))
    count, summed, total = (
        np.histogram(distance, edges, weights=w)[0]
        for w in (None, distance, np.concatenate(halves))
    )
    filled = count > 0
    return xr.Dataset(
        {
            "semivariance": ("distance", total[filled] / count[filled]),
            "pairs": ("distance", count[filled]),
        },
        {"distance": ("distance", summed[filled] / count[filled], {"units": "km"})},
    )
