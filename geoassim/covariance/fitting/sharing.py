"""Which replicates share a factorisation, which have their own, and which are approximated."""

import numpy as np
import pandas as pd

from geoassim.covariance.fitting.factors import Apart, Factor, Part, Shared, in_batches
from geoassim.covariance.fitting.regression import Replicate
from geoassim.covariance.fitting.vecchia import Vecchia

MOST_SHARED = 600  # sites
MOST_EXACT = 512  # values of one replicate
# Above this sum of the replicates' sizes cubed, those that share nothing are approximated too.
_MOST_WORK, _FEWEST_APPROXIMATED = 2 * MOST_EXACT**3, 150


class Plan:
    """A `Part` for all the replicates. A site is a position with a known error variance."""

    def __init__(self, replicates: list[Replicate]) -> None:
        sizes = np.array([len(one.value) for one in replicates])
        known = [
            np.zeros(len(r.value)) if r.error_variance is None else r.error_variance
            for r in replicates
        ]
        keys = np.column_stack(
            [np.concatenate([one.position for one in replicates]), np.concatenate(known)]
        )
        place = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        if len(replicates) > 1 or place.max() + 1 < len(place):
            # A replicate's second value at one place is at a second site.
            own = pd.Series(place + len(place) * np.arange(len(sizes)).repeat(sizes))
            place += len(place) * own.groupby(own).cumcount().to_numpy()
        _, first, self.site = np.unique(place, return_index=True, return_inverse=True)
        self.position, self.error_variance = keys[first, :3], keys[first, 3]
        self.parts = self._parts(np.split(np.arange(sizes.sum()), sizes.cumsum()[:-1]), sizes)
        self.is_exact = not any(isinstance(part, Vecchia) for part in self.parts)
        self.pairs = np.hstack([part.pairs for part in self.parts])
        self.ends = np.cumsum([part.pairs.shape[1] for part in self.parts])[:-1]

    def _parts(self, rows: list[np.ndarray], sizes: np.ndarray) -> list[Part]:
        count = len(self.position)
        is_shared = (2 * sizes > count) & (count <= MOST_SHARED)
        is_shared &= np.sum((sizes**3.0 - (count - sizes) ** 3.0)[is_shared]) > count**3
        is_much = np.sum(sizes[~is_shared] ** 3.0) > _MOST_WORK
        is_large = ~is_shared & (sizes > (_FEWEST_APPROXIMATED if is_much else MOST_EXACT))
        shared, large, others = (
            [rows[number] for number in np.flatnonzero(chosen)]
            for chosen in (is_shared, is_large, ~is_shared & ~is_large)
        )
        parts: list[Part] = [Apart(at, self.site) for _, at in in_batches(others)]
        parts += [Shared(shared, self.site)] if shared else []
        return parts + ([Vecchia(large, self.site, self.position)] if large else [])

    def factor(self, covariance: np.ndarray, variance: np.ndarray) -> Factor:
        pairs = zip(self.parts, np.split(covariance, self.ends), strict=True)
        return _Joined(self, [part.factor(own, variance[part.sites]) for part, own in pairs])


class _Joined:
    def __init__(self, plan: Plan, factors: list[Factor]) -> None:
        self.plan, self.factors = plan, list(zip(plan.parts, factors, strict=True))
        self.log_determinant = sum(factor.log_determinant for factor in factors)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        solved = np.empty_like(columns)
        for part, factor in self.factors:
            solved[part.rows] = factor.solve(columns[part.rows])
        return solved

    def inverse_diagonal(self) -> np.ndarray:
        diagonal = np.empty(len(self.plan.site))
        for part, factor in self.factors:
            diagonal[part.rows] = factor.inverse_diagonal()
        return diagonal

    def gradient(self, V: np.ndarray) -> tuple[np.ndarray, float]:
        found = [factor.gradient(V[part.rows]) for part, factor in self.factors]
        return np.concatenate([by_pair for by_pair, _ in found]), sum(one for _, one in found)
