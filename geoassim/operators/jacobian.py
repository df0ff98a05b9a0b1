"""The operators as functions of vectors, and their derivative, by finite differences."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from geoassim.errors import InputError
from geoassim.grids.vectors import Vectors
from geoassim.operators.interpolation import Sites, Stencil
from geoassim.operators.observation_operator import ObservationOperator

# The step, in background standard deviations: small beside curvature, large beside rounding.
_RELATIVE_STEP = 1e-4
_VALUES_AT_ONCE = 2 * 10**7
_MOST_VALUES = 4 * 10**10
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, the numbers of values, and slopes


def linearised(
    H: ObservationOperator, vectors: Vectors, values: np.ndarray, std: np.ndarray
) -> Sites:
    """The sites, on grid points, of the rows that have a user's function."""
    parts = (_on_nodes(vectors, *own) for own in _of_functions(H, vectors, values, std))
    return Sites.joined([Sites.none(), *parts])


def as_matrix(
    H: ObservationOperator, vectors: Vectors, values: np.ndarray, std: np.ndarray
) -> csr_array:
    """The whole derivative (obs, value)."""
    parts = [*_of_interpolation(H, vectors), *_of_functions(H, vectors, values, std)]
    none = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    rows, index, slope = map(np.concatenate, zip(none, *parts, strict=True))
    return csr_array((slope, (rows, index)), shape=(len(H.network.table), vectors.size))


def _of_functions(
    H: ObservationOperator, vectors: Vectors, values: np.ndarray, std: np.ndarray
) -> Iterator[Entries]:
    step = np.nan_to_num(_RELATIVE_STEP * std * np.isfinite(values))
    for quantity, (_, rows) in H.functions.items():
        h, _ = on_vectors(H, vectors, quantity, np.stack([values, values + step], axis=1))
        index, at, slope = _jacobian(h, values, step, quantity)
        yield rows[at], index, slope


def interpolation_on_nodes(H: ObservationOperator, vectors: Vectors) -> Sites:
    """The sites of interpolated rows, as the grid points around them."""
    parts = (_on_nodes(vectors, *own) for own in _of_interpolation(H, vectors))
    return Sites.joined([Sites.none(), *parts])


def _of_interpolation(H: ObservationOperator, vectors: Vectors) -> list[Entries]:
    stencils = [stencil for stencil in H.network.stencils if stencil is not None]
    for sums in H.network.profiles:
        sites = sums.sites()
        stencils.append(Stencil.of(sites, np.ones(len(sites.row)), 1, sums.field, None))
    return [(s.row, vectors.layer_starts[s.layer] + s.point, s.weight) for s in stencils]


def on_vectors(
    H: ObservationOperator, vectors: Vectors, quantity: str, probes: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], str]:
    """A user's function as one from (value, state) to (obs, state), and the units of its result."""

    def together(matrix: np.ndarray) -> np.ndarray:
        return np.asarray(H.call(quantity, vectors.labelled(matrix))[0])

    def alone(vector: np.ndarray) -> tuple[np.ndarray, str]:
        return H.call(quantity, vectors.layout_of(None).ensemble(vectors.split(vector[:, None])))

    def one_by_one(matrix: np.ndarray) -> np.ndarray:
        return np.hstack([np.asarray(alone(vector)[0]) for vector in matrix.T])

    # A function written for one field may fail on members, or quietly mix them.
    try:
        expected, units = zip(*map(alone, probes.T), strict=True)
    except Exception:
        return together, H.call(quantity, vectors.labelled(probes))[1]
    try:
        takes_members = np.allclose(together(probes), np.hstack(expected), 1e-12, 0, equal_nan=True)
    except Exception:
        takes_members = False
    return together if takes_members else one_by_one, units[0]


def _jacobian(
    h: Callable[[np.ndarray], np.ndarray], values: np.ndarray, step: np.ndarray, quantity: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nonzero entries (state index, row, slope), by central differences.

    Runs of values are moved together first, and only those that some row feels are split.
    """
    # Uneven steps cannot cancel in a difference or a gradient.
    step = step * np.random.default_rng(0).uniform(0.5, 1, len(step))
    at_once = max(_VALUES_AT_ONCE // (2 * len(values)), 1)
    length = 8 ** int(np.ceil(np.log(len(values) + 1) / np.log(8)) - 1)
    starts = np.arange(0, len(values), length)
    while True:
        if 2 * len(starts) * len(values) > _MOST_VALUES:
            raise InputError(
                f"The operator for {quantity!r} reads too much of a state of {len(values):,} "
                "values to be linearised by differences. Use LETKF, which needs no derivative."
            )
        entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for first in range(0, len(starts), at_once):
            batch = starts[first : first + at_once]
            perturbed = np.tile(values, (2, len(batch), 1))
            for number, start in enumerate(batch):
                run = slice(start, start + length)
                perturbed[0, number, run] += step[run]
                perturbed[1, number, run] -= step[run]
            up, down = np.split(h(perturbed.reshape(-1, len(values)).T), 2, axis=1)
            change = np.nan_to_num(up - down)
            row, felt = np.nonzero(change)
            entries.append((batch[felt], row, change[row, felt]))
        index, row, change = map(np.concatenate, zip(*entries, strict=True))
        if length == 1:
            return index, row, change / (2 * step[index])
        length //= 8
        starts = (np.unique(index)[:, None] + length * np.arange(8)).ravel()
        starts = starts[starts < len(values)]


def _on_nodes(vectors: Vectors, rows: np.ndarray, index: np.ndarray, weight: np.ndarray) -> Sites:
    layer = vectors.layer[index]
    nodes = np.repeat((index - vectors.layer_starts[layer])[:, None], 4, axis=1)
    lat, lon = (axis[index] for axis in vectors.places)
    return Sites(rows, layer, weight, lat, lon, nodes, np.full(nodes.shape, 0.25))
