"""Interpolation from columns to observations, as weighted sums that split over chunks."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from geoassim.grids.horizontal import Weights
from geoassim.grids.layout import Field
from geoassim.grids.winds import EASTWARD, SCALAR, turning

# A masked node with less of the weight than this is left out; with more, it masks the row.
NEGLIGIBLE_SHARE = 1e-3
_POLAR_LATITUDE = 80


class _Entries:
    """A dataclass of arrays that share their first dimension."""

    def take(self, index: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, f.name)[index] for f in fields(self)))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        names = [f.name for f in fields(cls)]  # type: ignore[arg-type]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


@dataclass(frozen=True, eq=False)
class Sites(_Entries):
    """H(x)[row] is the sum of `weight` times the state on `layer` at (lat, lon), over its sites."""

    row: np.ndarray
    layer: np.ndarray
    weight: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    nodes: np.ndarray  # (site, 4) grid points around the site
    node_weights: np.ndarray

    def of_rows(self, rows: np.ndarray) -> Self:
        return self if np.array_equal(self.row, rows) else self.take(np.isin(self.row, rows))

    @classmethod
    def none(cls) -> "Sites":
        whole, real = np.zeros(0, int), np.zeros(0)
        return cls(whole, whole, real, real, real, np.zeros((0, 4), int), np.zeros((0, 4)))

    @classmethod
    def between_layers(
        cls, rows: np.ndarray, lat: np.ndarray, lon: np.ndarray, across: Weights, layers: Weights
    ) -> "Sites":
        at, node = np.nonzero(layers.weight)
        layer, weight = layers.index[at, node], layers.weight[at, node]
        return cls(rows[at], layer, weight, lat[at], lon[at], across.index[at], across.weight[at])


@dataclass(frozen=True, eq=False)
class Stencil(_Entries):
    """H(x)[row] is the sum of `weight` times the state on `layer` at the grid's `point`."""

    row: np.ndarray
    layer: np.ndarray
    point: np.ndarray
    weight: np.ndarray
    share: np.ndarray  # how much of the row is lost if this entry is masked

    @classmethod
    def of(
        cls, sites: Sites, factor: np.ndarray, part: float, field: Field, partner: Field | None
    ) -> "Stencil":
        """The grid points behind sites on one field. Winds near a pole are turned to the site.

        Each site counts times its `factor`, and all together make up `part` of their rows.
        """
        site, node = np.nonzero(sites.node_weights)
        share = sites.weight[site] * sites.node_weights[site, node]
        weight, share = share * factor[site], share * part
        plain = cls(sites.row[site], sites.layer[site], sites.nodes[site, node], weight, share)
        if field.component == SCALAR or field.x_axis is not None:
            return plain
        lat, lon = field.grid.lat.flat[plain.point], field.grid.lon.flat[plain.point]
        cosine, sine = turning(lat, lon, sites.lat[site], sites.lon[site])
        polar = (np.abs(sites.lat[site]) > _POLAR_LATITUDE) | (cosine < 0)
        if partner is None or partner.grid is not field.grid:
            return cls(
                plain.row, plain.layer, plain.point, np.where(cosine < 0, -weight, weight), share
            )
        share = np.where(polar, share / 2, share)
        own = cls(plain.row, plain.layer, plain.point, weight * np.where(polar, cosine, 1), share)
        layer = plain.layer - field.first_layer + partner.first_layer
        sign = 1 if field.component == EASTWARD else -1
        other = cls(plain.row, layer, plain.point, sign * sine * weight, share)
        return cls.joined([own, other.take(polar)])

    def by_point(self) -> "Stencil":
        return self.take(np.argsort(self.point, kind="stable"))

    def on(self, points: np.ndarray) -> tuple["Stencil", np.ndarray]:
        """Of one that is sorted by point: the part on some points, and where among them it is."""
        near = self.take(slice(*np.searchsorted(self.point, [points[0], points[-1] + 1])))
        at = np.searchsorted(points, near.point)
        inside = points[at] == near.point
        return (near, at) if inside.all() else (near.take(inside), at[inside])


@dataclass(frozen=True, eq=False)
class PartialSums:
    """What one block adds to the rows that touch it."""

    rows: np.ndarray
    sums: np.ndarray  # (row, member)
    lost: np.ndarray  # the share that fell on masked points


class Gather:
    """The part of a stencil, sorted by point, on a block whose first layer is `first`."""

    def __init__(self, stencil: Stencil, points: np.ndarray, first: int) -> None:
        near, at = stencil.on(points)
        nodes, node = np.unique((near.layer - first) * len(points) + at, return_inverse=True)
        self.layer, self.at = np.divmod(nodes, len(points))
        self.rows, row = np.unique(near.row, return_inverse=True)
        shape = len(self.rows), len(nodes)
        self.weights = csr_array((near.weight, (row, node)), shape)
        self.shares = csr_array((near.share, (row, node)), shape)

    def __call__(self, block: np.ndarray, dtype: type) -> PartialSums:
        values = block[self.layer, :, self.at].astype(float, copy=False)
        masked = ~np.isfinite(values).all(axis=1)
        values[masked] = 0
        return PartialSums(
            self.rows, (self.weights @ values).astype(dtype, copy=False), self.shares @ masked
        )


def partial_sums(
    block: np.ndarray, points: np.ndarray, stencil: Stencil, first: int, dtype: type
) -> PartialSums:
    return Gather(stencil, points, first)(block, dtype)


def total(parts: list[PartialSums], count: int, members: int, dtype: type) -> np.ndarray:
    """H(x) (obs, member): NaN on a mask, and for observations that no stencil has."""
    sums: np.ndarray = np.zeros((count, members), dtype)
    lost, touched = np.zeros(count), np.zeros(count, bool)
    for part in parts:
        sums[part.rows] += part.sums
        lost[part.rows] += part.lost
        touched[part.rows] = True
    sums /= np.where(touched & (lost < NEGLIGIBLE_SHARE), 1 - lost, np.nan)[:, None]
    return sums
