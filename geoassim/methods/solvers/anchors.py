"""Where transforms are solved: a lattice that is even on the sphere, and levels in the vertical."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A patch of so many cells each way is checked, and refined, as one.
PATCH = 4
_ROW = 2**32  # an anchor's or a patch's number is its row times this, plus its place in the row
# Where a patch is checked, in shares of its sides: once in each row and column of cells.
_PROBES = np.array([[0.4, 1.5], [1.55, 3.4], [2.45, 0.6], [3.6, 2.5]]) / PATCH


class Stencils(NamedTuple):
    """The anchors around some points, as `kernels.interpolation` takes them."""

    position: np.ndarray  # of the anchors
    first: np.ndarray
    fractions: np.ndarray


@dataclass(frozen=True)
class Lattice:
    """Rows along parallels, with fewer anchors towards the poles. Rows go on over a pole.

    A place is given by y in rows from the first, and by x in turns from Greenwich.
    """

    rows: int

    @property
    def spacing(self) -> float:
        """In radians."""
        return np.pi / self.rows

    def places(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = position.T + 0.0  # without -0, all points at a pole get the same longitude
        north = (np.arctan2(z, np.hypot(x, y)) + np.pi / 2) / self.spacing - 0.5
        return north, np.arctan2(y, x) / (2 * np.pi) % 1 % 1

    def position(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        colatitude, lon = (y + 0.5) * self.spacing, 2 * np.pi * x
        ring = np.sin(colatitude)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), -np.cos(colatitude)], -1)

    def _counts(self, row: np.ndarray) -> np.ndarray:
        """The anchors in some rows. A tight circle needs a few more than its length would give."""
        least = int(row.min())
        rings = np.abs(np.sin((np.arange(least, row.max() + 1) + 0.5) * self.spacing))
        return (np.ceil(2 * self.rows * rings) + 4)[row - least]

    def _patches_in(self, band: np.ndarray) -> np.ndarray:
        return np.ceil(self._counts(PATCH * band + PATCH // 2).clip(8) / PATCH)

    def patch_of(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        band = (y.clip(0, self.rows - 1) // PATCH).astype(int)
        return band * _ROW + (x * self._patches_in(band)).astype(int)

    def probes(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places (patch, probe)."""
        band, along = np.divmod(patches[:, None], _ROW)
        south = np.where(band, PATCH * band, -0.5)
        north = np.minimum(PATCH * (band + 1), self.rows - 0.5)
        return south + (north - south) * _PROBES[:, 0], (along + _PROBES[:, 1]) / self._patches_in(
            band
        )

    def stencils(self, y: np.ndarray, x: np.ndarray) -> Stencils:
        below = np.floor(y)
        row = below.astype(int)[:, None] + np.arange(-1, 3)
        along = x[:, None] * self._counts(row)
        before = np.floor(along)
        # That of a row's first anchor, whose place is counted from -1.
        keys = row * _ROW + before.astype(int)
        changes = keys[np.append(True, (keys[1:] != keys[:-1]).any(axis=1))]
        anchors = np.unique(np.unique(changes)[:, None] + np.arange(4))
        row, place = np.divmod(anchors, _ROW)
        position = self.position(row, (place - 1) / self._counts(row))
        fractions = np.column_stack([along - before, y - below])
        return Stencils(position, np.searchsorted(anchors, keys.T).T.copy(), fractions)


@dataclass(frozen=True, eq=False)
class Levels:
    """The anchors' `heights` (level, kind), in multiples of each kind's vertical cutoff.

    The first `even` of them are evenly spaced along one `kind`, and values lie between those. Any
    other value is on a level of its own.
    """

    heights: np.ndarray
    even: int = 0
    kind: int = 0

    @classmethod
    def of(cls, ends: np.ndarray, step: float) -> "Levels | None":
        """For layers whose heights (layer, kind, lowest | highest) are NaN where they have none.

        None means that the layers vary by column in more than one kind of height.
        """
        is_flat = not (ends[..., 0] < ends[..., 1]).any()
        own = np.unique(np.nan_to_num(ends[..., 0], nan=np.inf), axis=0)
        flat = cls(np.where(own < np.inf, own, np.nan)) if is_flat else None
        if len(kinds := np.flatnonzero(np.isfinite(ends).any(axis=(0, 2)))) != 1:
            return flat
        along = ends[:, kinds[0]]
        count = max(int(np.ceil((np.nanmax(along) - np.nanmin(along)) / step)) + 1, 4)
        heights = np.full((count + (np.isnan(along).any()), ends.shape[1]), np.nan)
        heights[:count, kinds[0]] = np.linspace(np.nanmin(along), np.nanmax(along), count)
        return flat if flat and len(own) <= len(heights) else cls(heights, count, int(kinds[0]))

    def around(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`below` and `above` of `kernels.interpolation`, for heights (layer, kind, point)."""
        if not self.even:
            ours, theirs = (np.nan_to_num(h, nan=np.inf) for h in (self.heights, heights[..., 0]))
            below = (theirs[:, None] == ours).all(axis=2).argmax(axis=1)[:, None]
            return below, np.full(below.shape, np.nan)
        nodes = self.heights[: self.even, self.kind]
        steps = (heights[:, self.kind] - nodes[0]) / (nodes[1] - nodes[0])
        below = np.nan_to_num((np.floor(steps) - 1).clip(0, self.even - 4), nan=self.even)
        return below.astype(int), steps - below - 1

    def probes(self, count: int) -> np.ndarray:
        """Heights (probe, level, kind), which together are in every gap between levels twice."""
        if not self.even:
            return np.broadcast_to(self.heights, (count, *self.heights.shape))
        gaps = (np.arange(count)[:, None] % 2 + np.arange(0, self.even - 1, 2)).clip(
            max=self.even - 2
        )
        between = (self.heights[gaps] + self.heights[gaps + 1]) / 2
        others = self.heights[self.even :]
        return np.hstack([between, np.broadcast_to(others, (count, *others.shape))])
