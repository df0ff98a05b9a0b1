"""An estimate that is one field, with a covariance that never changes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from geoassim.covariance.covariates import Covariates, SitesWithCovariates, explained
from geoassim.covariance.dense import MatrixCovariance
from geoassim.covariance.static import StaticCovariance
from geoassim.covariance.trend import Trend, TrendKind, nearest_times
from geoassim.errors import InputError, warn
from geoassim.estimates import base
from geoassim.estimates.base import INCREMENT, MEAN, SUMMARIES, Arrays, Key, Solution, Update
from geoassim.estimates.bounds import clipped
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.kriging_errors import KrigingErrors
from geoassim.estimates.screening import Feedback, Screening
from geoassim.grids.blocks import Array, defer, is_lazy, read_again
from geoassim.grids.vectors import Vectors
from geoassim.observations.flags import Flag, add_flag
from geoassim.observations.table import groups
from geoassim.observations.time_bins import time_bins
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites
from geoassim.operators.jacobian import interpolation_on_nodes, linearised
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator

# Beside the innovations' mean square, an unknown mean has this variance.
_VAGUE = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Static(base.Estimate):
    columns: list[Array]  # for each stack (layer, 1, *grid)
    B: StaticCovariance
    solve: Callable[[Innovations, StaticCovariance, Sites, "Linearisation | None"], Solution]
    trend: TrendKind = None
    covariates: Covariates | None = None
    reports: tuple[str, ...] = ("residual",)

    @property
    def values(self) -> list[Array]:
        return self.columns

    def analyse(self, H: ObservationOperator, screening: Screening, key: Key) -> base.Posterior:
        Hx, network = H(self.columns)
        (sites, functions), observed = self._linearised(H), network.without_weights()
        if isinstance(sites, SitesWithCovariates):
            observed.placed = observed.placed.copy()
            lacking = sites.row[np.isnan(sites.covariates).any(axis=1)]
            add_flag(observed.placed, lacking, Flag.NO_COVARIATE)
            if screening.warn_of_rows:
                self._warn_of_gaps()
            screening = replace(
                screening, already_warned=not len(lacking) and screening.already_warned
            )
        feedback = defer(_screen, screening, self.trend, observed, Hx, self.B, sites)
        used = defer(Feedback.used, feedback, observed, Hx)
        solution = defer(self.solve, used, self.B, sites, functions)

        update = solution if self.limits is None else base.wrapped(clipped, solution, self.limits)
        columns = read_again(self.columns, solution) if is_lazy(self.columns) else self.columns
        analysed = base.updated(self.layout, columns, SUMMARIES, update)
        after = replace(self, columns=[array[:, MEAN : MEAN + 1] for array in analysed])
        feedback = defer(
            _completed, feedback, used, H(after.columns)[0], solution, self.covariates is not None
        )
        predict = partial(self._predict, solution, after)
        solved = self.B, used, solution
        errors = KrigingErrors(self.layout, self.columns, analysed, self.limits, solved, sites)
        return base.Posterior(
            after,
            analysed,
            feedback,
            network,
            predict,
            solution,
            errors=None if functions is not None else errors,
        )

    def _warn_of_gaps(self) -> None:
        assert self.covariates is not None
        worst: dict[str, int] = {}
        for (stack, number, _), values in self.covariates.gridded.items():
            if (gaps := np.isnan(values)).any():
                own = self.columns[stack]
                gaps &= True if is_lazy(own) else np.isfinite(own[:, 0]).any(axis=0).ravel()
                name = self.covariates.names[number]
                worst[name] = max(worst.get(name, 0), int(gaps.sum()))
        for name, count in worst.items():
            if count:
                warn(f"The covariate {name} is missing at {count:,} grid points, which are masked.")

    def _linearised(self, H: ObservationOperator) -> tuple[Sites, "Linearisation | None"]:
        """The derivative of H at the background; and at any other state, if H has functions."""
        on_nodes = isinstance(self.B, MatrixCovariance)
        sites = interpolation_on_nodes(H, self.vectors) if on_nodes else H.network.sites
        if self.covariates is not None:
            if H.functions:
                raise InputError("covariates cannot be used with a function in operators.")
            sites = self.covariates.with_sites(sites, H.column)
        if not H.functions:
            return sites, None
        functions = defer(Linearisation, sites, H, self.vectors, self.columns, self.B)
        return functions.sites, functions

    def _predict(self, solution: Solution, after: Self, H: ObservationOperator) -> base.Prediction:
        Hx, network = H(self.columns)
        increment, variance = solution.predict(self._linearised(H)[0], len(Hx))
        # A function is applied to the analysed grid. Others get the analysis at their own places.
        mean, of_grid = Hx[:, 0] + increment, H(after.columns)[0][:, 0]
        if self.limits is not None:
            sites = network.sites.take(network.field[network.sites.row] != "")
            mean[sites.row] = mean[sites.row].clip(*self.limits[:, sites.layer])
        for _, rows in H.functions.values():
            mean[rows] = of_grid[rows]
        return mean, variance, network

    def forecast(self, forecast: Forecast, key: Key) -> Self:
        return replace(self, columns=forecast(self.layout, self.columns), time=forecast.end)

    def roots(self, H: ObservationOperator, forecast: Forecast | None) -> tuple[np.ndarray, ...]:
        raise InputError(
            "OI and Var3D carry no covariance through a forecast. Use KF or an ensemble."
        )

    def saved(self) -> Arrays:
        return base.numbered("mean", self.columns)

    def restored(self, arrays: Arrays) -> Self:
        return replace(self, columns=base.stacks_in(arrays, "mean", self.columns))


def _screen(
    screening: Screening,
    trend: TrendKind,
    network: Network,
    Hx: np.ndarray,
    B: StaticCovariance,
    sites: Sites,
) -> Feedback:
    def covariance_of(rows: np.ndarray) -> np.ndarray:
        covariance = B.observed(sites, rows)
        if not trend:
            return covariance
        time = np.zeros(len(Hx), int)
        time[sites.row] = nearest_times(B.layers, sites)
        quantity = np.unique(network.quantity[rows], return_inverse=True)[1]
        for _, at in groups(quantity * (time.max() + 1) + time[rows]):
            position, d = network.position[rows[at]], (network.value - Hx[:, 0])[rows[at]]
            design = Trend.at_most(position, trend)(position)
            covariance[np.ix_(at, at)] += _VAGUE * np.mean(d**2) * design @ design.T
        return covariance

    variance_of, of_covariates = partial(B.observed_variance, sites), None
    if isinstance(sites, SitesWithCovariates):
        of_covariates = _explained(network, Hx, B, sites)
    return screening(network, Hx, variance_of, covariance_of, bool(trend), of_covariates)


def _explained(
    network: Network, Hx: np.ndarray, B: StaticCovariance, sites: SitesWithCovariates
) -> np.ndarray:
    """The part of each innovation that the covariates explain, so that a summit is not rejected."""
    assert B.covariates is not None
    values = np.zeros((len(Hx), sites.covariates.shape[1]))
    np.add.at(values, sites.row, sites.weight[:, None] * sites.covariates)
    departure, found = network.value - Hx[:, 0], np.zeros(len(Hx))
    rows = np.flatnonzero((network.qc == Flag.USED) & np.isfinite(departure))
    for of_time in time_bins(network.table, rows):
        for _, some in groups(network.quantity[rows[of_time]]):
            at = rows[of_time[some]]
            known = (values[at] - values[at].mean(axis=0)) @ B.covariates.mean
            found[at] = known + explained(departure[at] - known, values[at])
    return found


def _completed(
    feedback: Feedback, used: Innovations, Hx: Array, solution: Solution, is_own: bool
) -> Feedback:
    """With H(x) of the analysis; if it `is_own`, with the stations' own covariates."""
    analysis, residual = Hx[:, 0].astype(float), np.full(len(Hx), np.nan)
    # A coarse grid blurs the analysis at a station, which would pass for observation error.
    own = used.noise_times(solution.weights)
    residual[used.rows] = np.where(np.isnan(own), used.value - analysis[used.rows], own)
    if is_own:
        analysis[used.rows] = used.value - residual[used.rows]
    return feedback._replace(analysis=analysis, residual=residual)


class Linearisation:
    """H with the user's functions, about the background plus a change, as a vector of values."""

    def __init__(
        self,
        fixed: Sites,
        H: ObservationOperator,
        vectors: Vectors,
        columns: list[np.ndarray],
        B: StaticCovariance,
    ) -> None:
        self.fixed, self.H, self.vectors, self.columns = fixed, H, vectors, columns
        self.values = vectors.joined(columns)[:, 0]
        self.std = vectors.spread(B.std)
        self.rows = np.concatenate([rows for _, rows in H.functions.values()])
        self.sites = self.about(np.zeros(vectors.size))

    def equivalents(self, change: np.ndarray) -> np.ndarray:
        columns = self.vectors.split((self.values + change)[:, None])
        return self.H(columns, self.vectors.layout_of(None))[0][:, 0]

    def about(self, change: np.ndarray) -> Sites:
        """The derivative of H."""
        own = linearised(self.H, self.vectors, self.values + change, self.std)
        return Sites.joined([self.fixed, own])

    def change_of(self, update: Update) -> np.ndarray:
        """The increment that an update makes."""
        exact = [array.astype(float) for array in self.columns]
        analysed = base.updated(self.vectors.layout, exact, SUMMARIES, update)
        return np.nan_to_num(self.vectors.joined(analysed)[:, INCREMENT])

    def stacks_of(self, change: np.ndarray) -> list[np.ndarray]:
        """A change as each stack's (layer, point)."""
        return [part.reshape(len(part), -1) for part in self.vectors.split(change[:, None])]

    def along(self, sites: Sites, change: np.ndarray) -> np.ndarray:
        """The derivative times a change, where H is a function; NaN elsewhere."""
        own = sites.of_rows(self.rows)
        terms = own.weight * change[self.vectors.layer_starts[own.layer] + own.nodes[:, 0]]
        result = np.full(len(self.H.network.table), np.nan)
        result[self.rows] = np.bincount(own.row, terms, len(result))[self.rows]
        return result
