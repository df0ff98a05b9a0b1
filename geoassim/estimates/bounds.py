"""Keep an analysis within physical bounds."""

import numbers
from collections.abc import Mapping

import numpy as np

from geoassim.covariance.inflation import anomalies_of, variance_of
from geoassim.errors import InputError, listing
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, VARIANCE, Part, Update
from geoassim.grids.blocks import Array
from geoassim.grids.layout import Layers, Layout

Range = tuple[float | None, float | None]
Bounds = Range | Mapping[str, Range] | None

# In standard deviations of the ensemble: the width of the bend, and its asymptote beyond the bound.
_WIDTH, _MARGIN = 0.25, 0.025


def check_bounds(bounds: Bounds) -> None:
    ranges = bounds.values() if isinstance(bounds, Mapping) else [] if bounds is None else [bounds]
    for one in ranges:
        is_pair = isinstance(one, tuple | list) and len(one) == 2
        if not (is_pair and all(isinstance(end, numbers.Real | None) for end in one)):
            raise InputError(
                f"bounds must be (lower, upper), such as (0, None), or a dict of those by field, "
                f"not {bounds!r}."
            )
        if not np.less(*_ends(one)):
            raise InputError(f"The lower bound must be below the upper one, not {one!r}.")


def _ends(one: Range) -> tuple[float, float]:
    return -np.inf if one[0] is None else one[0], np.inf if one[1] is None else one[1]


def limits_of(bounds: Bounds, layers: Layers) -> np.ndarray | None:
    """The bounds (lower | upper, layer)."""
    if bounds is None:
        return None
    names = list(dict.fromkeys(layers.field.tolist()))
    if not isinstance(bounds, Mapping):
        if len(names) > 1:
            raise InputError(f"One range cannot serve {listing(names)}. Give bounds as a dict.")
        bounds = {names[0]: bounds}
    if unknown := [name for name in bounds if name not in names]:
        raise InputError(
            f"There are bounds for {listing(unknown)}, but the state has {listing(names)}."
        )
    return np.array([_ends(bounds.get(name, (None, None))) for name in layers.field], float).T


def clipped(
    update: Update, limits: np.ndarray, block: np.ndarray, points: np.ndarray, part: Part
) -> np.ndarray:
    """A field's analysis, moved onto a bound where it lies beyond."""
    result = update(block, points, part)
    inside = result[:, MEAN].clip(*limits[:, part.layers, None])
    result[:, INCREMENT] += inside - result[:, MEAN]
    result[:, MEAN] = inside
    return result


def within_bounds(limits: np.ndarray, layout: Layout, columns: list[Array]) -> list[Array]:
    """Each stack's columns, clipped."""
    return [
        array.clip(*limits[:, stack.layers].reshape(2, -1, *[1] * (array.ndim - 1))).astype(
            array.dtype
        )
        for stack, array in zip(layout.stacks, columns, strict=True)
    ]


def in_anamorphosis(
    update: Update, limits: np.ndarray, block: np.ndarray, points: np.ndarray, part: Part
) -> np.ndarray:
    """An ensemble's update of z, where x = z + softplus(lower - z) - softplus(z - upper).

    That is x itself away from the bounds, and its logarithm near one. So unlike a plain logarithm
    it cannot blow a large increment up. The block may have more members than the update returns.
    """
    bounded = np.isfinite(limits[:, part.layers]).any(axis=0)
    lower, upper = limits[:, part.layers][:, bounded, None, None]
    before = block[bounded].astype(float)
    inside = before.clip(lower, upper)
    std = np.sqrt(variance_of(anomalies_of(inside)))[:, None]
    width = np.where(std > 0, _WIDTH * std, np.nan)
    low, high = lower - _MARGIN / _WIDTH * width, upper + _MARGIN / _WIDTH * width

    free = block.astype(float)
    with np.errstate(invalid="ignore"):
        bend = np.log(np.expm1((low - inside) / width) / np.expm1((inside - high) / width))
    free[bounded] = inside + np.nan_to_num(width * bend)
    result = update(free, points, part)

    z, own = result[bounded, SUMMARIES:], slice(result.shape[1] - SUMMARIES)
    with np.errstate(invalid="ignore"):
        bend = np.logaddexp(0, (low - z) / width) - np.logaddexp(0, (z - high) / width)
    after = (z + np.nan_to_num(width * bend)).clip(lower, upper)
    # What the update left alone keeps every bit.
    after = np.where(z == free[bounded, own], inside[:, own], after)
    spread = variance_of(anomalies_of(z))
    kept = variance_of(anomalies_of(after)) / np.where(spread > 0, spread, np.inf)
    result[bounded, SUMMARIES:], result[bounded, MEAN] = after, after.mean(axis=1)
    result[bounded, VARIANCE] *= kept
    result[bounded, INCREMENT] = (after - before[:, own]).mean(axis=1)
    return result
