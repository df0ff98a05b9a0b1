"""Compiled: blend the anchors' transforms at each column, and apply the blend to its members.

A transform W (member, member) gives the analysis as mean + X W. Its rows are padded to whole
registers of float32. Numba renews its cache when this file changes, but not for lanes.py.
"""

from typing import Any

import numba
import numpy as np

from geoassim.compiling import OPTIONS, kernel
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, VARIANCE
from geoassim.methods.kernels.lanes import aligned, filled, fma, load, store, width, width_of
from geoassim.methods.kernels.loading import as_input

# What becomes of a value.
INTERPOLATED, UNTOUCHED, LEFT = range(3)
MANY = 2
# Neighbouring columns share anchors, so a run of them is blended in pieces that stay in the cache.
_RUN, _PIECE = 16, 20

_step = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


@_step
def _cubic(t: float, weights: np.ndarray, first: int, factor: float) -> None:
    """Lagrange's weights at t, for nodes at -1, 0, 1 and 2."""
    weights[first] = -factor * t * (t - 1) * (t - 2) / 6
    weights[first + 1] = factor * (t + 1) * (t - 1) * (t - 2) / 2
    weights[first + 2] = -factor * (t + 1) * t * (t - 2) / 2
    weights[first + 3] = factor * (t + 1) * t * (t - 1) / 6


@_step
def _blend(
    source: Any, starts: Any, weights: Any, n: int, skip: int, size: int, out: Any, at: int
) -> None:
    """out[at:][:size] = Σ weights[n] × source[starts[n] + skip:][:size]. Four divides the size."""
    for k in range(0, size, 4):
        a = b = c = d = filled(out, 0.0)
        for term in range(starts.shape[1]):
            row, weight = starts[np.uintp(n), term] + skip + k, weights[np.uintp(n), term]
            a, b = fma(load(source, row), weight, a), fma(load(source, row + 1), weight, b)
            c, d = fma(load(source, row + 2), weight, c), fma(load(source, row + 3), weight, d)
        store(out, at + k, a)
        store(out, at + k + 1, b)
        store(out, at + k + 2, c)
        store(out, at + k + 3, d)


@numba.njit(fastmath={"reassoc", "contract"}, **OPTIONS)
def _transform(W: np.ndarray, at: int, values: np.ndarray, x: np.ndarray, new: np.ndarray) -> None:
    """Turn the members in `values` into the outputs of the analysis."""
    members, first, offset = len(values) - SUMMARIES, values[SUMMARIES], 0.0
    for i in range(members):
        offset += values[SUMMARIES + i] - first
    offset /= members
    size = 0.0
    for i in range(members):
        size += abs(values[SUMMARIES + i] - first - offset)
    if not abs(offset) < np.inf:
        values[MEAN] = values[VARIANCE] = values[INCREMENT] = np.nan
        return
    # Whatever their units, the anomalies then fit in float32.
    scale = 1 / size if size else 0.0
    for i in range(members):
        x[i] = (values[SUMMARIES + i] - first - offset) * scale
    for j in range(len(new)):
        even = odd = filled(new, 0.0)
        for i in range(0, len(x), 2):
            even = fma(load(W, at + i * len(new) + j), x[i], even)
            odd = fma(load(W, at + (i + 1) * len(new) + j), x[i + 1], odd)
        store(new, j, even + odd)
    flat, increment, squares = new.reshape(-1), 0.0, 0.0
    for i in range(members):
        increment += flat[i]
    increment /= members
    for i in range(members):
        squares += (flat[i] - increment) ** 2
        values[SUMMARIES + i] = first + offset + size * flat[i]
    values[MEAN], values[INCREMENT] = first + offset + size * increment, size * increment
    values[VARIANCE] = size**2 * squares / (members - 1)


@_step
def _leave_alone(values: np.ndarray) -> None:
    members, first, offset, squares = len(values) - SUMMARIES, values[SUMMARIES], 0.0, 0.0
    for i in range(members):
        offset += values[SUMMARIES + i] - first
    offset /= members
    for i in range(members):
        squares += (values[SUMMARIES + i] - first - offset) ** 2
    values[MEAN], values[VARIANCE] = first + offset, squares / (members - 1)
    values[INCREMENT] = 0 if abs(offset) < np.inf else np.nan


@kernel()
def interpolate(
    block: np.ndarray,
    points: np.ndarray,
    first: np.ndarray,
    fractions: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    table: np.ndarray,
    reached: np.ndarray,
    result: np.ndarray,
    fate: np.ndarray,
) -> None:
    """Write the analysis of some points of a block into result (layer, output, point).

    A point lies amid four rows of four anchors, which start at `first` (point, row). `fractions`
    (point, 5) are its places along those rows, and then across them. A value has the anchors' level
    `below` (layer, point or 1) if `above` is NaN, and else lies that many steps above the second of
    four levels from there. `table` has the transforms, by anchor and level, and `reached` (anchor,
    level) is 0 where no observation has weight, MANY where many have, and 1 between.

    A value is LEFT unless its anchors all have none, or all have many.
    """
    layers, members, levels = block.shape[0], block.shape[1], reached.shape[1]
    size, registers = len(table) // reached.size, -(-members // width(table))
    x = np.zeros(size // registers, np.float32)
    new = np.empty((registers, width(table)), np.float32)
    # For each column of a run a blend on each level, and last one between levels.
    blends = np.empty(((_RUN * levels + 1) * size, width(table)), np.float32)
    across, upright = np.empty(4), np.empty((1, 4), np.float32)
    steps = np.arange(4).reshape(1, 4) * size
    weights, anchors = np.empty((_RUN, 16), np.float32), np.empty((_RUN, 16), np.int64)
    count, is_needed = np.empty(levels, np.int64), np.empty((_RUN, levels), np.bool_)
    values = np.empty((layers, _RUN, SUMMARIES + members))
    varies = below.shape[1] > 1
    for start in range(0, len(points), _RUN):
        run = points[start : start + _RUN]
        for n in range(len(run)):
            p = start + n
            _cubic(fractions[p, 4], across, 0, 1.0)
            count[:], is_needed[n] = 0, False
            for row in range(4):
                _cubic(fractions[p, row], weights[n], 4 * row, across[row])
                for a in range(4):
                    anchors[n, 4 * row + a] = (first[p, row] + a) * levels * size
                    for level in range(levels):
                        count[level] += reached[first[p, row] + a, level]
            for layer in range(layers):
                low, t = below[layer, p * varies], above[layer, p * varies]
                inner = low + 1 + min(max(int(np.floor(t)), -1), 1) if t == t else low
                found = count[inner] + count[inner + (t == t)]
                fate[layer, p] = LEFT if found else UNTOUCHED
                if found == 32 * MANY:
                    fate[layer, p] = INTERPOLATED
                    is_needed[n, low : low + (4 if t == t else 1)] = True
        for level in range(levels):
            for k in range(0, size, _PIECE):
                for n in range(len(run)):
                    if is_needed[n, level]:
                        at, piece = (n * levels + level) * size + k, min(_PIECE, size - k)
                        _blend(table, anchors, weights, n, level * size + k, piece, blends, at)
        for layer in range(layers):
            for i in range(members):
                for n in range(len(run)):
                    values[layer, n, SUMMARIES + i] = block[layer, i, np.uintp(run[n])]
        for n in range(len(run)):
            p = start + n
            for layer in range(layers):
                if fate[layer, p] != INTERPOLATED:
                    _leave_alone(values[layer, n])
                    continue
                at, t = (n * levels + below[layer, p * varies]) * size, above[layer, p * varies]
                if t == t:
                    _cubic(t, upright[0], 0, 1.0)
                    _blend(blends, steps, upright, 0, at, size, blends, _RUN * levels * size)
                    at = _RUN * levels * size
                _transform(blends, at, values[layer, n], x, new)
        for layer in range(layers):
            for output in range(SUMMARIES + members):
                for n in range(len(run)):
                    result[layer, output, np.uintp(run[n])] = values[layer, n, output]


def table_of(transforms: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Transforms (member, member, anchor) of the anchors with some numbers, for `interpolate`."""
    members, lanes = len(transforms), width_of(np.float32)
    shape = transforms.shape[2], -(-members // 4) * 4, -(-members // lanes)
    table = aligned(np.float32, *shape)
    own = table.reshape(*shape[:2], -1)
    for row, values in enumerate(transforms):
        own[numbers, row, :members] = values.T
    return table.reshape(-1, lanes)


def compile_for(dtype: np.dtype) -> None:
    """By interpolating at no point."""
    values, whole, real = np.zeros((1, 2, 1), dtype), np.zeros((1, 1), int), np.zeros((1, 1))
    places = np.zeros(0, int), whole, real, whole, real
    table, reached = table_of(np.zeros((2, 2, 1)), whole[0]), np.zeros((1, 1), int)
    interpolate(as_input(values), *places, table, reached, values, np.zeros((1, 1), np.int8))
