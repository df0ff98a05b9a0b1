"""B between any places in a state: covariance models laid over its fields, levels and times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from geoassim.covariance.covariates import Covariates
from geoassim.errors import InputError, listing
from geoassim.grids.axes import find_horizontal, text_attribute
from geoassim.grids.blocks import Array
from geoassim.grids.grid import matching_labels
from geoassim.grids.layout import Field, Layers, Layout
from geoassim.grids.levels import separation
from geoassim.grids.sphere import Distance, unit_vectors
from geoassim.grids.vectors import Vectors
from geoassim.grids.winds import SCALAR, across_component, error_directions, turn_between
from geoassim.observations.table import groups
from geoassim.operators.interpolation import Sites
from geoassim.units import conversion, of_difference


class Model(Protocol):
    """What is used here and in sampling of a `Covariance`, which calls both."""

    _is_nondivergent: bool

    @property
    def std(self) -> float | xr.DataArray: ...
    @property
    def vertical(self) -> Distance | None: ...
    @property
    def length_km(self) -> float: ...
    @property
    def _shortest_km(self) -> float: ...
    @property
    def _stretch(self) -> np.ndarray | None: ...
    @property
    def _is_built_in(self) -> bool: ...
    @property
    def _kind(self) -> tuple[object, ...]: ...
    def correlation(self, distance: np.ndarray) -> np.ndarray: ...
    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...
    def _across_levels(self, lengths: np.ndarray) -> np.ndarray: ...
    def _check(self) -> None: ...


@dataclass(frozen=True, eq=False)
class Places:
    """Positions on layers of a state."""

    layer: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    height: np.ndarray  # in vertical length scales, where that differs by column; else 0
    turn: np.ndarray  # of the grid, for a wind along its axes
    covariates: np.ndarray  # (place, covariate)

    def __len__(self) -> int:
        return len(self.layer)

    def take(self, index: np.ndarray | slice) -> "Places":
        return Places(*(array[index] for array in vars(self).values()))


class StaticCovariance:
    """Covariance models over the layers of a state, with `std` (layer, point) for each stack.

    Fields are uncorrelated, except for the two components of a wind near a pole, or nondivergent.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        layers: Layers,
        std: list[np.ndarray],
        covariates: Covariates | None = None,
    ) -> None:
        self.layers, self.std, self.covariates, self.by_field = layers, std, covariates, models
        self.models: list[Model] = []
        self.family = np.zeros(len(layers.field), int)
        self.across = np.zeros((len(layers.field),) * 2)
        self.heights: dict[int, np.ndarray] = {}  # of the layers that follow the terrain
        kinds = [
            model and (family, model._kind)
            for family, model in zip(layers.family, map(models.get, layers.field), strict=True)
        ]
        for number, kind in enumerate(filter(None, dict.fromkeys(kinds))):
            chosen = np.flatnonzero([kind == other for other in kinds])
            model = models[layers.field[chosen[0]]]
            self.models.append(model)
            self.family[chosen] = number
            self.across[np.ix_(chosen, chosen)] = correlation_of_layers(model, layers, chosen)
            self.heights |= heights_of(model, layers, chosen)
        self.x_axes = {n: axis for n, axis in enumerate(layers.x_axis) if axis is not None}

    def places(
        self,
        layer: np.ndarray,
        lat: np.ndarray,
        lon: np.ndarray,
        nodes: np.ndarray,
        weights: np.ndarray,
    ) -> Places:
        """Places that are interpolated from grid points (place, node)."""
        height, turn = np.zeros((2, len(layer)))
        for number, at in groups(layer) if self.heights or self.x_axes else ():
            if (own := self.heights.get(number)) is not None:
                known = weights[at] * np.isfinite(values := own[nodes[at]])
                total = np.maximum(known.sum(axis=1), 1e-300)
                height[at] = (np.nan_to_num(values) * known).sum(axis=1) / total
            if (axis := self.x_axes.get(number)) is not None:
                turn[at] = turn_between(axis, nodes[at], weights[at], lat[at], lon[at])
        return Places(layer, lat, lon, height, turn, np.zeros((len(layer), 0)))

    def on_grid(
        self, layer: np.ndarray, lat: np.ndarray, lon: np.ndarray, point: np.ndarray
    ) -> Places:
        places = self.places(layer, lat, lon, point[:, None], np.ones((len(point), 1)))
        if self.covariates is None:
            return places
        return replace(places, covariates=self.covariates.on_grid(layer, point))

    def of_values(self, vectors: Vectors) -> Places:
        """The place of every value of a state."""
        point = np.arange(vectors.size) - vectors.layer_starts[vectors.layer]
        return self.on_grid(vectors.layer, *vectors.places, point)

    def correlation(self, a: Places, b: Places) -> np.ndarray:
        """The correlation (a, b)."""
        families = np.unique(self.family[np.concatenate([a.layer, b.layer])])
        if len(families) == 1:
            return self._within_family(a, b)
        result = np.zeros((len(a), len(b)))
        for family in families:
            rows, columns = (np.flatnonzero(self.family[p.layer] == family) for p in (a, b))
            if len(rows) and len(columns):
                result[np.ix_(rows, columns)] = self._within_family(a.take(rows), b.take(columns))
        return result

    def _within_family(self, a: Places, b: Places) -> np.ndarray:
        model = self.models[self.family[a.layer[0]]]
        here = unit_vectors(a.lat, a.lon)
        there = here if a is b else unit_vectors(b.lat, b.lon)
        if of_winds := getattr(model, "_of_winds", None):
            ours, theirs = (
                across_component(self.layers.component[p.layer], p.lat, p.lon, p.turn)
                for p in (a, b)
            )
            result = of_winds(here, ours, there, theirs)
        else:
            result = model._between(here, there)
        if (self.across[np.ix_(np.unique(a.layer), np.unique(b.layer))] != 1).any():
            result *= self.across[np.ix_(a.layer, b.layer)]
        if a.layer[0] in self.heights:
            result *= model._across_levels(np.abs(a.height[:, None] - b.height))
        if self.layers.component[a.layer[0]] != SCALAR and not model._is_nondivergent:
            ours, theirs = (
                error_directions(self.layers.component[p.layer], p.lat, p.lon, p.turn)
                for p in (a, b)
            )
            result *= ours @ theirs.T
        return result

    def loadings(self, sites: Sites, rows: np.ndarray) -> tuple[Places, csr_array]:
        """H times std (obs, place), on the distinct places that some observations depend on."""
        sites = sites.of_rows(rows)
        places = self.places(sites.layer, sites.lat, sites.lon, sites.nodes, sites.node_weights)
        keys = np.array([places.height, places.lon, places.lat, places.layer])
        keys = keys[:, order := np.lexsort(keys)]
        is_new = np.diff(keys, prepend=np.inf).any(axis=0)
        first, which = order[is_new], (np.cumsum(is_new) - 1)[np.argsort(order)]
        entries = sites.weight * self.std_at(sites), (np.searchsorted(rows, sites.row), which)
        return places.take(first), csr_array(entries, shape=(len(rows), len(first)))

    def observed(self, sites: Sites, rows: np.ndarray) -> np.ndarray:
        """H B Hᵀ for some ascending observations."""
        places, loadings = self.loadings(sites, rows)
        return loadings @ (loadings @ self.correlation(places, places)).T

    def observed_variance(self, sites: Sites, rows: np.ndarray) -> np.ndarray:
        """The diagonal of that."""
        own = sites.of_rows(rows)
        if np.array_equal(np.sort(own.row), rows):
            return ((own.weight * self.std_at(own)) ** 2)[np.argsort(own.row)]
        places, loadings = self.loadings(own, rows)
        variance = np.zeros(len(rows))
        for start in range(0, len(rows), 256):
            part = loadings[start : start + 256]
            if len(used := np.unique(part.indices)):
                near, part = places.take(used), part[:, used]
                product = part.multiply(part @ self.correlation(near, near))
                variance[start : start + 256] = product.sum(axis=1)
        return variance

    def std_at(self, sites: Sites) -> np.ndarray:
        values, first = np.zeros(sites.nodes.shape), 0
        for std in self.std:
            here = (sites.layer >= first) & (sites.layer < first + len(std))
            nodes = sites.nodes[here] if std.shape[1] > 1 else 0
            values[here] = std[sites.layer[here, None] - first, nodes]
            first += len(std)
        weights = sites.node_weights * np.isfinite(values)
        if not weights.any(axis=1).all():
            raise InputError("std is missing at points where the background has a value.")
        return (np.nan_to_num(values) * weights).sum(axis=1) / weights.sum(axis=1)


def layers_under(models: Mapping[str, Model], layout: Layout) -> Layers:
    """A state's layers, with all that some covariance models need to know of them."""
    return layout.layers_for(model.vertical for model in models.values())


def heights_of(model: Model, layers: Layers, chosen: np.ndarray) -> dict[int, np.ndarray]:
    """The levels (point) of one family's layers in vertical length scales, if they vary."""
    heights = None if model.vertical is None else layers.heights(model.vertical)
    if heights is None or not all(len(heights[layer]) > 1 for layer in chosen):
        return {}
    return {layer: heights[layer] for layer in chosen.tolist()}


def correlation_of_layers(model: Model, layers: Layers, chosen: np.ndarray) -> np.ndarray:
    """Correlation (chosen, chosen) that time and fixed levels give to one family's layers."""
    level, time = layers.level[chosen], layers.time_index[chosen]
    if model.vertical is None:
        value = np.nan_to_num(level["value"])
        vertical = value[:, None] == value
    elif heights_of(model, layers, chosen):
        vertical = np.ones((len(chosen),) * 2)
    else:
        vertical = model._across_levels(separation(level, level, model.vertical))
    return vertical * (time[:, None] == time).astype(float)


def std_columns(models: Mapping[str, Model], layout: Layout) -> list[Array]:
    """For each stack, the standard deviation (layer, point), or (layer, 1) if it is uniform."""
    for model in models.values():
        model._check()
    if scalars := [
        n for n, m in models.items() if m._is_nondivergent and layout.fields[n].partner is None
    ]:
        raise InputError(
            "NondivergentWind is for a pair of fields such as u and v, not for "
            f"{listing(scalars)}. Give a dict with a covariance for each field."
        )
    for field in (layout.fields[name] for name, model in models.items() if model._is_nondivergent):
        if conversion(layout.fields[str(field.partner)].units, field.units).scale != 1:
            raise InputError(
                f"NondivergentWind needs {field.name} and {field.partner} in the same units."
            )
    stacks = []
    for stack in layout.stacks:
        parts = [
            _std_of_field(models[f.name].std if f.name in models else 0, f, layout)
            for f in stack.fields
        ]
        width = max(part.shape[1] for part in parts)
        stacks.append(np.concatenate([np.broadcast_to(p, (p.shape[0], width)) for p in parts]))
    return stacks


def _std_of_field(std: float | xr.DataArray, field: Field, layout: Layout) -> Array:
    count = field.layers.stop - field.layers.start
    if not isinstance(std, xr.DataArray):
        return np.full((count, 1), float(std))
    # A background in memory is solved at once, and its solution must not be a promise.
    std = std if field.template.chunks else std.compute()
    for kind in ("latitude", "longitude"):
        own = find_horizontal(std, kind)
        wanted = find_horizontal(field.template, kind)
        if own is not None and own != wanted:
            std = std.rename({own: wanted})
    allowed = [dim for dim in field.template.dims if dim != layout.member_dim]
    if extra := [dim for dim in std.dims if dim not in allowed]:
        raise InputError(f"std has the dimension {listing(extra)}, which {field.name} lacks.")
    for dim in std.dims:
        std = _aligned(std, field, dim)
    units = of_difference(text_attribute(std, "units")), of_difference(field.units)
    scaled = std.variable.astype(float) * conversion(*units, "std").scale
    return layout.field_columns(field, scaled, 1).reshape(count, -1)


def _aligned(std: xr.DataArray, field: Field, dim: object) -> xr.DataArray:
    """Put std in the field's order along a dimension."""
    problem = InputError(f"std is not on the grid of {field.name}: they differ in {dim}.")
    if dim not in std.indexes or dim not in field.template.indexes:
        if std.sizes[dim] != field.template.sizes[dim]:
            raise problem
        return std
    own, wanted = std.indexes[dim], field.template.indexes[dim]
    if own.equals(wanted):
        return std
    index = matching_labels(own, wanted, dim == find_horizontal(field.template, "longitude"))
    if (index < 0).any():
        raise problem
    return std.isel({dim: index})


def std_at(std: np.ndarray, points: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The standard deviation (layer, point) at some points, where it must be known if `valid`."""
    here = np.broadcast_to(std, valid.shape) if std.shape[1] == 1 else std[:, points]
    if (valid & ~(np.isfinite(here) & (here >= 0))).any():
        raise InputError("std is negative or missing at points where the background has a value.")
    return here
