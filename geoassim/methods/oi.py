"""Optimal interpolation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from geoassim.covariance.static import Places, StaticCovariance, std_at
from geoassim.covariance.trend import TrendKind, check_trend
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.winds import BLEND
from geoassim.methods.base import Linearisation, StaticMethod
from geoassim.methods.slots import INCREMENT, MEAN, SUMMARIES, VARIANCE, Part
from geoassim.methods.solvers.dense import System, UsualMean
from geoassim.methods.solvers.tiled import Tiles
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites

_TILED_ABOVE = 5000


@dataclass(frozen=True)
class OI(StaticMethod):
    """Optimal interpolation: x + B Hᵀ (H B Hᵀ + R)⁻¹ (y - H x), with its error variance.

    This is simple kriging of the innovations. The covariance is evaluated at each observation's
    own position, so the grid's spacing does not blur it.

    Parameters
    ----------
    covariance
        The background's error covariance, a dict with one for each field, or a matrix.
    bounds
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        The mean is clipped to them.
    trend
        Let each observed field be off by an unknown "constant" (ordinary kriging), or by a
        "linear" function of latitude and longitude (universal kriging). Its uncertainty counts in
        the variance. Each time of the background has its own; one without observations gets the
        others' average, and their scatter in its variance.
    tiles
        Solve by overlapping tiles, each with some 500 observations, which is nearly exact. By
        default that is done above 5,000 correlated observations.
    """

    _: KW_ONLY
    trend: TrendKind = None
    tiles: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_trend(self.trend)

    def _update(
        self, innovations: Innovations, prior: StaticCovariance, linear: Linearisation
    ) -> "_Update":
        return solve(innovations, prior, linear.sites, self.trend, self.tiles)


def solve(
    innovations: Innovations,
    prior: StaticCovariance,
    sites: Sites,
    trend: TrendKind = None,
    tiles: bool | None = False,
) -> "_Update":
    """The update for linear operators."""
    sites = sites.take(np.isin(sites.row, innovations.rows))
    of_layer, of_row = _independent_sets(prior, sites, innovations.rows, trend is not None)
    if innovations.correlation is not None:
        of_layer = np.where(np.isin(of_layer, of_row), -1, of_layer)
        of_row = np.full(len(of_row), -1)
    systems: list[System | _Tiled | UsualMean | None] = [None] * len(of_layer)
    weights = innovations.departure / innovations.error**2
    for label in np.intersect1d(of_layer, of_row):
        chosen = np.flatnonzero(of_row == label)
        system: System | _Tiled
        if innovations.correlation is None and (
            len(chosen) > _TILED_ABOVE if tiles is None else tiles
        ):
            system = _Tiled(prior, sites, innovations, chosen, trend)
            weights[chosen] = np.nan
        else:
            system = System(prior, sites, innovations, chosen, trend)
            weights[chosen] = system.weights
        for layer in np.flatnonzero(of_layer == label):
            systems[layer] = system
    if trend is not None:
        _fill_unobserved_times(prior, sites, systems)
    return _Update(prior, systems, weights)


def _fill_unobserved_times(prior: StaticCovariance, sites: Sites, systems: list[Any]) -> None:
    layers, is_empty = prior.layers, np.array([system is None for system in systems])
    for name in np.intersect1d(layers.field[is_empty], layers.field[~is_empty]):
        own = np.flatnonzero((layers.field == name) & ~is_empty)
        # Amid the stations, a place that is correlated with nothing gets the trend alone.
        at = np.flatnonzero(layers.field[sites.layer] == name)
        position = unit_vectors(sites.lat[at], sites.lon[at])
        middle = at[[(position @ position.mean(axis=0)).argmax()]]
        where, found = (sites.lat[middle], sites.lon[middle]), []
        for layer in own[np.unique(layers.time_index[own], return_index=True)[1]]:
            piece = next(systems[layer].pieces(unit_vectors(*where)))[0]
            found.append(piece.at_places(Places(np.array([layer]), *where), np.zeros(1)))
        usual = UsualMean(*np.array(found)[..., 0].T)
        for layer in np.flatnonzero((layers.field == name) & is_empty):
            systems[layer] = usual


def _independent_sets(
    prior: StaticCovariance, sites: Sites, rows: np.ndarray, whole_fields: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Labels for layers and for rows, such that different labels share no information."""
    same_field = prior.layers.field[:, None] == prior.layers.field
    is_vector = (np.abs(sites.lat) > BLEND[0]).any() or any(
        m._is_nondivergent for m in prior.models
    )
    linked = (prior.across != 0) & (same_field | is_vector | (not prior.models))
    time = prior.layers.time_index
    linked |= same_field & (time[:, None] == time) & whole_fields
    entries = np.ones(len(sites.row)), (np.searchsorted(rows, sites.row), sites.layer)
    sees = csr_array(entries, shape=(len(rows), len(linked)))
    graph = block_array([[csr_array(linked), sees.T], [sees, None]])
    _, labels = connected_components(graph, directed=False)
    return labels[: len(linked)], labels[len(linked) :]


class _Tiled:
    """A set of observations whose systems are made tile by tile, as points ask for them."""

    def __init__(
        self,
        prior: StaticCovariance,
        sites: Sites,
        innovations: Innovations,
        chosen: np.ndarray,
        trend: TrendKind,
    ) -> None:
        self.prior, self.innovations, self.chosen = prior, innovations, chosen
        self.trend, self.tiles = trend, Tiles(innovations.position[chosen])
        self.sites = sites.take(np.argsort(sites.row, kind="stable"))

    def pieces(self, position: np.ndarray) -> Iterator[tuple[System, np.ndarray, Any]]:
        for near, at, weight in self.tiles.covering(position):
            chosen = self.chosen[near]
            rows = self.innovations.rows[chosen]
            first, last = np.searchsorted(self.sites.row, [rows, rows + 1])
            ends = np.cumsum(last - first)
            sites = self.sites.take(np.arange(ends[-1]) + np.repeat(last - ends, last - first))
            system = System(self.prior, sites, self.innovations, chosen, self.trend)
            for _, some, _ in system.pieces(position[at]):
                yield system, at[some], weight[some]


@dataclass(frozen=True, eq=False)
class _Update:
    prior: StaticCovariance
    systems: list["System | _Tiled | UsualMean | None"]  # for each layer
    weights: np.ndarray  # (H B Hᵀ + R)⁻¹ times the departure; NaN in tiles
    increments: list[np.ndarray] | None = None  # for each stack, in place of the systems' own

    @property
    def solved(self) -> list["System | _Tiled"]:
        return [one for one in dict.fromkeys(self.systems) if isinstance(one, System | _Tiled)]

    def seen_at(self, sites: Sites, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The increment and the error variance that each of `count` other rows sees."""
        rows = np.arange(count)
        increment, variance = np.zeros(count), self.prior.observed_variance(sites, rows)
        located, first = np.unique(sites.row, return_index=True)
        position = unit_vectors(sites.lat[first], sites.lon[first])
        for system in self.solved:
            sums, total = np.zeros((2, count)), np.zeros(count)
            for piece, some, weight in system.pieces(position):
                sums[:, located[some]] += weight * np.array(piece.at_rows(sites, located[some]))
                total[located[some]] += weight
            more, change = sums / np.where(total > 0, total, 1)
            increment, variance = increment + more, variance + change
        return increment, np.maximum(variance, 0)

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        valid = np.isfinite(block[:, 0])
        std = std_at(self.prior.std[part.number], points, valid)
        result = np.empty((len(block), SUMMARIES, len(points)))
        result[:, INCREMENT] = np.where(valid, 0, np.nan)
        result[:, VARIANCE] = np.where(valid, std**2, np.nan)
        own = self.systems[part.layers]
        for system in dict.fromkeys(filter(None, own)):
            layers = [layer for layer, other in enumerate(own) if other is system]
            wanted = np.flatnonzero(valid[layers].any(axis=0))
            sums = np.zeros((len(layers), 2, len(wanted)))
            total = np.zeros(len(wanted))
            for piece, some, weight in system.pieces(part.grid.position[points[wanted]]):
                at = wanted[some]
                where = part.grid.lat.flat[points[at]], part.grid.lon.flat[points[at]]
                total[some] += weight
                for layer, of_layer in zip(layers, sums, strict=True):
                    places = Places(np.full(len(at), part.layers.start + layer), *where)
                    of_layer[:, some] += weight * np.array(piece.at_places(places, std[layer, at]))
            sums /= np.where(total > 0, total, np.nan)
            for layer, (increment, change) in zip(layers, sums, strict=True):
                result[layer, INCREMENT, wanted] += increment
                result[layer, VARIANCE, wanted] += change
        result[:, VARIANCE] = np.maximum(result[:, VARIANCE], 0)
        if self.increments is not None:
            result[:, INCREMENT] = np.where(valid, self.increments[part.number][:, points], np.nan)
        result[:, MEAN] = block[:, 0] + np.where(valid, result[:, INCREMENT], 0)
        return result
