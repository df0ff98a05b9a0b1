"""The localization cutoff that an ensemble's own correlations call for.

After Furrer and Bengtsson (2007), a localization weight t leaves an expected squared error that is,
up to a constant, the sum over pairs of t² r² - 2 t ρ², where r is the sample correlation and ρ the
true one. The pairs here are those that a gain has: an observation and a grid point.

Correlations alone do not show that near observations screen far ones, which shortens the best
cutoff. So unless the past counts for much, shorter ones are tried by leaving one member out. A
local analysis is a ridge regression of a point's members on their model equivalents, and its error
on a member that is left out has a closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.inflation import anomalies_of
from geoassim.covariance.localization import GaspariCohn, gaspari_cohn
from geoassim.grids.blocks import Array, collect_blocks, defer
from geoassim.grids.layout import Layout
from geoassim.grids.neighbours import compact_order
from geoassim.grids.sphere import arc_of_chord, chords, great_circle
from geoassim.observations.flags import Flag
from geoassim.operators.interpolation import Stencil, partial_sums, total
from geoassim.operators.locating import Network

_PAIRS, _TRIED_POINTS = 30_000, 200
_EDGES = np.append(0, np.geomspace(0.01, 20_016, 300))
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
EVIDENCE_SHAPE = (3, len(_MIDDLES))
_CANDIDATES = np.array([float(f"{km:.2g}") for km in np.geomspace(0.03, 60_000, 150)])
# The share of the evidence that a cycle hands on to the next.
_MEMORY = 0.9
# A cycled ensemble's errors lie nearer to its own span than those of independent draws would, and
# it wants a longer cutoff. It gets the longest that loses at most this share of the best gain.
_CYCLED_TOLERANCE = 0.2

_MOST_MEMBERS, _MOST_CANDIDATES = 100, 12
# Beyond the nearest observations, one stands for all up to the next of these ranks.
_RANKS = np.append(np.arange(80), np.geomspace(80, 5000, 80).round().astype(int))
# A shorter cutoff has the truer variance, so it is preferred if it costs no more than this share
# of the error that is left, and of the error that is removed.
_TOLERANCE = 0.01


class Chosen(NamedTuple):
    evidence: np.ndarray  # the sums of r², of ρ² and of 1 in each bin of distance
    cutoff: float

    @property
    def taper(self) -> GaspariCohn:
        return GaspariCohn(f"{self.cutoff:g} km")


class CutoffChooser:
    def __init__(self, layout: Layout, localizes_errors: bool) -> None:
        """`localizes_errors` if the localization will multiply 1 / error², and not the gain."""
        self.layout, self.localizes_errors = layout, localizes_errors

    @cached_property
    def _nodes(self) -> list[tuple[cKDTree, np.ndarray]]:
        """For each grid, a tree of its points and their areas."""
        return [
            (cKDTree(np.nan_to_num(stack.grid.position, nan=3.0)), stack.grid.areas().ravel())
            for stack in self.layout.stacks
            if stack.grid.dims
        ]

    @cached_property
    def _orders(self) -> dict[int, np.ndarray]:
        """For each mesh, an order in which points that follow each other are near each other."""
        return {
            number: compact_order(np.nan_to_num(stack.grid.position), 4)
            for number, stack in enumerate(self.layout.stacks)
            if stack.grid.is_mesh
        }

    def __call__(
        self,
        members: list[Array],
        network: Network,
        Hx: Array,
        last: Chosen | None,
        key: Sequence[int],
    ) -> Chosen:
        """A `Chosen`, which is lazy if the members are. `last` is the previous cycle's."""
        random = np.random.default_rng(key)
        used = np.flatnonzero(network.qc == Flag.USED)
        layers = self._observed_layers(network, random)
        number = self._main_stack(layers[used])
        stack, (tree, areas) = self.layout.stacks[number], self._nodes[number]
        usable = used[(layers[used] >= stack.layers.start) & (layers[used] < stack.layers.stop)]
        rows = random.choice(usable, min(_PAIRS, 2 * len(usable) * len(areas)))
        distinct, which = np.unique(rows, return_inverse=True)
        nearest = tree.query(network.position[distinct])[1][which]
        if (order := self._orders.get(number)) is None:
            points, weight = _partners(nearest, stack.grid.shape, random)
        else:
            ranks, weight = _partners(np.argsort(order)[nearest], order.shape, random)
            points = order[ranks]

        ones = np.ones(len(rows))
        stencil = Stencil(np.arange(len(rows)), layers[rows], points, ones, ones).by_point()
        parts = collect_blocks(partial_sums, members[number], stencil, stack.layers.start, float)
        places = stack.grid.position[points]
        distance = great_circle(network.position[rows], places)
        pairs = _Pairs(rows, places, distance, weight * areas[points])
        search = _Search(
            pairs, used, network.position, network.error, stack.grid.spacing, self.localizes_errors
        )
        return defer(search.chosen, Hx, parts, last)

    def _observed_layers(self, network: Network, random: np.random.Generator) -> np.ndarray:
        """A layer for each observation: one that it is interpolated from, or else any."""
        count = self.layout.stacks[len(self._nodes) - 1].layers.stop
        layers = random.integers(count, size=len(network.table))
        sites = network.point_sites.take(np.argsort(abs(network.point_sites.weight)))
        layers[sites.row] = sites.layer
        for sums in network.profiles:
            layers[sums.row] = sums.main_layer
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


class _Pairs(NamedTuple):
    rows: np.ndarray
    places: np.ndarray  # of the grid points
    distance: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class _Search:
    pairs: _Pairs
    used: np.ndarray
    position: np.ndarray
    error: np.ndarray
    spacing: float
    localizes_errors: bool

    def chosen(self, Hx: np.ndarray, parts: np.ndarray, last: Chosen | None) -> Chosen:
        pairs, members = self.pairs, Hx.shape[1]
        values = total(list(parts.flat), len(pairs.rows), members, float)
        a, b = (anomalies_of(x[..., None])[..., 0] for x in (Hx[pairs.rows], values))
        evidence, known = _evidence(a, b, pairs)
        evidence += 0 if last is None else _MEMORY * last.evidence
        candidates = _CANDIDATES[min(3 * self.spacing, _CANDIDATES[-1]) <= _CANDIDATES]
        if members < 3 or not known.any():
            return Chosen(evidence, float(candidates[0]) if last is None else last.cutoff)

        taper = gaspari_cohn(_MIDDLES / candidates[:, None])
        ratio = np.median(a[known].var(axis=1, ddof=1) / self.error[pairs.rows[known]] ** 2)
        if self.localizes_errors:
            # What a weight on 1 / error² leaves of one observation's gain.
            taper *= (1 + ratio) / (1 + ratio * taper)
        gained = 2 * taper @ evidence[1] - taper**2 @ evidence[0]
        # The share of the background that an analysis keeps says how far the past still counts.
        kept = 0 if last is None else 1 / (1 + ratio)
        allowed = kept * _CYCLED_TOLERANCE * abs(gained.max())
        candidates = candidates[: np.flatnonzero(gained >= gained.max() - allowed)[-1] + 1]
        used = self.used[np.isfinite(Hx[self.used, 0])]
        cutoff = _uncrowded(self.position[used], members, _shared(evidence), candidates)
        near = np.flatnonzero(known & (pairs.distance < cutoff))
        if kept > 0.5 or not len(near):
            return Chosen(evidence, cutoff)

        # A run tries fewer points at a time, and averages over its cycles.
        share, chance = 1 if last is None else 0.25, pairs.weight[near] + 1e-300
        random = np.random.default_rng(0)
        tried = random.choice(near, int(share * _TRIED_POINTS), p=chance / chance.sum())
        shorter = candidates[candidates <= cutoff]
        best = self._best_by_leaving_out(b[tried], pairs.places[tried], Hx, shorter)
        best = best if last is None else min(best**share * last.cutoff ** (1 - share), cutoff)
        return Chosen(evidence, float(f"{best:.2g}"))

    def _best_by_leaving_out(
        self, values: np.ndarray, places: np.ndarray, Hx: np.ndarray, cutoffs: np.ndarray
    ) -> float:
        """Of ascending cutoffs, the best for values (point, member), by leaving one member out."""
        cutoffs = cutoffs[cutoffs > cutoffs[-1] / 8]
        cutoffs = cutoffs[:: -(len(cutoffs) // _MOST_CANDIDATES + 1)][::-1]
        used = self.used[np.isfinite(Hx[self.used, 0])]
        tree, errors = cKDTree(self.position[used]), np.zeros(len(cutoffs))
        for members, place in zip(_anomalies(values), places, strict=True):
            nearest = np.atleast_1d(tree.query(place, min(_RANKS[-1], tree.n))[1])
            ranks = _RANKS[len(nearest) > _RANKS]
            rows, stands_for = used[nearest[ranks]], np.diff(ranks, append=len(nearest))
            Y = _anomalies(Hx[rows]) * (stands_for**0.5 / self.error[rows])[:, None]
            weights = gaspari_cohn(great_circle(self.position[rows], place) / cutoffs[:, None])
            if not self.localizes_errors:
                weights /= 1 + (Y**2).sum(axis=1) * (1 - weights)
            errors += [_left_out(members, Y[w > 0], w[w > 0]) for w in weights]
        count = min(values.shape[1], _MOST_MEMBERS)
        removed = values.any(axis=1).sum() * (count / (count - 1)) ** 2 - errors.min()
        allowed = errors.min() + _TOLERANCE * np.clip(removed, 0, errors.min())
        return float(cutoffs[np.argmax(errors <= allowed)])


def _evidence(a: np.ndarray, b: np.ndarray, pairs: _Pairs) -> tuple[np.ndarray, np.ndarray]:
    """From both ends' anomalies (pair, member); and which pairs have a correlation."""
    with np.errstate(invalid="ignore", divide="ignore"):
        sample = (a * b).sum(axis=1) ** 2 / (a * a).sum(axis=1) / (b * b).sum(axis=1)
    known, members = np.isfinite(sample), a.shape[1]
    # Less what chance adds, r² estimates ρ².
    true = 1 - (1 - sample) * (members - 1) / max(members - 2, 1)
    distance, weight = pairs.distance[known], pairs.weight[known]
    sums = [
        np.histogram(distance, _EDGES, weights=weight * x[known])[0] for x in (sample, true, known)
    ]
    return np.array(sums) / max(weight.sum(), 1e-300), known


def _uncrowded(
    sites: np.ndarray, members: int, shared: np.ndarray, candidates: np.ndarray
) -> float:
    """The longest cutoff that gives most places no more independent observations than members.

    More would use up all the ensemble's directions (Kirchgessner, Nerger and Bunse-Gerstner 2014).
    An observation counts less the more it is correlated with its neighbours; `shared` is that ρ².
    """
    order = np.random.default_rng(0).permutation(len(sites))
    distance = arc_of_chord(chords(sites[order[:60]], sites[order[:50_000]]))
    bins = np.searchsorted(_EDGES[1:-1], distance)
    counts = np.array([np.bincount(row, minlength=len(_MIDDLES)) for row in bins])
    taper = gaspari_cohn(_MIDDLES[:, None] / candidates)
    crowding = np.median((counts @ taper) / ((counts * shared) @ taper), axis=0)
    return float(candidates[max(int((crowding <= members).sum()) - 1, 0)])


def _shared(evidence: np.ndarray) -> np.ndarray:
    """ρ² in each bin of distance."""
    _, true, weight = evidence
    known = weight > 0
    squares = np.interp(_MIDDLES, [0, *_MIDDLES[known]], [1, *true[known] / weight[known]])
    # Far off, what seems to be a correlation is chance.
    return np.minimum.accumulate(np.append(1, squares[1:]).clip(0))


def _anomalies(values: np.ndarray) -> np.ndarray:
    """Scaled so that their squares sum to the variance."""
    values = np.nan_to_num(values[:, :_MOST_MEMBERS].astype(float))
    return (values - values.mean(axis=1, keepdims=True)) / np.sqrt(values.shape[1] - 1)


def _left_out(members: np.ndarray, Y: np.ndarray, weight: np.ndarray) -> float:
    """The squared error of members that are left out in turn, over their variance.

    `Y` holds the anomalies (obs, member) of the model equivalents, in units of the errors.
    """
    if not members.any():
        return 0.0
    count, products = len(members), Y @ Y.T
    ridge = 1 / weight + 1e-10 * products.diagonal()
    solved = np.linalg.solve(products + np.diag(ridge), Y)
    gain, leverage = solved @ members, (solved * Y).sum(axis=0) + 1 / count
    missed = (members - gain @ Y) / np.maximum(1 - leverage, 1e-6)
    return float((missed @ missed + gain @ gain) / (members @ members))
