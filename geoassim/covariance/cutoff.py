"""The cutoff that an ensemble's own correlations call for.

After Furrer and Bengtsson (2007), a taper t leaves an expected squared error that is, up to a
constant, the sum over pairs of t² r² - 2 t ρ², where r is the sample correlation and ρ the true
one. The pairs here are those that a gain has: an observation and a grid point.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.taper import GaspariCohn, gaspari_cohn
from geoassim.grids.blocks import collect_blocks, defer
from geoassim.grids.layout import Array, Layout
from geoassim.grids.sphere import arc_of_chord, chords, great_circle
from geoassim.observations.flags import Flag
from geoassim.observations.network import Network
from geoassim.observations.stencil import Stencil, partial_sums, total

_PAIRS = 30_000
_EDGES = np.append(0, np.geomspace(0.01, 20_016, 300))
EVIDENCE_SHAPE = (2, len(_EDGES) - 1)
_CANDIDATES = np.array([float(f"{km:.2g}") for km in np.geomspace(0.03, 60_000, 150)])
# The share of the evidence that a cycle hands on to the next.
_MEMORY = 0.9
# A cycled ensemble's errors lie nearer to its own span than those of independent draws would, and
# it wants a longer cutoff. It gets the longest that keeps all but this share of the best gain.
_CYCLED_TOLERANCE = 0.1


class Chosen(NamedTuple):
    evidence: np.ndarray  # the sums of r² and of ρ² in each bin of distance
    cutoff: float

    @property
    def taper(self) -> GaspariCohn:
        return GaspariCohn(f"{self.cutoff:g} km")


class CutoffChooser:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @cached_property
    def _nodes(self) -> list[tuple[cKDTree, np.ndarray]]:
        """For each grid, a tree of its points and their areas."""
        return [
            (cKDTree(np.nan_to_num(stack.grid.position, nan=3.0)), stack.grid.areas().ravel())
            for stack in self.layout.stacks
            if stack.grid.dims
        ]

    def __call__(
        self, members: list[Array], network: Network, seen: Any, last: Any, key: Sequence[int]
    ) -> Any:
        """A `Chosen`, which is lazy if the members are. `last` is the previous cycle's."""
        random = np.random.default_rng(key)
        usable = np.flatnonzero(network.qc == Flag.USED)
        layers = self._layers_seen(network, random)
        number = self._main_stack(layers[usable])
        stack, (tree, areas) = self.layout.stacks[number], self._nodes[number]
        usable = usable[
            (layers[usable] >= stack.layers.start) & (layers[usable] < stack.layers.stop)
        ]
        rows = random.choice(usable, min(_PAIRS, 2 * len(usable) * len(areas)))
        distinct, which = np.unique(rows, return_inverse=True)
        nearest = tree.query(network.position[distinct])[1][which]
        points, weight = _partners(nearest, stack.grid.shape, random)

        ones = np.ones(len(rows))
        stencil = Stencil(np.arange(len(rows)), layers[rows], points, ones, ones).by_point()
        parts = collect_blocks(partial_sums, members[number], stencil, stack.layers.start, float)
        distance = great_circle(network.position[rows], stack.grid.position[points])
        pairs = rows, distance, weight * areas[points]
        sites = network.position[network.qc == Flag.USED]
        return defer(_chosen, seen, parts, pairs, sites, stack.grid.spacing, last)

    def _layers_seen(self, network: Network, random: np.random.Generator) -> np.ndarray:
        """A layer for each row: one that it is interpolated from, or else any."""
        count = self.layout.stacks[len(self._nodes) - 1].layers.stop
        layers = random.integers(count, size=len(network.table))
        order = np.argsort(abs(network.sites.weight))
        layers[network.sites.row[order]] = network.sites.layer[order]
        return layers

    def _main_stack(self, layers: np.ndarray) -> int:
        ends = [stack.layers.stop for stack in self.layout.stacks]
        return int(np.bincount(np.searchsorted(ends, layers, side="right")).argmax())


def _partners(
    points: np.ndarray, shape: tuple[int, ...], random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Other points, more often near than far, and weights that make them stand for all."""
    indices, weight = [], np.ones(len(points))
    for index, size in zip(np.unravel_index(points, shape), shape, strict=True):
        chance = 1 / (2 + np.minimum(np.arange(size), size - np.arange(size)))
        step = random.choice(size, len(points), p=chance / chance.sum())
        indices.append((index + step) % size)
        weight /= chance[step]
    return np.ravel_multi_index(indices, shape), weight


def _chosen(
    seen: np.ndarray,
    parts: np.ndarray,
    pairs: tuple[np.ndarray, ...],
    sites: np.ndarray,
    spacing: float,
    last: Chosen | None,
) -> Chosen:
    (rows, distance, weight), members = pairs, seen.shape[1]
    both = seen[rows].astype(float), total(list(parts.flat), len(rows), members, float)
    a, b = (apart - apart.mean(axis=1, keepdims=True) for apart in (x - x[:, :1] for x in both))
    with np.errstate(invalid="ignore", divide="ignore"):
        sample = (a * b).sum(axis=1) ** 2 / (a * a).sum(axis=1) / (b * b).sum(axis=1)
    known = np.isfinite(sample)
    # Less what chance adds, r² estimates ρ².
    true = 1 - (1 - sample) * (members - 1) / max(members - 2, 1)
    evidence = np.array(
        [
            np.histogram(distance[known], _EDGES, weights=(weight * x)[known])[0]
            for x in (sample, true)
        ]
    ) / max(weight[known].sum(), 1e-300)
    evidence += 0 if last is None else _MEMORY * last.evidence

    candidates = _CANDIDATES[min(3 * spacing, _CANDIDATES[-1]) <= _CANDIDATES]
    taper = gaspari_cohn((_EDGES[1:] + _EDGES[:-1]) / 2 / candidates[:, None])
    gained = 2 * taper @ evidence[1] - taper**2 @ evidence[0]
    tolerance = 0 if last is None else _CYCLED_TOLERANCE
    nearly = gained >= gained.max() - tolerance * abs(gained.max())
    best = np.flatnonzero(nearly)[-1] if members > 2 and gained.any() else 0
    cutoff = _uncrowded(sites, members, candidates[: best + 1])
    return Chosen(evidence, cutoff)


def _uncrowded(sites: np.ndarray, members: int, candidates: np.ndarray) -> float:
    """The longest cutoff within which few places weigh more observations than there are members.

    More would use up all the ensemble's directions (Kirchgessner, Nerger and Bunse-Gerstner 2014).
    """
    sample = np.random.default_rng(0).permutation(len(sites))
    others = sites[sample[:50_000]]
    distance = arc_of_chord(chords(sites[sample[:60]], others))
    bins = np.searchsorted(_EDGES[1:-1], distance)
    counts = np.array([np.bincount(row, minlength=len(_EDGES) - 1) for row in bins])
    weighed = counts @ gaspari_cohn((_EDGES[1:, None] + _EDGES[:-1, None]) / 2 / candidates)
    crowding = np.percentile(weighed, 90, axis=0) * len(sites) / len(others)
    return float(candidates[max(int((crowding <= members).sum()) - 1, 0)])
