"""The variables with which a retrieved column says what it has seen of a profile.

With the mixing ratio x and the `air` in each of its layers, a retrieval of the column is

    kernel_offset + Σ (kernel × air × x + (1 - kernel) × prior)

A retrieval of the mean mixing ratio, which its units tell, is that divided by Σ air.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.sphere import GRAVITY
from geoassim.observations.table import Table, groups
from geoassim.units import AIR_KG_PER_MOLE, are_alike, conversion, stated_units

EDGES, KERNEL, PRIOR, AIR, OFFSET = "pressure_edges", "kernel", "prior", "air", "kernel_offset"
# Only the edges and the kernel are needed. Layers run either way, and NaN edges mark idle ones.
_VARIABLES: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {
    EDGES: (("obs", "edge"), {"long_name": "pressure at the layers' edges", "units": "Pa"}),
    KERNEL: (("obs", "layer"), {"long_name": "column averaging kernel", "units": "1"}),
    PRIOR: (("obs", "layer"), {"long_name": "prior partial column", "units": "mol m-2"}),
    AIR: (("obs", "layer"), {"long_name": "dry air in the layer", "units": "mol m-2"}),
    OFFSET: (("obs",), {"long_name": "part of the column that is fixed", "units": "mol m-2"}),
}
COLUMN = " column"  # tells the columns of a gas from its other observations in one table
NAMES = tuple(_VARIABLES)
MOLES_PER_PASCAL = 1 / (GRAVITY * AIR_KG_PER_MOLE)  # of air, in a square metre
_VALUES_AT_ONCE = 2**19
_MOST_EDGES, _MOST_SPLITS = 160, 6  # of a superobservation, and for each of a pixel's edges
Lookup = Callable[[str], Any]  # a variable of the observations, or None


def labelled(arrays: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """Those of some arrays that belong to a retrieval, with their dimensions and units."""
    return {
        name: xr.Variable(dims, np.asarray(arrays[name]), attrs)
        for name, (dims, attrs) in _VARIABLES.items()
        if name in arrays and EDGES in arrays
    }


def has_kernel(variable: Lookup) -> np.ndarray | None:
    """Which observations are retrievals with a kernel, if any are."""
    if (edges := variable(EDGES)) is None or edges.ndim != 2 or variable(KERNEL) is None:
        return None
    found = np.isfinite(edges.transpose("obs", ...).values).any(axis=1)
    return found if found.any() else None


def kinds_of_column(table: Table, variable: Lookup) -> np.ndarray:
    """For each row, 2 if it is a column with a kernel, 1 if it is total ozone, and otherwise 0."""
    kind = np.zeros(len(table), np.int8)
    for units, rows in groups(table.units):
        # Other units may be those of a partial column.
        if re.fullmatch(r"du|dobson.*", units.lower()) and are_alike(units, "DU"):
            kind[rows] = np.isnan(table.level[rows])
    return kind if (found := has_kernel(variable)) is None else np.where(found, np.int8(2), kind)


def with_columns_apart(quantity: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """The rows' quantities, where the columns of a gas that has other rows too are named so."""
    if not kind.any() or (kind == kind[0]).all():
        return quantity
    mixed = np.intersect1d(quantity[kind > 0], quantity[kind == 0])
    is_renamed = np.isin(quantity, mixed) & (kind > 0)
    return np.where(is_renamed, np.char.add(quantity, COLUMN), quantity) if len(mixed) else quantity


def pieces(count: int, width: int) -> Iterator[slice]:
    step = max(_VALUES_AT_ONCE // width, 1)
    return (slice(start, start + step) for start in range(0, count, step))


class Sensitivity(NamedTuple):
    """Retrievals as `constant` + Σ (slope × x - held), over their layers from the top down.

    `slope` and `held` are kept as sums from the top to each edge, and are even within a layer.
    """

    edges: np.ndarray  # (obs, edge) in Pa
    slope: np.ndarray
    held: np.ndarray
    constant: np.ndarray  # (obs,), NaN where something is missing

    def down_to(self, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two sums at other pressures (obs, edge)."""
        # Rows laid end to end take one interpolation.
        shift = 2 * self.edges.max() * np.arange(len(self.edges))[:, None]
        at = pressure.clip(self.edges[:, :1], self.edges[:, -1:]) + shift
        nodes = (self.edges + shift).ravel()
        return np.interp(at, nodes, self.slope.ravel()), np.interp(at, nodes, self.held.ravel())


class Retrievals:
    """The variables of some observations, which are worked on a few rows at a time."""

    def __init__(self, variable: Lookup) -> None:
        self.arrays: dict[str, tuple[np.ndarray, float]] = {}
        for name, (dims, attrs) in _VARIABLES.items():
            if (own := variable(name)) is None:
                continue
            values = own.transpose("obs", ...).values
            layers = values.shape[1] - 1 if name == EDGES else self.layers
            if name != EDGES and values.shape[1:] != (layers,) * (len(dims) - 1):
                raise InputError(
                    f"{name} of the observations has the shape {values.shape}, but {EDGES} are "
                    f"those of {layers} layers. It must lie along {' and '.join(dims)}."
                )
            self.layers: int = layers
            self.arrays[name] = (
                values,
                conversion(stated_units(own.attrs), attrs["units"], name).scale,
            )

    def _values(self, name: str, rows: np.ndarray, usual: Any) -> np.ndarray:
        """`usual` stands for a variable that a row lacks, as one from another file may."""
        if name not in self.arrays:
            return usual
        values = self.arrays[name][0][rows].astype(float) * self.arrays[name][1]
        return np.where(np.isnan(values).all(axis=-1, keepdims=True), usual, values)

    def sensitivity(self, rows: np.ndarray, is_mean: np.ndarray | bool) -> Sensitivity:
        """In mol m-2, or else in mol mol-1 where the retrieval `is_mean`."""
        edges = self._values(EDGES, rows, np.nan)
        step = np.diff(edges)
        is_idle, is_upward = np.isnan(step), np.nansum(step, axis=1, keepdims=True) < 0
        air = np.where(is_idle, 0, self._values(AIR, rows, np.abs(step) * MOLES_PER_PASCAL))
        kernel = np.where(is_idle, 0, self._values(KERNEL, rows, np.nan))
        prior = np.where(is_idle, 0, self._values(PRIOR, rows, 0.0))
        offset = np.nan_to_num(self._values(OFFSET, rows, 0.0))
        is_sound = (air.sum(axis=1) > 0) & ~(np.where(is_upward, -step, step) < 0).any(axis=1)
        is_sound &= np.isfinite(kernel).all(axis=1) & ~(edges < 0).any(axis=1)
        total = np.where(is_sound, np.where(is_mean, air.sum(axis=1), 1), np.nan)

        def summed(values: np.ndarray) -> np.ndarray:
            values = np.where(is_upward, values[:, ::-1], values) / total[:, None]
            return np.pad(np.nan_to_num(values).cumsum(axis=1), ((0, 0), (1, 0)))

        edges = np.fmax.accumulate(np.where(is_upward, edges[:, ::-1], edges), axis=1)
        edges = np.nan_to_num(np.fmax(edges, np.fmin.reduce(edges, axis=1, keepdims=True))).clip(0)
        constant = (offset + prior.sum(axis=1)) / total
        return Sensitivity(edges, summed(kernel * air), summed(kernel * prior), constant)

    def means(self, box: np.ndarray, share: np.ndarray, is_mean: np.ndarray) -> dict[str, Any]:
        """For each box, the retrieval whose model equivalent is the mean of its pixels'.

        It has finer layers where the pixels' edges differ, so that its kernel can be their mean.
        """
        count, rows = box.max() + 1, np.arange(len(box))
        low, high = (np.full((count, self.layers + 1), end) for end in (np.inf, -np.inf))
        for at in pieces(len(box), self.layers):
            own = self.sensitivity(rows[at], is_mean[at]).edges
            np.minimum.at(low, box[at], own)
            np.maximum.at(high, box[at], own)
        varies = (high > low).any(axis=0)
        splits = np.clip(_MOST_EDGES // max(varies.sum(), 1), 2, _MOST_SPLITS)
        inner = np.linspace(low[:, varies], high[:, varies], splits)[1:]
        edges = np.sort(np.hstack([low, *inner]), axis=1)

        sums, constant = np.zeros((2, *edges.shape)), np.zeros(count)
        for at in pieces(len(box), edges.shape[1]):
            pixels = self.sensitivity(rows[at], is_mean[at])
            np.add.at(constant, box[at], share[at] * pixels.constant)
            for total, values in zip(sums, pixels.down_to(edges[box[at]]), strict=True):
                np.add.at(total, box[at], share[at, None] * values)

        air = np.diff(edges) * MOLES_PER_PASCAL
        scale = np.where(np.bincount(box, is_mean) > 0, air.sum(axis=1), 1)
        slope, held = np.diff(sums) * scale[:, None]
        kernel = np.divide(slope, air, out=np.zeros(air.shape), where=air > 0)
        prior = np.divide(held, kernel, out=np.zeros(air.shape), where=np.abs(kernel) > 1e-6)
        offset = constant * scale - prior.sum(axis=1)
        edges[np.isnan(constant)] = np.nan
        return {EDGES: edges, KERNEL: kernel, PRIOR: prior, OFFSET: offset}

    def are_whole(self, count: int) -> np.ndarray:
        """Whether each observation has all that its model equivalent needs."""
        rows = np.arange(count)
        parts = (self.sensitivity(rows[at], False).constant for at in pieces(count, self.layers))
        return np.isfinite(np.concatenate(list(parts)))
