"""The derivative of the user's operators, found by nudging the state."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.layout import Layout, with_members
from geoassim.observations.observer import Observer
from geoassim.observations.stencil import Sites

# The nudge, in background standard deviations: small beside curvature, large beside rounding.
_NUDGE = 1e-4
_VALUES_AT_ONCE = 2 * 10**7
_MOST_VALUES = 4 * 10**10


def linearised(observer: Observer, columns: list[np.ndarray], std: list[np.ndarray]) -> Sites:
    """The sites of all rows: their own for interpolation, and grid points for the user's functions.

    `columns` are those of a state without members, and `std` is (layer, point) for each stack.
    """
    parts = [observer.network.sites]
    if observer.operators:
        values = np.concatenate([array.ravel() for array in columns]).astype(float)
        sizes = [stack.grid.lat.size for stack in observer.layout.stacks]
        spread = [np.broadcast_to(s, (len(s), n)).ravel() for s, n in zip(std, sizes, strict=True)]
        step = np.nan_to_num(_NUDGE * np.concatenate(spread) * np.isfinite(values))
        for quantity, (_, rows) in observer.operators.items():
            see = _on_vectors(observer, quantity, np.stack([values, values + step]))
            index, at, slope = _jacobian(see, values, step, quantity)
            parts.append(_as_sites(observer.layout, rows[at], index, slope))
    return Sites.joined(parts)


def _on_vectors(
    observer: Observer, quantity: str, probes: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The operator as a function from (trial, value) to (row, trial)."""
    template = observer.layout.without_members.astype(float)

    def as_members(vectors: np.ndarray) -> xr.DataArray | xr.Dataset:
        layout = Layout(with_members(template, len(vectors)))
        shapes = [(s.layers.stop - s.layers.start, *s.grid.shape) for s in layout.stacks]
        parts = np.split(vectors, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=1)
        stacks = [
            p.reshape(-1, *shape).swapaxes(0, 1) for p, shape in zip(parts, shapes, strict=True)
        ]
        return layout.ensemble(stacks)

    def together(vectors: np.ndarray) -> np.ndarray:
        return np.asarray(observer.call(quantity, as_members(vectors)))

    def one_by_one(vectors: np.ndarray) -> np.ndarray:
        trials = as_members(vectors)
        states = (trials.isel(member=i, drop=True) for i in range(len(vectors)))
        return np.hstack([np.asarray(observer.call(quantity, state)) for state in states])

    # A function written for one field may fail on members, or quietly mix them.
    expected = one_by_one(probes)
    try:
        takes_members = np.allclose(together(probes), expected, 1e-12, 0, equal_nan=True)
    except Exception:
        takes_members = False
    return together if takes_members else one_by_one


def _jacobian(
    see: Callable[[np.ndarray], np.ndarray], values: np.ndarray, step: np.ndarray, quantity: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nonzero entries (state index, row, slope), by central differences.

    Runs of values are nudged together first, and only those that some row feels are split.
    """
    # Uneven nudges cannot cancel in a difference or a gradient.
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
            trials = np.tile(values, (2, len(batch), 1))
            for trial, start in enumerate(batch):
                run = slice(start, start + length)
                trials[0, trial, run] += step[run]
                trials[1, trial, run] -= step[run]
            up, down = np.split(see(trials.reshape(-1, len(values))), 2, axis=1)
            change = np.nan_to_num(up - down)
            row, felt = np.nonzero(change)
            entries.append((batch[felt], row, change[row, felt]))
        index, row, change = map(np.concatenate, zip(*entries, strict=True))
        if length == 1:
            return index, row, change / (2 * step[index])
        length //= 8
        starts = (np.unique(index)[:, None] + length * np.arange(8)).ravel()
        starts = starts[starts < len(values)]


def _as_sites(layout: Layout, rows: np.ndarray, index: np.ndarray, slope: np.ndarray) -> Sites:
    parts, start = [], 0
    for stack in layout.stacks:
        count = stack.grid.lat.size
        stop = start + count * (stack.layers.stop - stack.layers.start)
        here = (index >= start) & (index < stop)
        layer, point = np.divmod(index[here] - start, count)
        place = stack.grid.lat.flat[point], stack.grid.lon.flat[point]
        nodes = np.repeat(point[:, None], 4, axis=1), np.full((len(point), 4), 0.25)
        parts.append(Sites(rows[here], stack.layers.start + layer, slope[here], *place, *nodes))
        start = stop
    return Sites.joined(parts)
