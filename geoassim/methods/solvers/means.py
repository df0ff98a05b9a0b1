"""The unknown means of optimal interpolation: one for each field at each time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from geoassim.covariance.static import Places
from geoassim.covariance.trend import Trend, TrendKind
from geoassim.grids.layout import Layers
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import nearest
from geoassim.operators.interpolation import Sites


def nearest_times(layers: Layers, sites: Sites) -> np.ndarray:
    """For each site, the number of the state's time that its row weighs most."""
    time = layers.time_index[sites.layer]
    order = np.lexsort((time, -np.abs(sites.weight), sites.row))
    return time[order][np.searchsorted(sites.row[order], sites.row)]


class Means:
    """The terms of the trends that some sites can fix.

    A row between two times has the mean of the nearer, as rows that are all halfway could not
    tell the two apart. A time that is nearest to no row shares the mean of the next that is.
    """

    def __init__(self, layers: Layers, sites: Sites, kind: TrendKind) -> None:
        self.layers = layers
        self.trends: dict[tuple[str, int], Trend] = {}
        self.owner = np.full(len(layers.field), -1)  # for each layer, the number of its trend
        field, time = layers.field[sites.layer], nearest_times(layers, sites)
        position = unit_vectors(sites.lat, sites.lon)
        for name in np.unique(field).tolist():
            own, of_field = np.unique(time[field == name]), layers.field == name
            seen = of_field & np.isin(
                layers.time_index, layers.time_index[sites.layer[field == name]]
            )
            self.owner[seen] = len(self.trends) + nearest(own, layers.time_index[seen])
            for one in own.tolist():
                places = position[(field == name) & (time == one)]
                is_series = layers.time_index[of_field].any()
                self.trends[name, one] = (Trend.at_most if is_series else Trend.through)(
                    places, kind
                )

    @property
    def fields(self) -> list[str]:
        return sorted({name for name, _ in self.trends})

    def at(self, places: Places | Sites, owner: np.ndarray | None = None) -> np.ndarray:
        """The terms (place, term)."""
        owner = self.owner[places.layer] if owner is None else owner
        position = unit_vectors(places.lat, places.lon)
        trends = enumerate(self.trends.values())
        return np.hstack([(owner == n)[:, None] * trend(position) for n, trend in trends])

    def seen(self, sites: Sites, rows: np.ndarray) -> np.ndarray:
        """The terms (row, term)."""
        owner = self.owner[sites.layer]
        field, time = self.layers.field[sites.layer], nearest_times(self.layers, sites)
        for number, (name, own) in enumerate(self.trends):
            owner[(field == name) & (time == own) & (owner >= 0)] = number
        terms = self.at(sites, owner) * sites.weight[:, None]
        at = np.searchsorted(rows, sites.row)
        return np.column_stack([np.bincount(at, term, len(rows)) for term in terms.T])


class UsualMean:
    """A field's mean at the times without observations: that of the others, with their scatter."""

    def __init__(self, means: np.ndarray, variances: np.ndarray) -> None:
        self.mean = means.mean()
        scatter = means.var(ddof=1) * (1 + 1 / len(means)) if len(means) > 1 else 0
        self.variance = max(scatter, variances.mean())

    def pieces(self, position: np.ndarray) -> Iterator[tuple["UsualMean", np.ndarray, Any]]:
        yield self, np.arange(len(position)), 1.0

    def at_places(self, places: Places, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(places), self.mean), np.full(len(places), self.variance)
