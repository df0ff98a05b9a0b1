"""What `AdaptiveInflation` carries from one cycle to the next."""

import dataclasses

import numpy as np

from geoassim.covariance import inflation as inflate
from geoassim.covariance.localization import Taper
from geoassim.estimates.base import Arrays
from geoassim.grids.blocks import Array, as_array, defer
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


def adapt(
    inflation: inflate.AdaptiveInflation,
    grids: list[np.ndarray],
    used: Innovations,
    taper: Taper,
    before: Adapted | list[Array],
) -> Adapted:
    """`before` is the last result, or the first time each stack's variance."""
    count = max(len(used.rows), 1)
    sums = [inflate.tapered_sums(used, taper, position) for position in grids]
    if not isinstance(before, Adapted):
        first = [stack.reshape(len(stack), -1) for stack in before]
        spread = (row_variance(used.Hx) / used.error**2).sum() / count
        start = [inflation._first(nearby) for nearby in sums]
        before = Adapted(start, first, spread, 1.0)
    factors = [
        inflation._revised(factor, nearby)
        for factor, nearby in zip(before.factors, sums, strict=True)
    ]
    squares = ((used.departure / used.error) ** 2).sum() / count
    growth = max(1.0, squares / before.first_spread) if before.first_spread else 1.0
    return dataclasses.replace(before, factors=factors, growth=growth)


def inflated(block: np.ndarray, points: np.ndarray, adapted: Adapted, stack: int) -> np.ndarray:
    return inflate.inflated(
        block, points, adapted.factors[stack], adapted.growth * adapted.first[stack]
    )


def saved(adapted: Adapted, members: list[Array]) -> Arrays:
    """The arrays of an `Adapted`, which stay lazy if it is."""
    arrays = {"first_spread": as_array(defer(np.atleast_1d, adapted.first_spread), (1,), float)}
    for number, array in enumerate(members):
        points = array[0, 0].size
        arrays[f"factor_{number}"] = as_array(adapted.factors[number], (points,), float)
        arrays[f"first_variance_{number}"] = as_array(
            adapted.first[number], (len(array), points), array.dtype
        )
    return arrays


def restored(arrays: Arrays, stacks: int) -> Adapted:
    factors, first = (
        [np.asarray(arrays[f"{name}_{number}"]) for number in range(stacks)]
        for name in ("factor", "first_variance")
    )
    return Adapted(factors, first, float(arrays["first_spread"][0]), 1.0)
