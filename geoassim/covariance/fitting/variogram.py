"""How far apart the values of pairs of stations are, against their distance."""

import numpy as np
import xarray as xr

from geoassim.covariance.fitting.likelihood import Sample
from geoassim.grids.sphere import arc_of_chord, chords

_BINS = 24


def variogram(samples: list[Sample], variances: np.ndarray) -> xr.Dataset:
    """Half the mean squared difference, with each set's over its variance."""
    distances, halves = [], []
    for sample, variance in zip(samples, variances, strict=True):
        pairs, residuals = np.triu_indices(len(sample.value), 1), sample.residuals
        distances.append(arc_of_chord(chords(sample.position, sample.position)[pairs]))
        halves.append(np.subtract.outer(residuals, residuals)[pairs] ** 2 / (2 * variance))
    distance = np.concatenate(distances)
    # Pairs much beyond half the network's width come from its edges alone.
    edges = np.append(0, 0.6 * distance.max() * np.geomspace(1 / 200, 1, _BINS))
    count, reach, total = (
        np.histogram(distance, edges, weights=w)[0]
        for w in (None, distance, np.concatenate(halves))
    )
    seen = count > 0
    return xr.Dataset(
        {
            "semivariance": ("distance", total[seen] / count[seen]),
            "pairs": ("distance", count[seen]),
        },
        {"distance": ("distance", reach[seen] / count[seen], {"units": "km"})},
    )
