"""Exact factorisations of the replicates' covariance matrices S, many at a time.

Values lie along one axis, replicate after replicate, and each is at a site. A matrix is made from
the covariances of pairs of sites and from the sites' variances.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

# From this size on, LAPACK's symmetric inverse outweighs the cost of a call for each matrix.
_ONE_BY_ONE = 40


class Factor(Protocol):
    """S for some replicates. Arrays run along the `rows` of its `Part`."""

    log_determinant: float

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """S⁻¹ times columns (value, column)."""

    def inverse_diagonal(self) -> np.ndarray: ...

    def gradient(self, V: np.ndarray) -> tuple[np.ndarray, float]:
        """That of ln det S + tr(Vᵀ S⁻¹ V), by each pair's covariance and by a common nugget."""


class Part(Protocol):
    """What stays the same for some replicates, whatever the hyperparameters."""

    rows: np.ndarray  # their values
    sites: np.ndarray
    pairs: np.ndarray  # (2, pair) sites

    def factor(self, covariance: np.ndarray, variance: np.ndarray) -> Factor:
        """Raises LinAlgError unless S is positive definite."""


def inverses(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """Of positive definite matrices, which are overwritten; and the sum of their ln det."""
    if matrices.shape[1] < _ONE_BY_ONE:
        pivots = np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)
        matrices = np.linalg.inv(matrices)
    else:
        pivots, is_lower = np.empty(matrices.shape[:2]), np.tri(matrices.shape[1], dtype=bool)
        for matrix, own in zip(matrices, pivots, strict=True):
            upper, failed = dpotrf(matrix.T, overwrite_a=True, clean=False)
            if failed:
                raise np.linalg.LinAlgError
            own[:] = upper.diagonal()
            half = dpotri(upper, overwrite_c=True)[0]
            matrix[:] = np.where(is_lower, half.T, half)
    if not np.isfinite(pivots).all():
        raise np.linalg.LinAlgError
    return matrices, 2 * float(np.log(pivots).sum())


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (2, pair) of sites, and each entry's number among them; -1 where a site is -1."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    is_real, size = low >= 0, int(high.max(initial=0)) + 1
    keys, which = np.unique((low * size + high)[is_real], return_inverse=True)
    number = np.full(low.shape, -1)
    number[is_real] = which
    return np.array(np.divmod(keys, size)), number


def in_batches(lists: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers of some lists of like length, and those (list, item), filled up with -1."""
    lengths = np.array([len(one) for one in lists], int)
    kinds = np.log(lengths + 8) // np.log(1.25)
    for kind in np.unique(kinds[lengths > 0]):
        chosen = np.flatnonzero((kinds == kind) & (lengths > 0))
        filled = np.full((len(chosen), lengths[chosen].max()), -1)
        filled[np.arange(filled.shape[1]) < lengths[chosen, None]] = np.concatenate(
            [lists[number] for number in chosen]
        )
        yield chosen, filled


class Apart:
    """A `Part` with one matrix for each replicate. `at` (replicate, value) has -1 to fill up."""

    def __init__(self, at: np.ndarray, site: np.ndarray) -> None:
        self.is_real = at >= 0
        self.rows, own = at[self.is_real], np.where(self.is_real, site[at], -1)
        self.sites, size = site[self.rows], at.shape[1]
        i, j = self.lower = np.tril_indices(size, -1)
        self.pairs, self.pair = distinct_pairs(own[:, i], own[:, j])
        self.entries = np.full((len(at), size, size), -1)
        self.entries[:, i, j] = self.entries[:, j, i] = self.pair

    def factor(self, covariance: np.ndarray, variance: np.ndarray) -> Factor:
        matrices = np.append(covariance, 0)[self.entries]
        diagonals = np.einsum("rii->ri", matrices)
        diagonals[:], diagonals[self.is_real] = 1, variance
        return _Inverses(self, *inverses(matrices))


class _Inverses:
    def __init__(self, part: Apart, Q: np.ndarray, log_determinant: float) -> None:
        self.part, self.Q, self.log_determinant = part, Q, log_determinant

    def _solved(self, columns: np.ndarray) -> np.ndarray:
        filled = np.zeros((*self.Q.shape[:2], columns.shape[1]))
        filled[self.part.is_real] = columns
        return self.Q @ filled

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self._solved(columns)[self.part.is_real]

    def inverse_diagonal(self) -> np.ndarray:
        return np.einsum("rii->ri", self.Q)[self.part.is_real]

    def gradient(self, V: np.ndarray) -> tuple[np.ndarray, float]:
        part, A = self.part, self._solved(V)
        G = self.Q - A @ A.mT
        halves = G[:, *part.lower].ravel()
        by_pair = np.bincount(part.pair.ravel() + 1, halves, part.pairs.shape[1] + 1)[1:]
        return 2 * by_pair, np.einsum("rii->ri", G)[part.is_real].sum()


class Shared:
    """A `Part` whose replicates each lack a few sites of one network, which is factored once.

    With Q the inverse of the network's matrix and m a replicate's missing sites, its own inverse is
    Q - Q[:, m] Q[m, m]⁻¹ Q[m], and its ln det is the network's plus that of Q[m, m].
    """

    def __init__(self, replicates: list[np.ndarray], site: np.ndarray) -> None:
        self.rows = np.concatenate(replicates)
        self.sites, place = np.unique(site[self.rows], return_inverse=True)
        self.at = np.repeat(np.arange(len(replicates)), [len(rows) for rows in replicates]), place
        is_missing = np.ones((len(replicates), len(self.sites)), bool)
        is_missing[self.at] = False
        self.count = len(replicates)
        self.missing = list(in_batches([np.flatnonzero(row) for row in is_missing]))
        self.lower = np.tril_indices(len(self.sites), -1)
        self.pairs = self.sites[np.array(self.lower)]

    def factor(self, covariance: np.ndarray, variance: np.ndarray) -> Factor:
        matrix = np.diag(variance)
        matrix[self.lower] = matrix.T[self.lower] = covariance
        return _Corrected(self, matrix)


class _Corrected:
    def __init__(self, part: Shared, matrix: np.ndarray) -> None:
        (Q,), whole = inverses(matrix[None])
        # A last site that is correlated with none stands for the -1 that fills a batch up.
        self.part, self.Q = part, np.pad(Q, (0, 1))
        self.log_determinant, self.blocks = part.count * whole, []
        for _, m in part.missing:
            blocks = self.Q[m[:, :, None], m[:, None]]
            np.einsum("rii->ri", blocks)[m < 0] = 1
            blocks, more = inverses(blocks)
            self.blocks.append(blocks)
            self.log_determinant += more

    def _times_Q(self, columns: np.ndarray) -> np.ndarray:
        """Of an array (site, replicate, column)."""
        return (self.Q @ columns.reshape(len(columns), -1)).reshape(columns.shape)

    def _solved(self, columns: np.ndarray) -> np.ndarray:
        filled = np.zeros((len(self.Q), self.part.count, columns.shape[1]))
        filled[self.part.at[::-1]] = columns
        solved = self._times_Q(filled)
        for (some, m), blocks in zip(self.part.missing, self.blocks, strict=True):
            filled[m, some[:, None]] = -blocks @ solved[m, some[:, None]]
        return self._times_Q(filled) if self.blocks else solved

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self._solved(columns)[self.part.at[::-1]]

    def inverse_diagonal(self) -> np.ndarray:
        diagonals = np.tile(self.Q.diagonal(), (self.part.count, 1))
        for (some, m), blocks in zip(self.part.missing, self.blocks, strict=True):
            diagonals[some] -= (self.Q[m] * (blocks @ self.Q[m])).sum(axis=1)
        return diagonals[self.part.at]

    def gradient(self, V: np.ndarray) -> tuple[np.ndarray, float]:
        Q, size = self.Q, len(self.Q)
        A = self._solved(V).reshape(size, -1)
        G, lost = self.part.count * Q - A @ A.T, np.zeros(size**2)
        for (_, m), blocks in zip(self.part.missing, self.blocks, strict=True):
            entries = m[:, :, None] % size * size + m[:, None] % size
            lost += np.bincount(entries.ravel(), blocks.ravel(), size**2)
        if self.blocks:
            G -= Q @ lost.reshape(size, size) @ Q
        return 2 * G[self.part.lower], G.trace()
