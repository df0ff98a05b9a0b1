"""The LETKF with its transform solved at anchors and interpolated (Yang et al. 2009).

Patch by patch, the interpolation is compared with exact columns, and where it misses the tolerance
a closer lattice is tried, until exact columns cost no more. The columns that are compared hold the
H(x) of the nearest observations, which is how an observed field varies there, and random members,
which is how an unrelated one does. So all depends on the observations alone, and not on chunks.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.localization import Heights
from geoassim.estimates.base import INCREMENT, SUMMARIES, VARIANCE, Part
from geoassim.grids.neighbours import compact_order
from geoassim.grids.sphere import EARTH_RADIUS_KM
from geoassim.methods.kernels.loading import as_input, ran
from geoassim.methods.solvers.anchors import PATCH, Lattice, Levels, Stencils
from geoassim.methods.solvers.local import LocalDomains
from geoassim.progress import step

# Cubic interpolation misses by about this tolerance with so many steps to a cutoff. Each further
# lattice is closer by a factor, and the error falls as a power of that.
_USUAL_TOLERANCE, _USUAL_STEPS, _CLOSER, _POWER = 0.05, 4.0, 1.4, 4
_LEAST_SAVING = 2.5  # values for each anchor
# With fewer observations in reach each one's cutoff is an edge, and an exact column is cheap.
_MANY = 16
_PROBED_OBSERVED, _PROBED_RANDOM = 4, 4
_MARGIN = 0.7  # of the tolerance, for what the probes do not see
_TABLE_BYTES, _MOST_POINTS = 2**26, 2**18  # in one batch of patches


class Interpolated:
    """An `Update`. `spacings` are those of each stack's grid, in kilometres."""

    def __init__(
        self, exact: LocalDomains, heights: Heights, tolerance: float, spacings: list[float]
    ) -> None:
        self.exact, self.heights, self.tolerance, self.spacings = (
            exact,
            heights,
            tolerance,
            spacings,
        )
        self.cutoff = exact.shortest / EARTH_RADIUS_KM
        self.steps = max(_USUAL_STEPS * (_USUAL_TOLERANCE / tolerance) ** (1 / _POWER), 3)
        # A kind of height that no observation has makes no difference.
        self.counts = np.isin(
            np.arange(heights.observed.shape[1]), heights.which[np.isfinite(heights.own)]
        )
        ends = [[(np.min(one), np.max(one)) for one in own] for own in heights.of_layers]
        # A layer that lacks its height in some columns has no range to interpolate in.
        self.has_ranges = not any(
            np.isfinite(heights.of_layers[layer][kind]).any()
            for layer, kind in np.argwhere(np.isnan(ends).any(axis=2) & self.counts)
        )
        self.ends = np.where(self.counts[:, None], ends, np.nan)

    def reach(self) -> float:
        """In kilometres beyond the cutoff: the far side of a patch, and the anchors around that."""
        return EARTH_RADIUS_KM * self._lattice(0).spacing * (2 * PATCH + 3)

    def restricted(self, rows: np.ndarray, points: np.ndarray, part: Part) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("_nearest", None)
        other.exact = self.exact.restricted(rows, points, part)
        other.heights = self.heights.restricted(rows, points, part.layers)
        return other

    def __sizeof__(self) -> int:
        return self.exact.__sizeof__()

    def rows_near(self, part: Part) -> np.ndarray:
        return self.exact.rows_near(part, self.reach())

    def _lattice(self, number: int) -> Lattice:
        return Lattice(max(int(np.ceil(np.pi / self.cutoff * self.steps * _CLOSER**number)), 8))

    def _lattices(self, part: Part) -> Iterator[tuple[Lattice, Levels]]:
        """From the widest on, as long as they save work."""
        ends, spacing = self.ends[part.layers], self.spacings[part.number] / EARTH_RADIUS_KM
        distinct = len(np.unique(np.nan_to_num(ends, nan=np.inf), axis=0))
        for number in range(20 if self.has_ranges and spacing and part.grid.dims else 0):
            lattice = self._lattice(number)
            if (levels := Levels.of(ends, 1 / self.steps / _CLOSER**number)) is None:
                return
            if (lattice.spacing / spacing) ** 2 * distinct / len(levels.heights) < _LEAST_SAVING:
                return
            yield lattice, levels

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        lattices = [] if part.is_exact or not len(self.exact.cutoff) else list(self._lattices(part))
        if not lattices or not ran("interpolation", "compile_for", block.dtype):
            return self.exact(block, points, part)
        from geoassim.methods.kernels import interpolation as kernel

        result = np.empty((len(block), SUMMARIES + block.shape[1], len(points)), block.dtype)
        block, position = as_input(block), part.grid.position
        is_left = np.ones((len(block), len(points)), bool)
        turn = np.where(np.isfinite(position[:, 0]), 0, len(lattices))
        with step("Interpolating transforms", len(points)) as interpolating:
            for number, (lattice, levels) in enumerate(lattices):
                for at, y, x, patches, patch in self._batches(
                    lattice, levels, position, turn == number
                ):
                    batch = _Batch(self, kernel, lattice, levels, y, x, patches)
                    excess = batch.errors() / (_MARGIN * self.tolerance)
                    # A patch that no probe could check gets no interpolation.
                    ahead = np.ceil(np.log(np.maximum(excess, 1)) / np.log(_CLOSER**_POWER))
                    turn[at] += np.nan_to_num(ahead).clip(max=len(lattices)).astype(int)[patch]
                    if (holds := np.flatnonzero(turn[at] == number)).size:
                        heights = self._heights(part, points[at[holds]])
                        fate = batch.apply(block, at[holds], holds, heights, result)
                        is_unchecked = np.isnan(excess[patch[holds]]) & (
                            fate == kernel.INTERPOLATED
                        )
                        is_left[:, at[holds]] = (fate == kernel.LEFT) | is_unchecked
                    interpolating.advance(len(holds))
        self.exact.fill(block, points, part, result, is_left)
        return result

    def _heights(self, part: Part, points: np.ndarray) -> np.ndarray:
        """Those (layer, kind, point) of a block, with one point if all agree."""
        varies = (self.ends[part.layers, :, 0] < self.ends[part.layers, :, 1]).any()
        layers = range(part.layers.start, part.layers.stop)
        found = np.array([self.heights.at(n, points if varies else points[:1]) for n in layers])
        return np.where(self.counts[:, None], found, np.nan)

    def _batches(
        self, lattice: Lattice, levels: Levels, position: np.ndarray, is_due: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Points, their places, their patches, and each point's number among those."""
        if not len(due := np.flatnonzero(is_due)):
            return
        y, x = lattice.places(position[due])
        patches, patch = np.unique(lattice.patch_of(y, x), return_inverse=True)
        anchors = _TABLE_BYTES / (4 * len(levels.heights) * self.exact.used.Hx.shape[1] ** 2)
        most = min((max(anchors**0.5 - 3, 0) / PATCH) ** 2, _MOST_POINTS * len(patches) / len(due))
        size = max(int(most), 1)
        order = compact_order(lattice.position(*lattice.probes(patches)).mean(axis=1), size)
        batch, within = np.divmod(np.argsort(order)[patch], size)
        by_batch = np.argsort(batch, kind="stable")
        for number, at in enumerate(np.split(by_batch, np.cumsum(np.bincount(batch))[:-1])):
            yield due[at], y[at], x[at], patches[order[number * size :][:size]], within[at]

    @cached_property
    def _nearest(self) -> cKDTree:
        observed = np.where(self.counts, self.heights.observed, np.nan)
        places = self.in_cutoffs(self.exact.used.position, observed)
        # Without ties, the nearest are the same among all observations and among a block's.
        places[:, :3] += 1e-7 * (self.exact.used.rows[:, None] * np.sqrt([2, 3, 5]) % 1)
        return cKDTree(places)

    def in_cutoffs(self, position: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """What has no height is put amid the layers."""
        middle = np.where(np.isfinite(self.ends), self.ends, 0).mean(axis=(0, 2))
        return np.hstack([position / self.cutoff, np.where(np.isnan(heights), middle, heights)])

    def probe_members(self, position: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """A block (layer, member, probe). It is NaN where no observation is near."""
        used, places = self.exact.used, self.in_cutoffs(position, heights)
        ranks = np.arange(_PROBED_OBSERVED) + 1
        near = self._nearest.query(places, ranks, distance_upper_bound=1)[1]
        Y = used.scaled(np.minimum(near.T.ravel(), len(used.rows) - 1))[0]
        Y[near.T.ravel() == len(used.rows)] = np.nan
        Y = Y.reshape(_PROBED_OBSERVED, len(position), -1).transpose(0, 2, 1)
        random = np.random.default_rng(0).standard_normal((_PROBED_RANDOM, Y.shape[1], 1))
        return np.concatenate([Y, np.broadcast_to(random, (_PROBED_RANDOM, *Y.shape[1:]))])


class _Batch:
    """The anchors of some patches, solved. Its points are the given ones, and then the probes."""

    def __init__(
        self,
        update: Interpolated,
        kernel: Any,
        lattice: Lattice,
        levels: Levels,
        y: np.ndarray,
        x: np.ndarray,
        patches: np.ndarray,
    ) -> None:
        self.update, self.kernel, self.levels, self.given = update, kernel, levels, len(y)
        north, east = lattice.probes(patches)
        self.probes = lattice.position(north, east)
        self.stencils: Stencils = lattice.stencils(np.append(y, north), np.append(x, east))
        anchors, count = self.stencils.position, len(levels.heights)
        members = update.exact.used.Hx.shape[1]
        # The analysis of members that are the identity is the transform itself.
        identity = np.eye(members, dtype=np.float32)[..., None]
        heights = np.tile(levels.heights, (len(anchors), 1))
        solved, found, order = self._exactly(identity, anchors.repeat(count, axis=0), heights)
        found = found[np.argsort(order)].reshape(-1, count)
        self.reached = np.where(found < min(_MANY, members / 2), np.sign(found), kernel.MANY)
        self.table = kernel.table_of(solved[:, SUMMARIES:], order)

    def _exactly(
        self, block: np.ndarray, position: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The analysis, each place's count of observations, and the order of those two."""
        order, own = (
            compact_order(self.update.in_cutoffs(position, heights), 4),
            self.update.heights,
        )
        block = block[..., order] if block.shape[2] > 1 else block
        places = position[order], heights[order].T, own.which, own.own
        return *self.update.exact.anywhere(block, *places), order

    def errors(self) -> np.ndarray:
        """For each patch, the rms distance of mean and spread from the exact ones, in spreads."""
        patches, count = self.probes.shape[:2]
        heights = np.tile(self.levels.probes(count), (patches, 1, 1))  # (probe, level, kind)
        probes, levels, kinds = heights.shape
        position = self.probes.reshape(-1, 3).repeat(levels, axis=0)
        members = self.update.probe_members(position, heights.reshape(-1, kinds))
        members /= np.abs(members).max(axis=1, keepdims=True).clip(1e-300)
        members = members.astype(np.float32)
        exact, _, order = self._exactly(members, position, heights.reshape(-1, kinds))

        def by_column(array: np.ndarray) -> np.ndarray:
            """With the levels among the layers."""
            split = array.reshape(*array.shape[:2], probes, levels)
            return np.moveaxis(split, 3, 1).reshape(-1, array.shape[1], probes)

        block, exact = as_input(by_column(members)), by_column(exact[..., np.argsort(order)])
        found, own = np.empty_like(exact, order="C"), np.arange(probes)
        heights = np.tile(heights.transpose(1, 2, 0), (len(members), 1, 1))
        fate = self.apply(block, own, self.given + own, heights, found)
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = np.sqrt(exact[:, VARIANCE])
            squares = ((found[:, INCREMENT] - exact[:, INCREMENT]) / spread) ** 2
            squares += (np.sqrt(found[:, VARIANCE]) / spread - 1) ** 2
            counts = (fate == self.kernel.INTERPOLATED) & ~np.isnan(squares)
            sums, numbers = (
                one.reshape(len(members), levels, patches, count).sum(axis=(1, 3))
                for one in (np.where(counts, squares, 0), counts)
            )
            kinds_of_field = slice(_PROBED_OBSERVED), slice(_PROBED_OBSERVED, None)
            means = (sums[one].sum(axis=0) / numbers[one].sum(axis=0) for one in kinds_of_field)
            return np.sqrt(np.fmax(*means))

    def apply(
        self,
        block: np.ndarray,
        at: np.ndarray,
        own: np.ndarray,
        heights: np.ndarray,
        result: np.ndarray,
    ) -> np.ndarray:
        """Analyse the block's points `at`, which are its `own`. Returns each value's fate."""
        fate = np.empty((len(block), len(at)), np.int8)
        _, first, fractions = self.stencils
        places = first[own], fractions[own], *map(np.ascontiguousarray, self.levels.around(heights))
        self.kernel.interpolate(block, at, *places, self.table, self.reached, result, fate)
        return fate
