"""Solve in observation space: once for each set of observations that shares no information."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from geoassim.covariance.static import Places, StaticCovariance, std_at
from geoassim.errors import InputError, listing
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, VARIANCE, Pair, Part
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.vectors import Vectors
from geoassim.grids.winds import BLEND
from geoassim.methods.solvers.tiled import Tiles
from geoassim.observations.table import groups
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites
from geoassim.progress import step

_TILED_ABOVE, _POINTS_AT_ONCE = 5000, 1024


class Solver(Protocol):
    def pieces(self, position: np.ndarray) -> Iterator[tuple[Any, np.ndarray, Any]]:
        """Systems like `oi.System`, each with the numbers of the points it serves, and its weight.

        The analysis at a point is the weighted mean of their `at_places` or `at_observations`.
        """


def solve(
    equations: Callable[[Sites, np.ndarray], Any],
    used: Innovations,
    B: StaticCovariance,
    H: Sites,
    has_trend: bool = False,
    tiles: bool | None = False,
) -> "BySets":
    """`equations` makes the system of some observations."""
    H = H.of_rows(used.rows)
    of_layer, of_row = _independent_sets(B, H, used.rows, has_trend)
    if used.correlation is not None:
        of_layer = np.where(np.isin(of_layer, of_row), -1, of_layer)
        of_row, tiles = np.full(len(of_row), -1), False
    systems: list[Solver | None] = [None] * len(of_layer)
    weights = used.departure / used.error**2
    for label in np.intersect1d(of_layer, of_row):
        chosen = np.flatnonzero(of_row == label)
        is_tiled = len(chosen) > _TILED_ABOVE if tiles is None else tiles
        with step("Solving for the observations' weights"):
            system = Tiles(equations, used, H, chosen) if is_tiled else equations(H, chosen)
        weights[chosen] = system.weights
        for layer in np.flatnonzero(of_layer == label):
            systems[layer] = system
    solved = list(dict.fromkeys(filter(None, systems)))
    if has_trend:
        _fill_unobserved_times(B, H, systems)
    return BySets(B, systems, solved, weights)


def _counted(system: Solver, position: np.ndarray) -> Iterator[tuple[Any, np.ndarray, Any]]:
    with step("Interpolating", len(position)) as own:
        for piece, some, weight in system.pieces(position):
            yield piece, some, weight
            own.advance(np.mean(weight) * len(some))


def _independent_sets(
    B: StaticCovariance, H: Sites, rows: np.ndarray, whole_fields: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Labels for layers and for observations, such that different labels share no information."""
    same_field = B.layers.field[:, None] == B.layers.field
    is_vector = (np.abs(H.lat) > BLEND[0]).any() or any(m._is_nondivergent for m in B.models)
    linked = (B.across != 0) & (same_field | is_vector | bool(B.x_axes) | (not B.models))
    time = B.layers.time_index
    linked |= same_field & (time[:, None] == time) & whole_fields
    entries = np.ones(len(H.row)), (np.searchsorted(rows, H.row), H.layer)
    uses = csr_array(entries, shape=(len(rows), len(linked)))
    graph = block_array([[csr_array(linked), uses.T], [uses, None]])
    _, labels = connected_components(graph, directed=False)
    return labels[: len(linked)], labels[len(linked) :]


def _fill_unobserved_times(B: StaticCovariance, H: Sites, systems: list[Any]) -> None:
    layers, is_empty = B.layers, np.array([system is None for system in systems])
    for name in np.intersect1d(layers.field[is_empty], layers.field[~is_empty]):
        if B.covariates is not None:
            raise InputError(
                f"Some times of {name} have no observations to fix the covariates' slopes. Select "
                "the others, or use auto_analyze, which shares the slopes among the times."
            )
        own = np.flatnonzero((layers.field == name) & ~is_empty)
        # Amid the stations, a place that is correlated with nothing gets the trend alone.
        at = np.flatnonzero(layers.field[H.layer] == name)
        position = unit_vectors(H.lat[at], H.lon[at])
        middle = at[[(position @ position.mean(axis=0)).argmax()]]
        where, found = (H.lat[middle], H.lon[middle]), []
        for layer in own[np.unique(layers.time_index[own], return_index=True)[1]]:
            piece = next(systems[layer].pieces(unit_vectors(*where)))[0]
            place = B.on_grid(np.array([layer]), *where, H.nodes[middle, 0])
            found.append(piece.at_places(place, np.zeros(1)))
        usual = UsualMean(*np.array(found)[..., 0].T)
        for layer in np.flatnonzero((layers.field == name) & is_empty):
            systems[layer] = usual


class UsualMean:
    """A field's mean at the times without observations: that of the others, with their scatter."""

    def __init__(self, means: np.ndarray, variances: np.ndarray) -> None:
        self.mean = means.mean()
        scatter = means.var(ddof=1) * (1 + 1 / len(means)) if len(means) > 1 else 0
        self.variance = max(scatter, variances.mean())

    def pieces(self, position: np.ndarray) -> Iterator[tuple["UsualMean", np.ndarray, Any]]:
        yield self, np.arange(len(position)), 1.0

    def at_places(self, places: Places, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(places), self.mean), np.full(len(places), self.variance)


@dataclass(frozen=True, eq=False)
class BySets:
    """A `Solution`. Leaving one out and the sensitivity need systems that are not tiled."""

    B: StaticCovariance
    systems: list[Solver | None]  # for each layer
    solved: list[Any]  # each that has observations, once
    weights: np.ndarray
    increments: list[np.ndarray] | None = None  # for each stack, in place of the systems' own

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        valid = np.isfinite(block[:, 0])
        std = std_at(self.B.std[part.number], points, valid)
        result = np.empty((len(block), SUMMARIES, len(points)))
        result[:, INCREMENT] = np.where(valid, 0, np.nan)
        result[:, VARIANCE] = np.where(valid, std**2, np.nan)
        own = self.systems[part.layers]
        for system in dict.fromkeys(filter(None, own)):
            layers = [layer for layer, other in enumerate(own) if other is system]
            wanted = np.flatnonzero(valid[layers].any(axis=0))
            sums = np.zeros((len(layers), 2, len(wanted)))
            total = np.zeros(len(wanted))
            for piece, some, weight in _counted(system, part.grid.position[wanted]):
                at = wanted[some]
                where = part.grid.lat.flat[at], part.grid.lon.flat[at]
                total[some] += weight
                for layer, of_layer in zip(layers, sums, strict=True):
                    number = np.full(len(at), part.layers.start + layer)
                    places = self.B.on_grid(number, *where, points[at])
                    of_layer[:, some] += weight * np.array(piece.at_places(places, std[layer, at]))
            sums /= np.where(total > 0, total, np.nan)
            for layer, (increment, change) in zip(layers, sums, strict=True):
                result[layer, INCREMENT, wanted] += increment
                result[layer, VARIANCE, wanted] += change
        own_models = [type(m).__name__ for m in self.B.models if not m._is_built_in]
        if own_models and (result[:, VARIANCE] < -1e-6 * std**2).any():
            raise InputError(
                f"The error variance is negative, so {listing(own_models)} is not positive "
                "definite on the sphere. Write a smooth correlation in terms of the chord."
            )
        result[:, VARIANCE] = np.maximum(result[:, VARIANCE], 0)
        if self.increments is not None:
            result[:, INCREMENT] = np.where(valid, self.increments[part.number][:, points], np.nan)
        result[:, MEAN] = block[:, 0] + np.where(valid, result[:, INCREMENT], 0)
        return result

    def predict(self, sites: Sites, count: int) -> Pair:
        increment, variance = np.zeros(count), self.B.observed_variance(sites, np.arange(count))
        located, first = np.unique(sites.row, return_index=True)
        position = unit_vectors(sites.lat[first], sites.lon[first])
        for system in self.solved:
            sums, total = np.zeros((2, count)), np.zeros(count)
            for piece, some, weight in _counted(system, position):
                rows = located[some]
                sums[:, rows] += weight * np.array(piece.at_observations(sites, rows))
                total[rows] += weight
            more, change = sums / np.where(total > 0, total, 1)
            increment, variance = increment + more, variance + change
        return increment, np.maximum(variance, 0)

    def leave_one_out(self, station: np.ndarray) -> Pair:
        miss, std = np.full((2, len(station)), np.nan)
        for system in self.solved:
            precision, own = system.precision(), system.chosen
            for _, at in groups(station[own]):
                block = precision[np.ix_(at, at)]
                if np.linalg.eigvalsh(block)[0] < 1e-12 * (system.L_inv[:, at] ** 2).sum():
                    raise InputError(
                        "Without one of the stations, the others cannot fix the trend."
                    )
                covariance = np.linalg.inv(block)
                miss[own[at]] = covariance @ system.weights[at]
                std[own[at]] = np.sqrt(covariance.diagonal())
        return miss, std

    def sensitivity(self, used: Innovations, vectors: Vectors, gradients: np.ndarray) -> Pair:
        influence, pulls = np.zeros(len(used.rows)), np.zeros((gradients.shape[1], len(used.rows)))
        grid, std = self.B.of_values(vectors), vectors.spread(self.B.std)
        for system in self.solved:
            at, error = system.chosen, used.error[system.chosen]
            correlation = np.eye(len(at)) if used.correlation is None else used.correlation
            influence[at] = 1 - (correlation * system.precision()) @ error * error
            is_served = np.array([other is system for other in self.systems])[vectors.layer]
            counted = np.flatnonzero(is_served & gradients.any(axis=1))
            for start in range(0, len(counted), _POINTS_AT_ONCE):
                some = counted[start : start + _POINTS_AT_ONCE]
                pulls[:, at] += gradients[some].T @ system.gain(grid.take(some), std[some])
        return influence, pulls
