"""What an analysis knows of its errors beyond their variance on the grid."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np
import xarray as xr

from geoassim.answers.points import POINT, Points, without_grid
from geoassim.grids.layout import Field, Layout, State, with_members

Pair = tuple[np.ndarray, np.ndarray]
Labelled = tuple[xr.DataArray, xr.DataArray]


class Errors(ABC):
    """`field` is one of the fields of the analysis's mean."""

    @abstractmethod
    def at(self, field: Field, points: Points) -> Labelled:
        """The mean and the variance along POINT."""

    @abstractmethod
    def of_sum(self, field: Field, weights: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        """The variance of the field times weights, summed over `dims`, which include the grid's."""

    @abstractmethod
    def sample(self, mean: State, members: int, random: np.random.Generator) -> State: ...


class LayeredErrors(Errors):
    """Errors that are worked out in plain arrays. A field's values run layer by layer."""

    layout: Layout

    @abstractmethod
    def at_layers(self, field: Field, points: Points) -> Pair:
        """The mean and the variance (layer, point)."""

    @abstractmethod
    def variance_of(self, field: Field, values: np.ndarray, weights: np.ndarray) -> float:
        """That of a weighted sum of some of a field's values."""

    @abstractmethod
    def draws(self, members: int, random: np.random.Generator) -> list[np.ndarray]:
        """Each stack's columns (layer, member, *grid)."""

    def _own(self, field: Field) -> Field:
        """An analysis names a field that had no name."""
        return self.layout.fields.get(field.name) or next(iter(self.layout.fields.values()))

    def at(self, field: Field, points: Points) -> Labelled:
        sizes, labels = field.layer_sizes, without_grid(field.template, field.grid).coords
        mean, variance = (
            xr.DataArray(values.reshape(*sizes.values(), -1), labels, (*sizes, POINT))
            for values in self.at_layers(self._own(field), points)
        )
        return mean, variance

    def of_sum(self, field: Field, weights: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        sizes = {**field.layer_sizes, **dict(zip(field.grid.dims, field.grid.shape, strict=True))}
        kept = {dim: size for dim, size in (dict(weights.sizes) | sizes).items() if dim not in dims}
        numbers = xr.Variable(tuple(sizes), np.arange(field.template.size).reshape(*sizes.values()))
        order = kept | {dim: sizes[dim] for dim in dims}
        every = [one.set_dims(order).values for one in (weights.variable.compute(), numbers)]
        found = np.full(tuple(kept.values()), np.nan)
        for index in np.ndindex(found.shape):
            own, values = (one[index].ravel() for one in every)
            if (counts := np.nan_to_num(own) != 0).any():
                found[index] = self.variance_of(self._own(field), values[counts], own[counts])
        return xr.DataArray(found, dims=tuple(kept))

    def sample(self, mean: State, members: int, random: np.random.Generator) -> State:
        return Layout(with_members(mean, members)).ensemble(self.draws(members, random))
