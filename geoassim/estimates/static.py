"""An estimate that is one field, with a covariance that never changes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from geoassim.covariance.dense import MatrixCovariance, by_field, is_whole
from geoassim.covariance.models import Covariance
from geoassim.covariance.static import StaticCovariance, std_columns
from geoassim.covariance.trend import Trend
from geoassim.errors import InputError, listing
from geoassim.estimates.base import Analysed, Arrays, Stepper, numbered, stacks_in, updated
from geoassim.estimates.feedback import ANALYSIS, RESIDUAL, row_results
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screened, Screening, SeenCovariance
from geoassim.grids.blocks import chunked_like, defer, is_lazy, read_again, whole_columns
from geoassim.grids.layout import Layout
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import StaticMethod
from geoassim.methods.bounds import Clipped, limits_of
from geoassim.methods.slots import INCREMENT, MEAN, SUMMARIES, Update
from geoassim.methods.solvers.dense import nearest_times
from geoassim.observations.table import groups
from geoassim.operators.interpolation import Sites
from geoassim.operators.jacobian import interpolation_on_nodes, linearised
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator

# Beside the departures' mean square, an unknown mean has this variance.
_VAGUE = 100


class StaticStepper(Stepper):
    columns_of_rows = (RESIDUAL,)

    def __init__(self, layout: Layout, method: StaticMethod) -> None:
        self.layout, self.method, self.vectors = layout, method, Vectors(layout)
        self.columns = list(map(whole_columns, layout.columns(layout.template)))
        self.limits = limits_of(method.bounds, layout.layers)
        if is_whole(method.covariance):
            self.prior = MatrixCovariance(method.covariance, self.vectors)
            return
        models = by_field(method.covariance, layout)
        if absent := [
            name for name in layout.fields if not isinstance(models.get(name), Covariance)
        ]:
            raise InputError(
                f'{type(method).__name__} needs a covariance such as Exponential(20, "500 km") for '
                f"{listing(absent)}. Give one, or leave that out of the background."
            )
        self.prior = defer(StaticCovariance, models, layout.layers, std_columns(models, layout))

    def analyse(self, H: ObservationOperator, screening: Screening, key: Sequence[int]) -> Analysed:
        layout, network, columns = self.layout, H.network, self.columns
        seen, linear = self._linearised(H, columns)
        network = network.without_weights()
        screened = defer(_screen, screening, self.method, network, seen, self.prior, linear)
        update = defer(_solve, self.method, network, seen, screened, self.prior, linear)
        bounded = update if self.limits is None else defer(Clipped, update, self.limits)
        again = read_again(columns, update) if is_lazy(columns) else columns
        analysed = updated(layout, again, SUMMARIES, bounded)
        self.last = columns, update
        self.columns = means = [array[:, MEAN : MEAN + 1] for array in analysed]
        after = H.see(means, lambda: layout.ensemble(means))
        return Analysed(analysed, defer(_rows, network, seen, screened, after, update))

    def _linearised(self, H: ObservationOperator, columns: list[Any]) -> tuple[Any, Any]:
        """What the rows see of some columns, and the `Linearisation` there."""
        layout, network = self.layout, H.network
        seen = H.see(columns, lambda: layout.ensemble(columns))
        linear: Any = _Interpolation(network.sites)
        if isinstance(self.prior, MatrixCovariance):
            linear = _Interpolation(interpolation_on_nodes(H, self.vectors))
        if H.operators:
            linear = defer(_Functions, linear.sites, H, self.vectors, columns, self.prior)
        return seen, linear

    def seen_by(self, H: ObservationOperator) -> tuple[np.ndarray, np.ndarray]:
        background, update = self.last
        seen, linear = self._linearised(H, background)
        increment, variance = update.seen_at(linear.sites, len(seen))
        # A function sees the analysed grid, and other rows the analysis at their own places.
        mean = seen[:, 0] + increment
        after = H.see(self.columns, lambda: self.layout.ensemble(self.columns))
        if self.limits is not None:
            sites = H.network.sites
            is_plain = H.network.field[sites.row] != ""
            rows = sites.row[is_plain]
            mean[rows] = mean[rows].clip(*self.limits[:, sites.layer[is_plain]])
        for _, rows in H.operators.values():
            mean[rows] = after[rows, 0]
        return mean, variance

    def forecast(self, forecast: Forecast, key: Sequence[int]) -> None:
        self.columns = forecast(self.layout, self.columns)

    def saved(self) -> Arrays:
        return numbered("mean", self.columns)

    def restore(self, arrays: Arrays) -> None:
        stacks = zip(stacks_in(arrays, "mean", self.layout), self.columns, strict=True)
        self.columns = [chunked_like(new, old) for new, old in stacks]


def _screen(
    screening: Screening,
    method: StaticMethod,
    network: Network,
    seen: np.ndarray,
    prior: StaticCovariance,
    linear: Any,
) -> Screened:
    trend, sites = getattr(method, "trend", None), linear.sites

    def among(rows: np.ndarray) -> np.ndarray:
        covariance = prior.observed(sites, rows)
        if not trend:
            return covariance
        time = np.zeros(len(seen), int)
        time[sites.row] = nearest_times(prior.layers, sites)
        quantity = np.unique(network.quantity[rows], return_inverse=True)[1]
        for _, at in groups(quantity * (time.max() + 1) + time[rows]):
            position, departure = network.position[rows[at]], (network.value - seen[:, 0])[rows[at]]
            terms = Trend.at_most(position, trend)(position)
            covariance[np.ix_(at, at)] += _VAGUE * np.mean(departure**2) * terms @ terms.T
        return covariance

    variance = partial(prior.observed_variance, sites)
    return screening(network, seen, SeenCovariance(variance, among, bool(trend)))


def _rows(
    network: Network, seen: np.ndarray, screened: Screened, after: np.ndarray, update: Any
) -> np.ndarray:
    rows, used = row_results(seen, screened, after), screened.used(network, seen)
    # A coarse grid blurs the analysis at a station, which would pass for observation error.
    own, of_grid = used.noise_times(update.weights), used.value - rows[used.rows, ANALYSIS]
    rows[used.rows, RESIDUAL] = np.where(np.isnan(own), of_grid, own)
    return rows


def _solve(
    method: StaticMethod,
    network: Network,
    seen: np.ndarray,
    screened: Any,
    prior: StaticCovariance,
    linear: Any,
) -> Update:
    return method._update(screened.used(network, seen), prior, linear)


class _Interpolation:
    """Operators that are their own linearisation."""

    is_exact = True

    def __init__(self, sites: Sites) -> None:
        self.sites = sites


class _Functions:
    """The `Linearisation` of the user's functions, beside the sites of interpolated rows."""

    is_exact = False

    def __init__(
        self,
        fixed: Sites,
        H: ObservationOperator,
        vectors: Vectors,
        columns: list[np.ndarray],
        prior: StaticCovariance,
    ) -> None:
        self.fixed, self.H, self.vectors, self.columns = fixed, H, vectors, columns
        self.values = vectors.joined(columns)[:, 0]
        self.std = vectors.spread(prior.std)
        self.rows = np.concatenate([rows for _, rows in H.operators.values()])
        self.sites = self.about(np.zeros(vectors.size))

    def seen(self, change: np.ndarray) -> np.ndarray:
        columns = self.vectors.split((self.values + change)[:, None])
        return self.H.see(columns, lambda: self.vectors.layout_of(None).ensemble(columns))[:, 0]

    def about(self, change: np.ndarray) -> Sites:
        own = linearised(self.H, self.vectors, self.values + change, self.std)
        return Sites.joined([self.fixed, own])

    def change_of(self, update: Update) -> np.ndarray:
        exact = [array.astype(float) for array in self.columns]
        analysed = updated(self.vectors.layout, exact, SUMMARIES, update)
        return np.nan_to_num(self.vectors.joined(analysed)[:, INCREMENT])

    def stacks_of(self, change: np.ndarray) -> list[np.ndarray]:
        return [part.reshape(len(part), -1) for part in self.vectors.split(change[:, None])]

    def along(self, sites: Sites, change: np.ndarray) -> np.ndarray:
        own = sites.take(np.isin(sites.row, self.rows))
        terms = own.weight * change[self.vectors.layer_starts[own.layer] + own.nodes[:, 0]]
        result = np.full(len(self.H.network.table), np.nan)
        result[self.rows] = np.bincount(own.row, terms, len(result))[self.rows]
        return result
