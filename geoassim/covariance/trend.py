"""An unknown mean: a constant, a slope across the stations, and slopes on covariates."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from geoassim.covariance.covariates import Regression
from geoassim.errors import InputError
from geoassim.grids.layout import Layers
from geoassim.grids.sphere import degrees_of_vectors, unit_vectors
from geoassim.grids.times import nearest
from geoassim.operators.interpolation import Sites

TrendKind = Literal["constant", "linear"] | None
# A network that extends farther than this from its middle, or from the equator, is no region.
_REGIONAL = 75


def check_trend(kind: object) -> None:
    if kind not in (None, "constant", "linear"):
        raise InputError(f'trend must be "constant", "linear" or None, not {kind!r}.')


@dataclass(frozen=True, eq=False)
class Trend:
    """Linear in latitude and longitude about a `meridian`, or without one in space."""

    meridian: float | None
    centre: np.ndarray
    axes: np.ndarray  # (coordinate, slope)

    @classmethod
    def through(cls, position: np.ndarray, kind: TrendKind) -> "Trend":
        if kind != "linear":
            return cls(None, np.zeros(3), np.zeros((3, 0)))
        lat, lon = degrees_of_vectors(position)
        middle = degrees_of_vectors(position.mean(0))[1]
        reach = max(np.abs(lat).max(), np.abs((lon - middle + 180) % 360 - 180).max())
        places = _coordinates(position, meridian := float(middle) if reach < _REGIONAL else None)
        apart = places - places.mean(axis=0)
        squares, axes = np.linalg.eigh(apart.T @ apart / len(apart))
        if np.count_nonzero(kept := squares > 1e-10 * squares[-1]) < 2:
            raise InputError("A linear trend needs stations at three places that are not in line.")
        return cls(meridian, places.mean(axis=0), axes[:, kept] / np.sqrt(squares[kept]))

    @classmethod
    def at_most(cls, position: np.ndarray, kind: TrendKind) -> "Trend":
        """A constant where the stations cannot fix a slope, as at one thin time among many."""
        with suppress(InputError):
            return cls.through(position, kind)
        return cls.through(position, "constant")

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """The design matrix (position, term), whose first column is 1."""
        slopes = (_coordinates(position, self.meridian) - self.centre) @ self.axes
        return np.column_stack([np.ones(len(position)), slopes])


def _coordinates(position: np.ndarray, meridian: float | None) -> np.ndarray:
    if meridian is None:
        return position
    lat, lon = np.radians(degrees_of_vectors(position))
    # Folded back on the far side, so that a global grid gets no seam.
    return np.column_stack([lat, np.arcsin(np.sin(lon - np.radians(meridian)))])


def nearest_times(layers: Layers, sites: Sites) -> np.ndarray:
    """For each site, the number of the state's time that its observation weighs most."""
    time = layers.time_index[sites.layer]
    order = np.lexsort((time, -np.abs(sites.weight), sites.row))
    return time[order][np.searchsorted(sites.row[order], sites.row)]


class Means:
    """The design matrix of the trends that some sites can fix.

    An observation between two times has the mean of the nearer, as those that are all halfway could
    not tell the two apart. A time that is nearest to none shares the mean of the next that is.
    """

    def __init__(
        self, layers: Layers, sites: Sites, kind: TrendKind, regression: Regression | None = None
    ) -> None:
        self.layers, self.regression = layers, regression
        self.trends: dict[tuple[str, int], Trend] = {}
        self.owner = np.full(len(layers.field), -1)  # for each layer, the number of its trend
        field, time = layers.field[sites.layer], nearest_times(layers, sites)
        position = unit_vectors(sites.lat, sites.lon)
        for name in np.unique(field).tolist():
            own, of_field = np.unique(time[field == name]), layers.field == name
            observed = of_field & np.isin(
                layers.time_index, layers.time_index[sites.layer[field == name]]
            )
            self.owner[observed] = len(self.trends) + nearest(own, layers.time_index[observed])
            for one in own.tolist():
                places = position[(field == name) & (time == one)]
                is_series = layers.time_index[of_field].any()
                self.trends[name, one] = (Trend.at_most if is_series else Trend.through)(
                    places, kind
                )

    @property
    def fields(self) -> list[str]:
        return sorted({name for name, _ in self.trends})

    def at(self, places: Any, owner: np.ndarray | None = None) -> np.ndarray:
        """The design matrix (place, term), at `Places` or `Sites`."""
        owner = self.owner[places.layer] if owner is None else owner
        position = unit_vectors(places.lat, places.lon)
        more = position[:, :0] if self.regression is None else self.regression(places.covariates)
        terms = (np.hstack([trend(position), more]) for trend in self.trends.values())
        return np.hstack([np.where((owner == n)[:, None], one, 0) for n, one in enumerate(terms)])

    def prior(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each term's mean and precision, and the precision that it gets if nothing fixes it."""
        slopes, own = np.zeros((3, 0)), self.regression
        if own is not None:
            slopes = np.array([own.mean, own.std**-2.0, np.full(len(own.mean), own.vague**-2)])
        parts = [np.pad(slopes, ((0, 0), (1 + t.axes.shape[1], 0))) for t in self.trends.values()]
        mean, precision, vague = np.hstack(parts)
        return mean, precision, vague

    def observed(self, sites: Sites, rows: np.ndarray) -> np.ndarray:
        """H times that (obs, term)."""
        owner = self.owner[sites.layer]
        field, time = self.layers.field[sites.layer], nearest_times(self.layers, sites)
        for number, (name, own) in enumerate(self.trends):
            owner[(field == name) & (time == own) & (owner >= 0)] = number
        terms = self.at(sites, owner) * sites.weight[:, None]
        at = np.searchsorted(rows, sites.row)
        return np.column_stack([np.bincount(at, term, len(rows)) for term in terms.T])
