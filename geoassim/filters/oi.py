"""Optimal interpolation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from geoassim.covariance.layers import std_at
from geoassim.covariance.static import Places, StaticCovariance
from geoassim.errors import InputError, listing, warn
from geoassim.filters.method import (
    INCREMENT,
    MEAN,
    SUMMARIES,
    VARIANCE,
    Linearisation,
    Part,
    StaticMethod,
)
from geoassim.filters.oi_tiles import Tiles
from geoassim.grids.winds import BLEND
from geoassim.observations.innovations import Innovations
from geoassim.observations.stencil import Sites

_MOST_OBSERVATIONS, _TILED_ABOVE = 20_000, 5000
# Correlations are made in pieces of about this many values, which stay in the cache.
_PIECE = 2**18
_FEWEST_POINTS = 768


@dataclass(frozen=True)
class OI(StaticMethod):
    """Optimal interpolation: x + B Hᵀ (H B Hᵀ + R)⁻¹ (y - H x), with its error variance.

    This is simple kriging of the innovations. The covariance is evaluated at each observation's
    own position, so the grid's spacing does not blur it.

    Parameters
    ----------
    covariance
        The background's error covariance, a dict with one for each field, or a matrix.
    estimate_mean
        Let each observed field be off by an unknown constant, and count that constant's
        uncertainty in the variance. This is ordinary kriging.
    tiles
        Solve by overlapping tiles, each with some 500 observations, which is nearly exact. By
        default that is done above 5,000 correlated observations.
    """

    _: KW_ONLY
    estimate_mean: bool = False
    tiles: bool | None = None

    def _update(
        self, innovations: Innovations, prior: StaticCovariance, linear: Linearisation
    ) -> "_Update":
        return solve(innovations, prior, linear.sites, self.estimate_mean, self.tiles)


def solve(
    innovations: Innovations,
    prior: StaticCovariance,
    sites: Sites,
    estimate_mean: bool = False,
    tiles: bool | None = False,
) -> "_Update":
    """The update for linear operators."""
    sites = sites.take(np.isin(sites.row, innovations.rows))
    of_layer, of_row = _independent_sets(prior, sites, innovations.rows, estimate_mean)
    if innovations.correlation is not None:
        of_layer, of_row = (
            np.where(np.isin(of_layer, of_row), -1, of_layer),
            np.full(len(of_row), -1),
        )
    systems: list[_System | _Tiled | None] = [None] * len(of_layer)
    weights = innovations.departure / innovations.error**2
    for label in np.intersect1d(of_layer, of_row):
        chosen = np.flatnonzero(of_row == label)
        system: _System | _Tiled
        if innovations.correlation is None and (
            len(chosen) > _TILED_ABOVE if tiles is None else tiles
        ):
            system = _Tiled(prior, sites, innovations, chosen, estimate_mean)
        else:
            system = _System(prior, sites, innovations, chosen, estimate_mean)
            weights[chosen] = system.weights
        for layer in np.flatnonzero(of_layer == label):
            systems[layer] = system
    return _Update(prior, systems, weights)


def _independent_sets(
    prior: StaticCovariance, sites: Sites, rows: np.ndarray, whole_fields: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Labels for layers and for rows, such that different labels share no information."""
    same_field = prior.layers.field[:, None] == prior.layers.field
    is_vector = (np.abs(sites.lat) > BLEND[0]).any() or any(
        m._is_nondivergent for m in prior.models
    )
    linked = (prior.across != 0) & (same_field | is_vector | (not prior.models))
    linked |= same_field & whole_fields
    entries = np.ones(len(sites.row)), (np.searchsorted(rows, sites.row), sites.layer)
    sees = csr_array(entries, shape=(len(rows), len(linked)))
    graph = block_array([[csr_array(linked), sees.T], [sees, None]])
    _, labels = connected_components(graph, directed=False)
    return labels[: len(linked)], labels[len(linked) :]


class _System:
    """One set of observations, whitened: with H B Hᵀ + R = L Lᵀ, everything is held times L⁻¹."""

    def __init__(
        self,
        prior: StaticCovariance,
        sites: Sites,
        innovations: Innovations,
        chosen: np.ndarray,
        estimate_mean: bool,
    ) -> None:
        rows = innovations.rows[chosen]
        self.prior = prior
        self.loadings: Any
        self.places, self.loadings = prior.loadings(sites, rows)
        if (size := max(self.loadings.shape)) > _MOST_OBSERVATIONS:
            raise InputError(
                f"{size:,} correlated observations are too many for one solve "
                f"(at most {_MOST_OBSERVATIONS:,}). Use OI with tiles, or thin them."
            )
        matrix = self.loadings @ (self.loadings @ prior.correlation(self.places, self.places)).T
        if innovations.correlation is not None:
            error = innovations.whiten.error
            matrix += (innovations.correlation - np.eye(len(rows))) * np.outer(error, error)
        self.whiten = _inverse_root(matrix, innovations.error[chosen] ** 2)
        self.residual = self.whiten @ innovations.departure[chosen]
        self.offset_fields: list[str] = []
        if estimate_mean:
            self._estimate_offsets(sites.take(np.isin(sites.row, rows)), rows)
        self.weights = self.residual @ self.whiten
        # With one place a row, the loadings are a mere scaling, which the factor can carry.
        if (np.diff(self.loadings.indptr) == 1).all():
            self.places = self.places.take(self.loadings.indices)
            self.whiten *= self.loadings.data
            self.loadings = None

    def _estimate_offsets(self, sites: Sites, rows: np.ndarray) -> None:
        """Generalised least squares for one constant a field."""
        names, which = np.unique(self.prior.layers.field[sites.layer], return_inverse=True)
        effect = np.zeros((len(rows), len(names)))
        np.add.at(effect, (np.searchsorted(rows, sites.row), which), sites.weight)
        self.offset_fields, self.offset_effect = names.tolist(), self.whiten @ effect
        information = self.offset_effect.T @ self.offset_effect
        blind = np.abs(effect).max(axis=0) <= 1e-6 * np.abs(sites.weight).max()
        scale = np.sqrt(information.diagonal())
        if blind.any() or np.linalg.cond(information / np.outer(scale, scale)) > 1e12:
            raise InputError(
                f"These observations cannot fix the mean of {listing(names)}. Leave out "
                "estimate_mean."
            )
        self.offset_covariance = np.linalg.inv(information)
        self.offsets = self.offset_covariance @ (self.offset_effect.T @ self.residual)
        self.residual -= self.offset_effect @ self.offsets

    def pieces(self, position: np.ndarray) -> Iterator[tuple["_System", np.ndarray, Any]]:
        """Systems, each with some of the points and its weight at them."""
        step = max(_PIECE // len(self.places), _FEWEST_POINTS)
        for start in range(0, len(position), step):
            yield self, np.arange(start, min(start + step, len(position))), 1.0

    def seen_at(self, sites: Sites, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increment that other rows see, and the change in their error variance."""
        places, loadings = self.prior.loadings(sites, rows)
        seen = (loadings @ self.prior.correlation(places, self.places)).T
        white = self.whiten @ (seen if self.loadings is None else self.loadings @ seen)
        increment, change = self.residual @ white, -(white**2).sum(axis=0)
        if self.offset_fields:
            field, at = self.prior.layers.field[sites.layer], np.searchsorted(rows, sites.row)
            own = np.array(
                [
                    np.bincount(at, sites.weight * (field == n), len(rows))
                    for n in self.offset_fields
                ]
            )
            unexplained = own - self.offset_effect.T @ white
            increment += self.offsets @ own
            change += (unexplained * (self.offset_covariance @ unexplained)).sum(axis=0)
        return increment, change

    def gain(self, places: Places, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increment and the error variance at places on one layer."""
        seen = self.prior.correlation(places, self.places).T
        if self.loadings is not None:
            seen = self.loadings @ seen
        white = dtrmm(1.0, self.whiten, seen, lower=True, overwrite_b=True)
        increment = std * (self.residual @ white)
        variance = std**2 * np.maximum(1 - np.einsum("op,op->p", white, white), 0)
        if self.offset_fields:
            own = np.equal(self.offset_fields, self.prior.layers.field[places.layer[0]])
            unexplained = own[:, None] - std * (self.offset_effect.T @ white)
            increment += own @ self.offsets
            variance += (unexplained * (self.offset_covariance @ unexplained)).sum(axis=0)
        return increment, variance


class _Tiled:
    """A set of observations whose systems are made tile by tile, as points ask for them."""

    def __init__(
        self,
        prior: StaticCovariance,
        sites: Sites,
        innovations: Innovations,
        chosen: np.ndarray,
        estimate_mean: bool,
    ) -> None:
        self.prior, self.innovations, self.chosen = prior, innovations, chosen
        self.estimate_mean, self.tiles = estimate_mean, Tiles(innovations.position[chosen])
        self.sites = sites.take(np.argsort(sites.row, kind="stable"))

    def pieces(self, position: np.ndarray) -> Iterator[tuple[_System, np.ndarray, Any]]:
        for near, at, weight in self.tiles.covering(position):
            chosen = self.chosen[near]
            rows = self.innovations.rows[chosen]
            first, last = np.searchsorted(self.sites.row, [rows, rows + 1])
            ends = np.cumsum(last - first)
            sites = self.sites.take(np.arange(ends[-1]) + np.repeat(last - ends, last - first))
            system = _System(self.prior, sites, self.innovations, chosen, self.estimate_mean)
            for _, some, _ in system.pieces(position[at]):
                yield system, at[some], weight[some]


def _inverse_root(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """L⁻¹, where L Lᵀ is the matrix with the noise on its diagonal."""
    signal = matrix.diagonal().copy()
    for floor in (1e-13, 1e-11, 1e-9):
        np.fill_diagonal(matrix, signal + np.maximum(noise, floor * signal))
        try:
            lower = cholesky(matrix.T, lower=True, check_finite=False)
        except LinAlgError:
            continue
        if (noise < floor * signal).any():
            warn(
                "Some observation errors are too small beside the background's for float64. They "
                f"are raised to {np.sqrt(floor):.0e} of its standard deviation."
            )
        return dtrtri(lower, lower=True, overwrite_c=True)[0]
    raise InputError("The observations' covariance is singular. Give them larger errors.")


@dataclass(frozen=True, eq=False)
class _Update:
    prior: StaticCovariance
    systems: list["_System | _Tiled | None"]  # for each layer
    weights: np.ndarray  # (H B Hᵀ + R)⁻¹ times the departure
    increments: list[np.ndarray] | None = None  # for each stack, in place of the systems' own

    def seen_at(self, sites: Sites, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The increment and the error variance that each of `count` other rows sees."""
        rows = np.arange(count)
        increment, variance = np.zeros(count), self.prior.variance_seen(sites, rows)
        for system in dict.fromkeys(filter(None, self.systems)) if len(sites.row) else ():
            if isinstance(system, _Tiled):
                raise InputError(
                    "OI by tiles cannot be scored. Thin the observations, or use tiles=False."
                )
            more, change = system.seen_at(sites, rows)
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
            sums, total = np.zeros((len(layers), 2, len(wanted))), np.zeros(len(wanted))
            for piece, some, weight in system.pieces(part.grid.position[points[wanted]]):
                at = wanted[some]
                where = part.grid.lat.flat[points[at]], part.grid.lon.flat[points[at]]
                total[some] += weight
                for layer, of_layer in zip(layers, sums, strict=True):
                    places = Places(np.full(len(at), part.layers.start + layer), *where)
                    of_layer[:, some] += weight * np.array(piece.gain(places, std[layer, at]))
            for layer, of_layer in zip(
                layers, sums / np.where(total > 0, total, np.nan), strict=True
            ):
                result[layer, INCREMENT, wanted], result[layer, VARIANCE, wanted] = np.where(
                    valid[layer, wanted], of_layer, np.nan
                )
        if self.increments is not None:
            result[:, INCREMENT] = np.where(valid, self.increments[part.number][:, points], np.nan)
        result[:, MEAN] = block[:, 0] + np.where(valid, result[:, INCREMENT], 0)
        return result
