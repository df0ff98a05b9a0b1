"""The background error covariance that a model gives between any places in a state."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from geoassim.covariance.layers import correlation_of_layers
from geoassim.covariance.models import Covariance
from geoassim.covariance.wind import NondivergentWind
from geoassim.errors import InputError
from geoassim.grids.layout import Layers
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.winds import SCALAR, across_component, error_directions
from geoassim.operators.interpolation import Sites


@dataclass(frozen=True, eq=False)
class Places:
    """Positions on layers of a state."""

    layer: np.ndarray
    lat: np.ndarray
    lon: np.ndarray

    def __len__(self) -> int:
        return len(self.layer)

    def take(self, index: np.ndarray | slice) -> "Places":
        return Places(self.layer[index], self.lat[index], self.lon[index])


class StaticCovariance:
    """Covariance models over the layers of a state, with `std` (layer, point) for each stack.

    Fields are uncorrelated, except for the two components of a wind near a pole, or nondivergent.
    """

    def __init__(
        self, models: Mapping[str, Covariance], layers: Layers, std: list[np.ndarray]
    ) -> None:
        self.layers, self.std = layers, std
        self.models: list[Covariance] = []
        self.family = np.zeros(len(layers.field), int)
        self.across = np.zeros((len(layers.field),) * 2)
        kinds = [
            model and (family, model._shape)
            for family, model in zip(layers.family, map(models.get, layers.field), strict=True)
        ]
        for number, kind in enumerate(filter(None, dict.fromkeys(kinds))):
            chosen = np.flatnonzero([kind == other for other in kinds])
            model = models[layers.field[chosen[0]]]
            self.models.append(model)
            self.family[chosen] = number
            self.across[np.ix_(chosen, chosen)] = correlation_of_layers(model, layers, chosen)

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
        here, there = unit_vectors(a.lat, a.lon), unit_vectors(b.lat, b.lon)
        if isinstance(model, NondivergentWind):
            ours, theirs = (
                across_component(self.layers.component[p.layer], p.lat, p.lon) for p in (a, b)
            )
            result = model._of_winds(here, ours, there, theirs)
        else:
            result = model._between(here, there)
        if (self.across[np.ix_(np.unique(a.layer), np.unique(b.layer))] != 1).any():
            result *= self.across[np.ix_(a.layer, b.layer)]
        if self.layers.component[a.layer[0]] != SCALAR and not model._is_nondivergent:
            ours, theirs = (
                error_directions(self.layers.component[p.layer], p.lat, p.lon) for p in (a, b)
            )
            result *= ours @ theirs.T
        return result

    def loadings(self, sites: Sites, rows: np.ndarray) -> tuple[Places, csr_array]:
        """The distinct places that some rows see, and weight times std (row, place)."""
        sites = sites.take(np.isin(sites.row, rows))
        order = np.lexsort((sites.lon, sites.lat, sites.layer))
        keys = np.array([sites.layer, sites.lat, sites.lon])[:, order]
        is_new = np.diff(keys, prepend=np.inf).any(axis=0)
        first, which = order[is_new], (np.cumsum(is_new) - 1)[np.argsort(order)]
        entries = sites.weight * self._std_at(sites), (np.searchsorted(rows, sites.row), which)
        places = Places(sites.layer[first], sites.lat[first], sites.lon[first])
        return places, csr_array(entries, shape=(len(rows), len(places)))

    def covariance_seen(self, sites: Sites, rows: np.ndarray) -> np.ndarray:
        """H B Hᵀ for some ascending rows."""
        places, loadings = self.loadings(sites, rows)
        return loadings @ (loadings @ self.correlation(places, places)).T

    def variance_seen(self, sites: Sites, rows: np.ndarray) -> np.ndarray:
        """The background's error variance as each of some ascending rows sees it."""
        own = sites.take(np.isin(sites.row, rows))
        if np.array_equal(np.sort(own.row), rows):
            return ((own.weight * self._std_at(own)) ** 2)[np.argsort(own.row)]
        places, loadings = self.loadings(own, rows)
        variance = np.zeros(len(rows))
        for start in range(0, len(rows), 256):
            part = loadings[start : start + 256]
            if len(used := np.unique(part.indices)):
                near, part = places.take(used), part[:, used]
                product = part.multiply(part @ self.correlation(near, near))
                variance[start : start + 256] = product.sum(axis=1)
        return variance

    def _std_at(self, sites: Sites) -> np.ndarray:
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
