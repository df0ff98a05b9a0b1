"""The compiled LETKF: several columns at once, one in each lane, with no eigensolver.

For a column, A = I + Yᵀ W Y. Householder steps give A = Q T Qᵀ with T tridiagonal, and T^(-1/2)
is a short sum of shifted inverses (Hale, Higham and Trefethen 2008), each a tridiagonal solve.
With fewer observations than members the same is done to B = I + Z Zᵀ, with Z = √W Y, since
A^(-1/2) = I - Zᵀ f(B) Z for f(x) = (1 - x^(-1/2)) / (x - 1).

Work arrays are (row, lane). Numba renews its cache when this file changes, but not for lanes.py.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.special import ellipj, ellipkm1

from geoassim.compiling import OPTIONS, kernel
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, VARIANCE
from geoassim.grids.sphere import ARCSINE_SERIES
from geoassim.methods.kernels.lanes import (
    absolute,
    aligned,
    any_less,
    filled,
    fma,
    load,
    sqrt,
    store,
    where_less,
    width,
)

# Forming A loses its condition number times the rounding error, so that is at most 2 to this power.
# Beyond it float32 leaves a column to float64, and that leaves it to the SVD.
_MOST_OCTAVES, _MOST_SINGLE_OCTAVES = 27, 8
# Products are summed in blocks of 3 × 4, which fill the registers of AVX2.
_PADDING = 12

_step = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


class Rules(NamedTuple):
    """x^(-1/2) ≈ Σ weight / (x + shift) on [1, 2^octave], with `terms[octave]` terms.

    Term 0 is the plain inverse, with weight 0, which the mean needs. `of_f` are the weights for f.
    """

    terms: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    of_f: np.ndarray


@cache
def rules(dtype: np.dtype) -> Rules:
    bounds, precision = 2.0 ** np.maximum(np.arange(_MOST_OCTAVES + 1), 1), 1e15
    if dtype == np.float32:
        # One rule for all, so that no column's rounding depends on those in the other lanes.
        bounds, precision = np.full(_MOST_SINGLE_OCTAVES + 1, 2.0**_MOST_SINGLE_OCTAVES), 1e7
    counts = np.ceil((np.log(bounds) + 3) * np.log(precision) / (2 * np.pi**2)).astype(np.int64)
    shifts, weights = np.zeros((2, len(bounds), counts.max() + 1))
    for octave, (bound, count) in enumerate(zip(bounds, counts, strict=True)):
        quarter = ellipkm1(1 / bound)
        nodes = (np.arange(count) + 0.5) * quarter / count
        # Near the quarter period cn is tiny and inexact, so those nodes are taken by reflection.
        sn, cn, dn, _ = ellipj(np.minimum(nodes, quarter - nodes), 1 - 1 / bound)
        first_half = nodes <= quarter / 2
        shifts[octave, 1 : count + 1] = np.where(first_half, (sn / cn) ** 2, bound * (cn / sn) ** 2)
        density = np.where(first_half, dn / cn**2, np.sqrt(bound) * dn / sn**2)
        weights[octave, 1 : count + 1] = 2 * quarter / (np.pi * count) * density
    return Rules(counts + 1, *(a.astype(dtype) for a in (shifts, weights, weights / (1 + shifts))))


class Observed(NamedTuple):
    """Arrays along the observations."""

    table: np.ndarray  # Y, then d, then zeros
    position: np.ndarray
    cutoff: np.ndarray  # radians
    weight: np.ndarray  # of the vertical localization, where that is the same in all columns
    kind: np.ndarray  # otherwise, which vertical cutoff it has
    height: np.ndarray  # and its level in multiples of that


class Work(NamedTuple):
    """Scratch space for one thread."""

    near: np.ndarray
    taper: np.ndarray
    strip: np.ndarray
    matrix: np.ndarray
    diagonal: np.ndarray
    beside: np.ndarray
    pivots: np.ndarray
    multipliers: np.ndarray
    forward: np.ndarray
    mean_weights: np.ndarray
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    values: np.ndarray
    heights: np.ndarray

    @classmethod
    def sized(cls, dtype: np.dtype, size: int, most_near: int, cutoffs: int) -> "Work":
        solves = size * rules(dtype).shifts.shape[1]
        sizes = most_near, 3 * most_near, size * (size + 1), size, size, solves, solves, solves
        ends = list(itertools.accumulate((*sizes, *[size + SUMMARIES] * 5, cutoffs), initial=0))
        space = aligned(dtype, ends[-1])
        arrays = [space[start:stop] for start, stop in itertools.pairwise(ends)]
        return cls(np.zeros(most_near, np.int64), *arrays)


@_step
def _taper(half_chord_squared: Any, cutoff: float) -> Any:
    """Gaspari-Cohn weights from (chord / 2)² on the unit sphere."""
    s = sqrt(where_less(half_chord_squared, 1.0, half_chord_squared, 1.0))
    z = where_less(s, 0.5, half_chord_squared, 0.5 - 0.5 * s)
    series = filled(s, 0.0)
    for coefficient in ARCSINE_SERIES:
        series = fma(series, z, coefficient)
    small = series * sqrt(z)
    return _gaspari_cohn(where_less(s, 0.5, small, np.pi / 2 - 2.0 * small) * (4.0 / cutoff))


@_step
def _gaspari_cohn(r: Any) -> Any:
    """At distances in halves of the cutoff."""
    near = 1.0 + r * r * (-5 / 3 + r * (5 / 8 + r * (0.5 - 0.25 * r)))
    left = (2.0 - r) * (2.0 - r)
    far = left * left * (r * (r + 2.0) - 0.5) / (12.0 * r)
    return where_less(r, 1.0, near, where_less(r, 2.0, far, 0.0))


@_step
def _gather_near(
    work: Work, observed: Observed, limit: np.ndarray, candidates: np.ndarray
) -> tuple[int, Any]:
    """List the observations within the cutoff of any position in work.a, with their weights.

    Returns their count, and each lane's own.
    """
    x, y, z = load(work.a, 0), load(work.a, 1), load(work.a, 2)
    position, count, total = observed.position, 0, filled(x, 0.0)
    for j in candidates:
        dx, dy, dz = x - position[j, 0], y - position[j, 1], z - position[j, 2]
        half_chord_squared = 0.25 * (dx * dx + dy * dy + dz * dz)
        if any_less(half_chord_squared, limit[j]):
            vertical = filled(x, observed.weight[j])
            if len(work.heights):
                apart = absolute(load(work.heights, observed.kind[j]) - observed.height[j])
                # A level that is NaN is near to all.
                apart = where_less(0.0, apart, apart, 0.0)
                if not any_less(where_less(half_chord_squared, limit[j], apart, 1.0), 1.0):
                    continue
                vertical = _gaspari_cohn(2.0 * apart)
            weight = _taper(half_chord_squared, observed.cutoff[j]) * vertical
            weight = where_less(half_chord_squared, limit[j], weight, 0.0)
            store(work.taper, count, weight)
            work.near[count] = j
            total += where_less(0.0, weight, 1.0, 0.0)
            count += 1
    return count, total


@_step
def _keep_strongest(work: Work, count: int, most: int) -> int:
    """Drop in each lane all but the `most` largest weights, and list what any lane still has."""
    weights = np.empty(count)
    for lane in range(width(work.a)):
        for p in range(count):
            weights[p] = work.taper[p, lane]
        work.c[0, lane] = _nth_largest(weights, most)
    least, kept = load(work.c, 0), 0
    for p in range(count):
        weight = where_less(load(work.taper, p), least, 0.0, load(work.taper, p))
        if any_less(0.0, weight):
            store(work.taper, kept, weight)
            work.near[kept] = work.near[p]
            kept += 1
    return kept


@_step
def _nth_largest(values: np.ndarray, n: int) -> float:
    """Hoare's selection, which reorders the values. np.partition takes seconds to compile."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[n - 1], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < n - 1 else low, j if n - 1 < i else high
    return values[n - 1]


@_step
def _store_four(matrix: np.ndarray, at: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(matrix, at, a)
    store(matrix, at + 1, b)
    store(matrix, at + 2, c)
    store(matrix, at + 3, d)


@_step
def _weighted_products(work: Work, table: np.ndarray, count: int, members: int) -> None:
    """The lower triangle of Yᵀ W Y, and below it the row Yᵀ W d."""
    near, taper, strip, matrix = work.near, work.taper, work.strip, work.matrix
    stride = table.shape[1] + 1
    for i in range(0, members + 1, 3):
        for p in range(count):
            weight, row = load(taper, p), np.uintp(near[p])
            for k in range(3):
                store(strip, 3 * p + k, weight * table[row, np.uintp(i + k)])
        for j in range(0, min(i + 3, members), 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = filled(matrix, 0.0)
            for p in range(count):
                a = load(strip, 3 * p)
                b = load(strip, 3 * p + 1)
                c = load(strip, 3 * p + 2)
                row = np.uintp(near[p])
                y = table[row, np.uintp(j)]
                a0, b0, c0 = fma(a, y, a0), fma(b, y, b0), fma(c, y, c0)
                y = table[row, np.uintp(j + 1)]
                a1, b1, c1 = fma(a, y, a1), fma(b, y, b1), fma(c, y, c1)
                y = table[row, np.uintp(j + 2)]
                a2, b2, c2 = fma(a, y, a2), fma(b, y, b2), fma(c, y, c2)
                y = table[row, np.uintp(j + 3)]
                a3, b3, c3 = fma(a, y, a3), fma(b, y, b3), fma(c, y, c3)
            _store_four(matrix, i * stride + j, a0, a1, a2, a3)
            _store_four(matrix, (i + 1) * stride + j, b0, b1, b2, b3)
            _store_four(matrix, (i + 2) * stride + j, c0, c1, c2, c3)


@numba.njit(fastmath={"reassoc", "contract"}, **OPTIONS)
def _dot(table: np.ndarray, first: int, second: int, members: int) -> float:
    total = 0.0
    for i in range(members):
        total += table[np.uintp(first), np.uintp(i)] * table[np.uintp(second), np.uintp(i)]
    return total


@_step
def _observation_products(work: Work, table: np.ndarray, count: int, members: int) -> None:
    """The lower triangle of Z Zᵀ, and below it the row √W d. The weights become their roots."""
    near, root, stride = work.near, work.taper, table.shape[1] + 1
    for p in range(count):
        store(root, p, sqrt(load(root, p)))
        for q in range(p + 1):
            product = _dot(table, near[p], near[q], members)
            store(work.matrix, p * stride + q, load(root, p) * load(root, q) * product)
        store(work.matrix, count * stride + p, load(root, p) * table[near[p], members])


@_step
def _make_reflector(matrix: np.ndarray, row: int, length: int) -> Any:
    """Replace a row by the u for which I - u uᵀ folds it into its last entry, and return that."""
    squares = filled(matrix, 0.0)
    for k in range(length):
        squares = fma(load(matrix, row + k), load(matrix, row + k), squares)
    last, norm = load(matrix, row + length - 1), sqrt(squares)
    folded = where_less(last, 0.0, norm, 0.0 - norm)
    store(matrix, row + length - 1, last - folded)
    # A row this small is nothing beside the identity, and its squares would underflow.
    scale = where_less(1e-30, squares, 1.0 / sqrt(squares - last * folded), 0.0)
    for k in range(length):
        store(matrix, row + k, load(matrix, row + k) * scale)
    return folded


@_step
def _tridiagonalise(work: Work, stride: int, members: int) -> None:
    """Reduce I + matrix, leaving reflector i in row i.

    One sweep both applies a reflector u, as A - u qᵀ - q uᵀ, and multiplies by the next one, v.
    """
    matrix, q, product = work.matrix, work.a, work.b
    for k in range(members):
        store(q, k, 0.0)
    for i in range(members - 1, -1, -1):
        # The first sweep has q = 0, so any finite row serves as u.
        v, u = i * stride, min(i + 1, members - 1) * stride
        u_i, q_i = load(matrix, u + i), load(q, i)
        for k in range(i + 1):
            store(matrix, v + k, load(matrix, v + k) - u_i * load(q, k) - q_i * load(matrix, u + k))
        store(work.diagonal, i, load(matrix, v + i) + 1.0)
        if i == 0:
            store(work.beside, 0, 0.0)
            return
        store(work.beside, i, _make_reflector(matrix, v, i))
        for j in range(i):
            row = j * stride
            u_j, q_j, v_j = load(matrix, u + j), load(q, j), load(matrix, v + j)
            total = filled(work.a, 0.0)
            for k in range(j):
                entry = load(matrix, row + k) - u_j * load(q, k) - q_j * load(matrix, u + k)
                store(matrix, row + k, entry)
                total = fma(entry, load(matrix, v + k), total)
                store(product, k, fma(entry, v_j, load(product, k)))
            entry = load(matrix, row + j) - 2.0 * u_j * q_j
            store(matrix, row + j, entry)
            store(product, j, fma(entry, v_j, total))
        along = filled(work.a, 0.0)
        for k in range(i):
            along = fma(load(product, k), load(matrix, v + k), along)
        along *= 0.5
        for k in range(i):
            store(q, k, load(product, k) - along * load(matrix, v + k))


@_step
def _reflect(matrix: np.ndarray, row: int, length: int, x: np.ndarray) -> None:
    even = odd = filled(x, 0.0)
    for k in range(1, length, 2):
        even = fma(load(matrix, row + k - 1), load(x, k - 1), even)
        odd = fma(load(matrix, row + k), load(x, k), odd)
    if length % 2:
        even = fma(load(matrix, row + length - 1), load(x, length - 1), even)
    along = even + odd
    for k in range(length):
        store(x, k, load(x, k) - along * load(matrix, row + k))


@_step
def _to_tridiagonal_basis(matrix: np.ndarray, stride: int, members: int, x: np.ndarray) -> None:
    for i in range(members - 1, 0, -1):
        _reflect(matrix, i * stride, i, x)


@_step
def _largest_eigenvalue(work: Work, members: int) -> Any:
    """Gershgorin's bound."""
    bound, below = filled(work.a, 1.0), filled(work.a, 0.0)
    for i in range(members - 1, -1, -1):
        above = absolute(load(work.beside, i))
        disc = load(work.diagonal, i) + above + below
        bound, below = where_less(disc, bound, bound, disc), above
    return bound


@_step
def _factor(work: Work, members: int, shifts: np.ndarray) -> None:
    """L D Lᵀ of T + shift for every shift; `pivots` holds 1 / D."""
    terms, pivots, multipliers = len(shifts), work.pivots, work.multipliers
    for t in range(terms):
        store(pivots, t, 1.0 / (load(work.diagonal, 0) + shifts[t]))
    for i in range(1, members):
        diagonal, beside = load(work.diagonal, i), load(work.beside, i)
        for t in range(terms):
            multiplier = beside * load(pivots, (i - 1) * terms + t)
            store(multipliers, i * terms + t, multiplier)
            store(pivots, i * terms + t, 1.0 / (diagonal + shifts[t] - multiplier * beside))


@_step
def _solve(work: Work, members: int, terms: int, weights: np.ndarray, x: np.ndarray) -> None:
    """Replace x by the weighted sum of its solutions for the first len(weights) shifts."""
    pivots, multipliers, z = work.pivots, work.multipliers, work.forward
    used = len(weights)
    for t in range(used):
        store(z, t, load(x, 0))
    for i in range(1, members):
        given, at = load(x, i), i * terms
        for t in range(used):
            store(z, at + t, given - load(multipliers, at + t) * load(z, at - terms + t))
    for i in range(members - 1, -1, -1):
        total, at = filled(work.a, 0.0), i * terms
        for t in range(used):
            solution = load(z, at + t) * load(pivots, at + t)
            if i < members - 1:
                solution -= load(multipliers, at + terms + t) * load(z, at + terms + t)
            store(z, at + t, solution)
            total = fma(solution, weights[t], total)
        store(x, i, total)


@_step
def _apply(work: Work, stride: int, size: int, weights: np.ndarray, x: np.ndarray) -> Any:
    """Replace x by a function of the matrix times x. Returns the increment."""
    _to_tridiagonal_basis(work.matrix, stride, size, x)
    increment = filled(x, 0.0)
    for i in range(size):
        increment = fma(load(x, i), load(work.mean_weights, i), increment)
    _solve(work, size, len(weights), weights, x)
    for i in range(1, size):
        _reflect(work.matrix, i * stride, i, x)
    return increment


@_step
def _project(work: Work, table: np.ndarray, count: int, members: int) -> None:
    """work.c = Z work.b"""
    for p in range(count):
        row = np.uintp(work.near[p])
        a = b = c = d = filled(work.a, 0.0)
        # The rows are padded with zeros, which hide the table's further columns.
        for i in range(0, members, 4):
            a = fma(load(work.b, i), table[row, np.uintp(i)], a)
            b = fma(load(work.b, i + 1), table[row, np.uintp(i + 1)], b)
            c = fma(load(work.b, i + 2), table[row, np.uintp(i + 2)], c)
            d = fma(load(work.b, i + 3), table[row, np.uintp(i + 3)], d)
        store(work.c, p, (a + b + (c + d)) * load(work.taper, p))


@_step
def _subtract_back(work: Work, table: np.ndarray, count: int, members: int) -> None:
    """work.b -= Zᵀ work.c"""
    for p in range(count):
        row, amount = np.uintp(work.near[p]), 0.0 - load(work.c, p) * load(work.taper, p)
        for i in range(members):
            store(work.b, i, fma(amount, table[row, np.uintp(i)], load(work.b, i)))


@_step
def _update_layer(
    work: Work, table: np.ndarray, size: int, members: int, weights: np.ndarray, reached: Any
) -> None:
    """Turn the members in work.values into the outputs of the analysis, with a matrix of `size`."""
    values, anomalies, x = work.values, work.a, work.b
    first, offset = load(values, SUMMARIES), filled(x, 0.0)
    for i in range(members):
        offset += load(values, SUMMARIES + i) - first
    offset = offset / members
    for i in range(members):
        store(anomalies, i, load(values, SUMMARIES + i) - first - offset)
        store(x, i, load(anomalies, i))
    increment = filled(x, 0.0)
    if size:
        if size < members:
            for i in range(members, members + 3):
                store(x, i, 0.0)
            _project(work, table, size, members)
        increment = _apply(work, table.shape[1] + 1, size, weights, work.c if size < members else x)
        if size < members:
            _subtract_back(work, table, size, members)
    variance, magnitude, share = filled(x, 0.0), absolute(offset), 1 / (members - 1)
    for i in range(members):
        old, anomaly = load(values, SUMMARIES + i), load(anomalies, i)
        new = where_less(0.0, reached, load(x, i), anomaly)
        variance = fma(new * share, new, variance)
        # As a change to the old value, so that a point with no local observation keeps every bit.
        changed = old + (new - anomaly + increment)
        store(values, SUMMARIES + i, where_less(magnitude, np.inf, changed, old))
    store(values, MEAN, first + offset + increment)
    store(values, VARIANCE, variance)
    store(values, INCREMENT, where_less(magnitude, np.inf, increment, np.nan))


@_step
def _prepare(
    work: Work, table: np.ndarray, count: int, size: int, members: int, rules: Rules
) -> int:
    """Factor the matrix, and solve for the mean. Returns the rule; work.c gets the bounds."""
    stride, octave, most = table.shape[1] + 1, 0, len(rules.terms) - 1
    if size < members:
        _observation_products(work, table, count, members)
    else:
        _weighted_products(work, table, count, members)
    _tridiagonalise(work, stride, size)
    store(work.c, 0, _largest_eigenvalue(work, size))
    for lane in range(width(work.a)):
        if work.c[0, lane] < 2.0**most:
            octave = max(octave, min(int(np.log2(work.c[0, lane])) + 1, most))
    _factor(work, size, rules.shifts[octave, : rules.terms[octave]])
    for i in range(size):
        store(work.mean_weights, i, load(work.matrix, size * stride + i))
    _to_tridiagonal_basis(work.matrix, stride, size, work.mean_weights)
    _solve(work, size, rules.terms[octave], np.ones_like(rules.weights[0, :1]), work.mean_weights)
    return octave


@kernel()
def update_tiles(
    block: np.ndarray,
    layers: np.ndarray,
    tiles: np.ndarray,
    position: np.ndarray,
    heights: np.ndarray,
    start: np.ndarray,
    candidates: np.ndarray,
    observed: Observed,
    limit: np.ndarray,
    most: int,
    rules: Rules,
    work: Work,
    result: np.ndarray,
    is_left: np.ndarray,
    in_reach: np.ndarray,
) -> None:
    """Write the analysis of some layers of a block into result (layer, output, point).

    Tile t has the points `tiles[t]` and the observations `candidates[start[t]:start[t + 1]]`.
    `heights` (vertical cutoff, point) is empty unless the layers' level differs by column.
    `limit` is (chord / 2)² at each cutoff, and `most` the cap on a column's observations.
    `in_reach` gets their count.

    Points are marked in `is_left` if their matrix is too ill-conditioned. float32 also leaves those
    with a cap, where rounding would decide, and those that are cheaper in observation space.
    """
    members, lanes, is_single = block.shape[1], width(block), block.itemsize == 4
    for tile in range(len(tiles)):
        for first in range(0, tiles.shape[1], lanes):
            points = tiles[tile, first : first + lanes]
            for lane in range(lanes):
                for axis in range(3):
                    work.a[axis, lane] = position[points[lane], axis]
                for kind in range(len(heights)):
                    work.heights[kind, lane] = heights[kind, points[lane]]
            count, reached = _gather_near(
                work, observed, limit, candidates[start[tile] : start[tile + 1]]
            )
            store(work.c, 0, reached)
            is_needed = False
            for lane in range(lanes):
                own, point = work.c[0, lane], points[lane]
                in_reach[point] = min(own, most)
                is_left[point] = is_single and (0 < own < members / 2 or own > most)
                is_needed |= own > 0 and not is_left[point]
            if count > most and not is_single:
                count = _keep_strongest(work, count, most)
            # Each layer costs more in observation space, where it must be taken there and back.
            more = len(layers) * (count * (members + count) - members**2)
            is_smaller = count < members and 2 * more < members**3 and not is_single
            size, octave = (count if is_smaller else members) * is_needed, 0
            if size:
                octave = _prepare(work, observed.table, count, size, members, rules)
                for lane in range(lanes):
                    is_left[points[lane]] |= not work.c[0, lane] < 2.0 ** (len(rules.terms) - 1)
            weights = (rules.of_f if is_smaller else rules.weights)[octave, : rules.terms[octave]]
            for layer in layers:
                for i in range(members):
                    for lane in range(lanes):
                        work.values[SUMMARIES + i, lane] = block[layer, i, np.uintp(points[lane])]
                _update_layer(work, observed.table, size, members, weights, reached)
                for output in range(SUMMARIES + members):
                    for lane in range(lanes):
                        result[layer, output, np.uintp(points[lane])] = work.values[output, lane]


def analyse_tiles(
    block: np.ndarray,
    layers: np.ndarray,
    tiles: np.ndarray,
    position: np.ndarray,
    heights: np.ndarray,
    start: np.ndarray,
    found: np.ndarray,
    observed: tuple[Any, ...],
    most: int,
    result: np.ndarray,
    is_left: np.ndarray,
    in_reach: np.ndarray,
) -> None:
    """`update_tiles`, in the block's precision."""
    Y, d, sites, cutoff, weight, kind, height = observed
    members, dtype = Y.shape[1], block.dtype
    table = np.zeros((len(Y), (members // _PADDING + 1) * _PADDING), dtype)
    limit = np.where(cutoff < np.pi, np.sin(np.minimum(cutoff, np.pi) / 2) ** 2, 1 + 1e-6)
    with np.errstate(over="ignore"):
        table[:, :members], table[:, members] = Y, d
    sites, limit, weight, height = (np.asarray(a, dtype) for a in (sites, limit, weight, height))
    ready = Observed(table, sites, cutoff, weight, kind, height)
    work = Work.sized(dtype, table.shape[1], int(np.diff(start).max()), len(heights))
    update_tiles(
        block, layers, tiles, position, heights, start, found, ready, limit, most, rules(dtype),
        work, result, is_left, in_reach,
    )  # fmt: skip
