"""What `AdaptiveInflation` carries from one cycle to the next."""

import dataclasses
from typing import Any

import numpy as np

from geoassim.covariance import inflation as inflate
from geoassim.observations.innovations import Innovations, row_variance


@dataclasses.dataclass(frozen=True, eq=False)
class Adapted:
    """For each stack the factor (point) and the first variance (layer, point)."""

    factors: list[np.ndarray]
    first: list[np.ndarray]
    first_spread: float  # the mean of spread² / error² at the first observations
    growth: float  # by how much the innovations exceed that


def variance(block: np.ndarray, points: np.ndarray) -> np.ndarray:
    return inflate.variance_of(inflate.anomalies_of(block))[:, None]


def adapt(method: Any, before: Any, grids: list[np.ndarray], used: Innovations) -> Adapted:
    """`before` is the last result, or the first time each stack's variance."""
    count = max(len(used.rows), 1)
    if not isinstance(before, Adapted):
        first = [stack.reshape(len(stack), -1) for stack in before]
        spread = (row_variance(used.seen) / used.error**2).sum() / count
        before = Adapted([np.ones(len(position)) for position in grids], first, spread, 1.0)
    factors = [
        method.inflation._revised(factor, inflate.tapered_sums(used, method.taper, position))
        for factor, position in zip(before.factors, grids, strict=True)
    ]
    squares = ((used.departure / used.error) ** 2).sum() / count
    growth = max(1.0, squares / before.first_spread) if before.first_spread else 1.0
    return dataclasses.replace(before, factors=factors, growth=growth)


def widened(block: np.ndarray, points: np.ndarray, adapted: Adapted, stack: int) -> np.ndarray:
    return inflate.widened(
        block, points, adapted.factors[stack], adapted.growth * adapted.first[stack]
    )
