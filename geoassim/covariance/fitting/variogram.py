"""How far apart the values of pairs of stations are, against their distance."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from geoassim.covariance.fitting.regression import Replicate
from geoassim.grids.sphere import EARTH_RADIUS_KM, arc_of_chord

_BINS, _MOST_PAIRED = 24, 512


def variogram(replicates: list[Replicate], variances: np.ndarray) -> xr.Dataset:
    """Half the mean squared difference, with each replicate's over its variance."""
    distances, halves = [], []
    for replicate, variance in zip(replicates, variances, strict=True):
        residuals, size = replicate.residuals, len(replicate.value)
        shuffled = np.random.default_rng(0).permutation(size)
        for at in np.array_split(shuffled, -(-size // _MOST_PAIRED)):
            distances.append(arc_of_chord(pdist(replicate.position[at] * EARTH_RADIUS_KM)))
            halves.append(pdist(residuals[at, None], "sqeuclidean") / (2 * variance))
    distance = np.concatenate(distances)
    # Pairs much beyond half the network's width come from its edges alone.
    edges = 0.6 * distance.max() * np.geomspace(1 / 200, 1, _BINS)
    which = np.searchsorted(edges, distance, "right")
    count, summed, total = (
        np.bincount(which, w, _BINS)[:_BINS] for w in (None, distance, np.concatenate(halves))
    )
    filled = count > 0
    return xr.Dataset(
        {
            "semivariance": ("distance", total[filled] / count[filled]),
            "pairs": ("distance", count[filled]),
        },
        {"distance": ("distance", summed[filled] / count[filled], {"units": "km"})},
    )
