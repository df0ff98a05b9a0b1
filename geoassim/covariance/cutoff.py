"""The cutoff that an ensemble's own correlations call for."""

import numpy as np

from geoassim.covariance.taper import gaspari_cohn
from geoassim.grids.layout import Field, Layout
from geoassim.grids.sphere import arc_of_chord, chords

_POINTS = 1500
_BINS = 400
_MOST_VALUES = 2 * 10**7


def best_cutoff(layout: Layout, field: Field) -> float:
    """The cutoff in km that makes the tapered sample correlation closest to the true one.

    After Furrer and Bengtsson (2007), the expected squared error of a taper t is the sum over
    pairs of t² r² - 2 t ρ², where r² less its sampling variance estimates the true ρ².
    """
    grid, members = field.grid, layout.members
    shortest = 3 * max(grid.spacing, 1e-3)
    middle = field.template.variable.isel(
        {dim: size // 2 for dim, size in field.layer_sizes.items()}
    )
    # Of a large grid, a patch at its middle is enough, and is all that is read.
    side = int((_MOST_VALUES / members) ** (1 / max(len(grid.shape), 1)))
    patch = tuple(slice(max((size - side) // 2, 0), (size + side) // 2) for size in grid.shape)
    ordered = middle.set_dims(
        {layout.member_dim: members, **dict(zip(grid.dims, grid.shape, strict=True))}
    )
    layer = ordered[(slice(None), *patch)].values.reshape(members, -1)
    position = grid.position.reshape(*grid.shape, 3)[patch].reshape(-1, 3)
    varied = np.flatnonzero(np.isfinite(layer).all(axis=0) & (np.ptp(layer, axis=0) > 0))
    if len(varied) < 2 or members < 3:
        return shortest
    points = np.random.default_rng(0).choice(varied, min(_POINTS, len(varied)), replace=False)
    pairs = np.triu_indices(len(points), 1)
    sample = np.corrcoef(layer[:, points].T.astype(float))[pairs] ** 2
    true = 1 - (1 - sample) * (members - 1) / (members - 2)
    distance = arc_of_chord(chords(position[points], position[points]))[pairs]
    sample_sum, edges = np.histogram(distance, _BINS, weights=sample)
    true_sum, _ = np.histogram(distance, edges, weights=true)
    candidates = np.geomspace(shortest, max(3 * edges[-1], shortest), 60)
    taper = gaspari_cohn((edges[1:] + edges[:-1]) / 2 / candidates[:, None])
    return float(candidates[(taper**2 @ sample_sum - 2 * taper @ true_sum).argmin()])


def uncrowded_cutoff(position: np.ndarray, members: int, longest: float) -> float:
    """The longest cutoff within which few columns weigh more observations than half the members.

    More would use up all the ensemble's directions, and leave it with no spread.
    """
    sample = np.random.default_rng(0).permutation(len(position))
    some, others = position[sample[:200]], position[sample[:20_000]]
    distance = arc_of_chord(chords(some, others))
    for cutoff in longest * 0.85 ** np.arange(40):
        counts = gaspari_cohn(distance / cutoff).sum(axis=1) * len(position) / max(len(others), 1)
        if not len(counts) or np.percentile(counts, 90) <= max(members / 2, 2):
            break
    return float(cutoff)
