"""One solve of optimal interpolation, for observations that are correlated with each other."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from geoassim.covariance.static import Places, StaticCovariance
from geoassim.covariance.trend import Trend, TrendKind
from geoassim.errors import InputError, listing, warn
from geoassim.grids.layout import Layers
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import nearest
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites

_MOST_OBSERVATIONS = 20_000
# Correlations are made in pieces of about this many values, which stay in the cache.
_PIECE = 2**18
_FEWEST_POINTS = 768


class System:
    """With H B Hᵀ + R = L Lᵀ, everything is held times L⁻¹. `chosen` are its innovations."""

    def __init__(
        self,
        prior: StaticCovariance,
        sites: Sites,
        innovations: Innovations,
        chosen: np.ndarray,
        trend: TrendKind,
    ) -> None:
        rows = innovations.rows[chosen]
        self.prior, self.chosen = prior, chosen
        self.places, self.loadings = prior.loadings(sites, rows)
        if (size := max(self.loadings.shape)) > _MOST_OBSERVATIONS:
            raise InputError(
                f"{size:,} correlated observations are too many for one solve "
                f"(at most {_MOST_OBSERVATIONS:,}). Use OI with tiles, or thin them."
            )
        matrix = self.loadings @ (self.loadings @ prior.correlation(self.places, self.places)).T
        if innovations.correlation is not None:
            error = innovations.whiten.error
            matrix += (innovations.correlation - np.eye(len(rows))) * np.outer(error, error)
        self.whiten = _inverse_root(matrix, innovations.error[chosen] ** 2)
        self.residual = self.whiten @ innovations.departure[chosen]
        # With one place a row, the loadings are a mere scaling.
        self.is_scaling = bool((np.diff(self.loadings.indptr) == 1).all())
        if self.is_scaling:
            self.places = self.places.take(self.loadings.indices)

        self.means: Means | None = None
        if trend is not None:
            self._estimate_trends(sites.take(np.isin(sites.row, rows)), rows, trend)
        self.weights = self.residual @ self.whiten

    def _estimate_trends(self, sites: Sites, rows: np.ndarray, kind: TrendKind) -> None:
        """Generalised least squares for the terms of each field and time."""
        self.means = Means(self.prior.layers, sites, kind)
        terms = self.means.seen(sites, rows)
        self.terms = self.whiten @ terms
        information = self.terms.T @ self.terms
        blind = np.abs(terms).max(axis=0) <= 1e-6 * np.abs(sites.weight).max()
        scale = np.sqrt(information.diagonal())
        if blind.any() or np.linalg.cond(information / np.outer(scale, scale)) > 1e12:
            raise InputError(
                f"These observations cannot fix the mean of {listing(self.means.fields)}. Leave "
                "out the trend."
            )
        self.trend_covariance = np.linalg.inv(information)
        self.coefficients = self.trend_covariance @ (self.terms.T @ self.residual)
        self.residual -= self.terms @ self.coefficients

    def pieces(self, position: np.ndarray) -> Iterator[tuple["System", np.ndarray, Any]]:
        """Systems, each with some of the points and its weight at them."""
        step = max(_PIECE // len(self.places), _FEWEST_POINTS)
        for start in range(0, len(position), step):
            yield self, np.arange(start, min(start + step, len(position))), 1.0

    def _whitened(self, correlation: np.ndarray) -> np.ndarray:
        """L⁻¹ H B (row, other), from correlations (other, place) that are overwritten."""
        if self.is_scaling:
            correlation *= self.loadings.data
        seen = correlation.T if self.is_scaling else self.loadings @ correlation.T
        return dtrmm(1.0, self.whiten, seen, lower=True, overwrite_b=True)

    def _explained(self, white: np.ndarray, std: Any, terms: Any) -> tuple[np.ndarray, np.ndarray]:
        """The increment, and the change in the error variance."""
        increment = std * (self.residual @ white)
        change = -(std**2) * np.einsum("op,op->p", white, white)
        if self.means:
            unexplained = terms.T - std * (self.terms.T @ white)
            increment += terms @ self.coefficients
            change += (unexplained * (self.trend_covariance @ unexplained)).sum(axis=0)
        return increment, change

    def at_places(self, places: Places, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = self._whitened(self.prior.correlation(places, self.places))
        return self._explained(white, std, self.means and self.means.at(places))

    def at_rows(self, sites: Sites, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for what other rows see."""
        sites = sites.take(np.isin(sites.row, rows))
        places, loadings = self.prior.loadings(sites, rows)
        white = self._whitened(loadings @ self.prior.correlation(places, self.places))
        return self._explained(white, 1.0, self.means and self.means.seen(sites, rows))

    def gain(self, places: Places, std: np.ndarray) -> np.ndarray:
        """Kᵀ (row, place)."""
        white = std * self._whitened(self.prior.correlation(places, self.places))
        if self.means:
            unexplained = self.means.at(places).T - self.terms.T @ white
            white += self.terms @ self.trend_covariance @ unexplained
        return self.whiten.T @ white

    def precision(self) -> np.ndarray:
        """The matrix that turns departures into weights: (H B Hᵀ + R)⁻¹ without a trend."""
        matrix = self.whiten.T @ self.whiten
        if self.means:
            terms = self.whiten.T @ self.terms
            matrix -= terms @ self.trend_covariance @ terms.T
        return matrix


def _inverse_root(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """L⁻¹, where L Lᵀ is the matrix with the noise on its diagonal."""
    signal = matrix.diagonal().copy()
    for floor in (1e-13, 1e-11, 1e-9):
        np.fill_diagonal(matrix, signal + np.maximum(noise, floor * signal))
        try:
            lower = cholesky(matrix.T, lower=True, check_finite=False)
        except LinAlgError:
            continue
        if (noise < floor * signal).any():
            warn(
                "Some observation errors are too small beside the background's for float64. They "
                f"are raised to {np.sqrt(floor):.0e} of its standard deviation."
            )
        return dtrtri(lower, lower=True, overwrite_c=True)[0]
    raise InputError("The observations' covariance is singular. Give them larger errors.")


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
