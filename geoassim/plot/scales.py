"""Colour scales with round steps."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from geoassim.errors import InputError

_STEPS = [1, 2, 2.5, 5, 10]
_BANDS, _MOST_TICKS = 14, 11


class Scale(NamedTuple):
    """The edges of the colour bands, and which ends are open."""

    levels: np.ndarray
    cmap: Colormap
    extend: str

    @property
    def norm(self) -> BoundaryNorm:
        return BoundaryNorm(self.levels, self.cmap.N, extend=self.extend)  # type: ignore[arg-type]


def light_part(name: str) -> Colormap:
    """A colour map without its darkest end, on which black lines would be lost."""
    return ListedColormap(colormaps[name](np.linspace(0, 0.8, 256)))


def scale_for(
    values: np.ndarray, cmap: str | Colormap, levels: ArrayLike | None, centred: bool = False
) -> Scale:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    if levels is None and centred:
        edges = _centred(max(-low, high))
    elif levels is None:
        # A few extreme values would leave all the others with one or two colours.
        bulk = np.percentile(known, [0.5, 99.5]) if len(known) else (low, high)
        is_spiky = 0 < bulk[1] - bulk[0] < 0.4 * (high - low)
        edges = _covering(*bulk) if is_spiky else _covering(low, high)
    else:
        edges = np.asarray(levels, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise InputError(f"levels must be two or more rising values, not {levels!r}.")
    open_ends = (low < edges[0]) + 2 * (high > edges[-1]) if len(known) else 0
    return Scale(edges, colormaps.get_cmap(cmap), ("neither", "min", "max", "both")[open_ends])


def _covering(low: float, high: float) -> np.ndarray:
    # What differs only by rounding is constant, and gets one colour.
    if high - low <= 1e-6 * max(abs(low), abs(high)):
        half = 0.05 * abs(high) or 0.5
        return (low + high) / 2 + half * np.array([-1.0, 1.0])
    unit = 10 ** np.floor(np.log10(high - low))
    edges = unit * np.array(MaxNLocator(_BANDS, steps=_STEPS).tick_values(low / unit, high / unit))
    edges[[0, -1]] = min(edges[0], low), max(edges[-1], high)
    return edges


def _centred(size: float) -> np.ndarray:
    """Edges either side of zero, but not at it, so that no change has no colour."""
    edges = _covering(0, 2 * (size or 1))
    step = edges[1]
    upper = step * np.arange(1, np.ceil(size / step) + 1) if size else edges[1:3]
    upper = np.concatenate([[step / 5], upper])
    return np.concatenate([-upper[::-1], upper])


def is_centred(edges: np.ndarray) -> bool:
    """Whether the edges are such as `_centred` makes, with a narrow band about zero."""
    upper = edges[edges > 0]
    is_even = 2 * len(upper) == len(edges) > 3 and np.allclose(edges, -edges[::-1], atol=0)
    return bool(is_even and np.isclose(5 * upper[0], upper[1], atol=0))


def centred_ticks(edges: np.ndarray) -> np.ndarray:
    upper = edges[edges > 0][1:]
    return round_ticks(np.concatenate([-upper[::-1], [0], upper]))


def round_ticks(edges: np.ndarray) -> np.ndarray:
    """The multiples of a round number, at the bands' edges if those have enough of them."""
    edges = np.asarray(edges, dtype=float)
    steps = np.diff(edges)
    if not np.allclose(steps, step := np.median(steps), rtol=1e-3, atol=0):
        return edges[:: -(-len(edges) // _BANDS)]
    powers = 10 ** (np.floor(np.log10(step)) + np.arange(4))
    for size in [*np.outer(powers, [1, 2, 2.5, 5]).ravel(), *(step * np.arange(1, 6))]:
        ticks = edges[np.abs(edges - size * np.round(edges / size)) < 1e-3 * step]
        is_whole = len(ticks) >= min(len(edges), 4)
        is_whole = is_whole and np.allclose(np.diff(ticks), size, rtol=1e-2, atol=0)
        if is_whole and len(ticks) <= _MOST_TICKS:
            return ticks
    # Such as the odd numbers, which leave a band about zero.
    ticks = np.array(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(edges[0], edges[-1]))
    return edges if len(edges) < 6 else ticks[(ticks >= edges[0]) & (ticks <= edges[-1])]
