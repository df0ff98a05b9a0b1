"""What `AdaptiveInflation` carries from one cycle to the next."""

import dataclasses
from typing import Any

import numpy as np

from geoassim.covariance import inflation as inflate
from geoassim.estimates.base import Arrays, stacks_in
from geoassim.grids.blocks import Array, as_array, defer
from geoassim.grids.layout import Layout
from geoassim.operators.innovations import Innovations, row_variance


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
    sums = [inflate.tapered_sums(used, method.taper, position) for position in grids]
    if not isinstance(before, Adapted):
        first = [stack.reshape(len(stack), -1) for stack in before]
        spread = (row_variance(used.seen) / used.error**2).sum() / count
        start = [method.inflation._first(nearby) for nearby in sums]
        before = Adapted(start, first, spread, 1.0)
    factors = [
        method.inflation._revised(factor, nearby)
        for factor, nearby in zip(before.factors, sums, strict=True)
    ]
    squares = ((used.departure / used.error) ** 2).sum() / count
    growth = max(1.0, squares / before.first_spread) if before.first_spread else 1.0
    return dataclasses.replace(before, factors=factors, growth=growth)


def widened(block: np.ndarray, points: np.ndarray, adapted: Adapted, stack: int) -> np.ndarray:
    return inflate.widened(
        block, points, adapted.factors[stack], adapted.growth * adapted.first[stack]
    )


def saved(adapted: Any, members: list[Array]) -> Arrays:
    """The arrays of an `Adapted`, which stay lazy if it is."""
    arrays = {"first_spread": as_array(defer(_first_spread, adapted), (1,), float)}
    for number, array in enumerate(members):
        points = array[0, 0].size
        arrays[f"factor_{number}"] = as_array(adapted.factors[number], (points,), float)
        arrays[f"first_variance_{number}"] = as_array(
            adapted.first[number], (len(array), points), array.dtype
        )
    return arrays


def _first_spread(adapted: Adapted) -> np.ndarray:
    return np.array([adapted.first_spread])


def restored(arrays: Arrays, layout: Layout) -> Adapted:
    factors, first = (
        list(map(np.asarray, stacks_in(arrays, name, layout)))
        for name in ("factor", "first_variance")
    )
    return Adapted(factors, first, float(arrays["first_spread"][0]), 1.0)
