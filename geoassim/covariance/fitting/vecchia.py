"""Vecchia's (1988) approximation of S⁻¹, whose cost is linear in the values.

In a random order, each value is conditioned only on its nearest among those before it. Early values
have far neighbours and late ones near, so every scale is seen (Guinness 2018). Then S⁻¹ ≈ U Uᵀ with
a sparse U. The small matrices are factored side by side, along the last axis.
"""

import numpy as np
from scipy.spatial import cKDTree

from geoassim.covariance.fitting.factors import Factor, distinct_pairs

NEIGHBOURS = 20
_AT_ONCE = 384  # matrices, which stay in the cache


def earlier_neighbours(position: np.ndarray) -> np.ndarray:
    """For each point, the nearest (point, neighbour) of those before it; -1 where it has fewer."""
    found, start = np.full((len(position), NEIGHBOURS), -1), 0
    while start < len(position):
        # Two in three of the points up to `stop` come before any of this stretch.
        stop = min(max(start * 3 // 2, 2 * NEIGHBOURS), len(position))
        ranks = np.arange(min(2 * NEIGHBOURS, stop)) + 1
        near = cKDTree(position[:stop]).query(position[start:stop], ranks)[1]
        is_later = near >= np.arange(start, stop)[:, None]
        order = np.argsort(is_later, axis=1, kind="stable")[:, :NEIGHBOURS]
        found[start:stop, : order.shape[1]] = np.take_along_axis(
            np.where(is_later, -1, near), order, 1
        )
        start = stop
    return found


class Vecchia:
    """A `Part` for large replicates. `position` is that of each site."""

    def __init__(
        self, replicates: list[np.ndarray], site: np.ndarray, position: np.ndarray
    ) -> None:
        shuffled = [np.random.default_rng(0).permutation(rows) for rows in replicates]
        self.rows = np.concatenate(shuffled)
        self.sites, starts = site[self.rows], np.cumsum([0, *map(len, shuffled)])
        near = [earlier_neighbours(position[site[rows]]) for rows in shuffled]
        near = [np.where(n < 0, -1, n + start) for n, start in zip(near, starts, strict=False)]
        # (neighbour, value), and last the value itself.
        self.near = np.vstack([np.concatenate(near).T, np.arange(len(self.rows))])
        own = np.append(self.sites, -1)[self.near]
        # Column by column, as the factorisation reads them.
        j, i = np.triu_indices(len(own), 1)
        self.pairs, pair = distinct_pairs(own[i], own[j])
        self.runs = [slice(at, at + _AT_ONCE) for at in range(0, len(self.rows), _AT_ONCE)]
        self.pair = [pair[:, run] % (self.pairs.shape[1] + 1) for run in self.runs]

    def factor(self, covariance: np.ndarray, variance: np.ndarray) -> Factor:
        return _Conditionals(self, np.append(covariance, 0), np.append(variance, 1))


class _Conditionals:
    def __init__(self, part: Vecchia, covariance: np.ndarray, variance: np.ndarray) -> None:
        self.part, self.U, self.roots = part, np.zeros(part.near.shape), []
        for run, pair in zip(part.runs, part.pair, strict=True):
            L = _cholesky(covariance[pair], variance[part.near[:, run]])
            self.U[-1, run] = 1
            _solve_upper(L, self.U[:, run])
            self.roots.append(L)
        if not np.isfinite(self.U).all():
            raise np.linalg.LinAlgError
        self.log_determinant = -2 * float(np.log(self.U[-1]).sum())

    def _summed(self, terms: np.ndarray) -> np.ndarray:
        """Terms (neighbour, value), added up at each neighbour."""
        return np.bincount(self.part.near.ravel() + 1, terms.ravel(), terms.shape[1] + 1)[1:]

    def _whitened(self, column: np.ndarray) -> np.ndarray:
        return np.einsum("kv,kv->v", self.U, column[self.part.near])

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return np.column_stack([self._summed(self.U * self._whitened(c)) for c in columns.T])

    def inverse_diagonal(self) -> np.ndarray:
        return self._summed(self.U**2)

    def gradient(self, V: np.ndarray) -> tuple[np.ndarray, float]:
        """For a column u of U and z = Vᵀ u, it is u wᵀ with w = (1 - zᵀ z) u - 2 N⁻¹ V z.

        N is the matrix of the neighbours alone.
        """
        part, U, z = self.part, self.U, [self._whitened(column) for column in V.T]
        W = np.sum([-2 * one * column[part.near] for one, column in zip(z, V.T, strict=True)], 0)
        W[part.near < 0], W[-1] = 0, 0
        kept, by_pair = 1 - np.sum(np.square(z), axis=0), np.zeros(part.pairs.shape[1] + 1)
        for run, pair, L in zip(part.runs, part.pair, self.roots, strict=True):
            u, w = U[:, run], W[:, run]
            _solve_lower(L[:-1, :-1], w[:-1])
            _solve_upper(L[:-1, :-1], w[:-1])
            w += kept[run] * u
            terms = [u[j] * w[j + 1 :] + w[j] * u[j + 1 :] for j in range(len(u) - 1)]
            np.add.at(by_pair, pair.ravel(), np.concatenate(terms).ravel())
        return by_pair[:-1], float(np.vdot(U, W))


def _cholesky(below: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """L (column, row, matrix), from the entries below the diagonal; NaN if there is none."""
    size, first = len(diagonal), 0
    L = np.empty((size, *diagonal.shape))
    for j in range(size):
        column, last = L[j, j:], first + size - 1 - j
        column[0], column[1:], first = diagonal[j], below[first:last], last
        column -= np.einsum("kim,km->im", L[:j, j:], L[:j, j])
        column *= 1 / np.sqrt(np.where(column[0] > 0, column[0], np.nan))
    return L


def _solve_lower(L: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] = (x[i] - np.einsum("km,km->m", L[:i, i], x[:i])) / L[i, i]


def _solve_upper(L: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x) - 1, -1, -1):
        x[i] = (x[i] - np.einsum("km,km->m", L[i, i + 1 :], x[i + 1 :])) / L[i, i]
