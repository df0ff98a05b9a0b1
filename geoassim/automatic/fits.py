"""The covariance and the observation error of each observed field."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.automatic.choices import (
    Choices,
    Notes,
    number_or_word,
)
from geoassim.checks import BuddyCheck
from geoassim.covariance.fitting.departures import Departures
from geoassim.covariance.fitting.fit import CovarianceFit, GivenErrors, SharedFit
from geoassim.covariance.fitting.likelihood import ONE_SCALE
from geoassim.covariance.models import Covariance, Exponential, TwoScales
from geoassim.covariance.trend import TrendKind
from geoassim.errors import InputError, listing, option
from geoassim.grids.axes import find_time
from geoassim.grids.blocks import KEPT_BYTES
from geoassim.grids.layout import Layout, State
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import on_one_scale
from geoassim.methods.base import Method
from geoassim.observations.table import Table, groups
from geoassim.observations.time_bins import spans_hours
from geoassim.operators.locating import Network

# Stations whose spread is under this share of the grid's say nothing of the whole field's mean.
_COVERED = 1 / 3


class Fitted(NamedTuple):
    obs: xr.Dataset  # with an error in every row
    fits: dict[str, CovarianceFit]  # by field
    trend: TrendKind  # that a fit took, and the analysis must take too
    gross: np.ndarray  # whether each row was kept from the fit
    notes: Notes


def screened(departures: Departures, choices: Choices, by_neighbours: bool = True) -> Departures:
    """Without the gross values, and those that their neighbours contradict, unless all are kept."""
    if not (choices.checks or choices.robust):
        return departures
    departures = departures.without(departures.gross())
    if by_neighbours:
        return departures.without(departures.failing(BuddyCheck()._among))
    return departures


def shared_fit(
    departures: Departures,
    family: str | Sequence[str] | None,
    trend: TrendKind,
    given: GivenErrors,
    may_be_biased: bool,
) -> SharedFit:
    """If the background `may_be_biased`, each time gets a mean where the data show a need."""
    if trend is None and may_be_biased and 1 < len(departures.times) >= len(departures.replicates):
        # Departures that are constant at each time leave only the fit about zero.
        with suppress(InputError):
            if (fit := SharedFit(departures, family, "constant", given)).has_bias():
                return fit
    return SharedFit(departures, family, trend, given)


def covers(departures: Departures, background: State) -> bool:
    """Whether the stations are spread over enough of a grid to tell its mean."""
    table, usable = departures.table, departures.usable
    stations = unit_vectors(table.lat[usable], table.lon[usable])
    points = Layout(background).stacks[0].grid.position
    return bool(stations.var(axis=0).sum() >= _COVERED**2 * np.nanvar(points, axis=0).sum())


class Fitter:
    """Fits the rows of one analysis. Other times in `history` share the hyperparameters.

    `series` is the background at those times, if `background` does not serve for them.
    """

    def __init__(
        self,
        choices: Choices,
        method: type[Method],
        background: State | None,
        history: xr.Dataset | None,
        series: State | None = None,
    ) -> None:
        self.choices, self.method = choices, method
        self.background, self.history, self.series = background, history, series
        self.layout = None if background is None else Layout(background)
        has_members = self.layout is not None and self.layout.members > 1
        self.needs_covariance = not has_members or method._takes("covariance")
        self.is_one_time = self.layout is None or self.layout.has_one_time
        self.shared: dict[object, SharedFit | None] = {}

    def __call__(self, obs: xr.Dataset) -> Fitted:
        choices, obs = self.choices, with_representativeness(obs, self.choices)
        table = Table.of(obs)
        network = None if self.layout is None else Network(self.layout, table, {})
        error, gross, fits, notes = table.error.copy(), np.zeros(len(table), bool), {}, []
        trend: TrendKind = choices.trend or ("constant" if network is None else None)
        if len(quantities := np.unique(table.quantity)) > 1 and (
            choices.std or choices.representativeness not in (None, "auto")
        ):
            raise InputError(
                f"One number cannot serve {listing(quantities)}. Choose one with "
                f"{option('variable', str(quantities[0]))}."
            )
        for quantity, rows in groups(table.quantity):
            name = (quantity or "value") if network is None else network.field[rows[0]]
            given = errors_given(table.error[rows], choices)
            if choices.std is not None and choices.length is not None:
                if given == "ignore":
                    raise InputError(
                        f"With {option('std')} and {option('length')}, give the observations' "
                        f"{option('error')} too."
                    )
                mean = 0.0
                if network is None:
                    found = self._departures(obs.isel(obs=rows), name)
                    kept = screened(found, choices, by_neighbours=False)
                    mean, gross[rows] = kept.mean, found.usable & ~kept.usable
                std = choices.std * (1 if network is None else float(network.scale[rows[0]]))
                fits[name] = CovarianceFit(Exponential(std, choices.length), np.nan, mean=mean)
            elif self.needs_covariance or given != "total":
                try:
                    fit, own, gross[rows] = self._fit(obs.isel(obs=rows), name, given)
                except InputError as problem:
                    if len(rows) == len(table):
                        raise
                    raise InputError(
                        f"{quantity}: {problem} Or choose another with {option('variable')}."
                    ) from problem
                fits[name], trend = fit, trend or own
                error[rows] = errors_after(
                    fit,
                    given,
                    table.take(rows),
                    1.0 if network is None else network.error_scale[rows],
                )
                notes += self._described(fit, name, given, own)
        return Fitted(obs.assign(error=obs["error"].copy(data=error)), fits, trend, gross, notes)

    def _departures(self, obs: xr.Dataset, field: str) -> Departures:
        """Rows that are analysed as one time are one replicate."""
        found = Departures.of(obs, _field_of(self.background, field))
        return found.binned(np.zeros(len(found.table))) if self.is_one_time else found

    def _fit(
        self, obs: xr.Dataset, field: str, given: GivenErrors
    ) -> tuple[CovarianceFit, TrendKind, np.ndarray]:
        """The fit, the trend that it took, and the rows that it left out."""
        # Only OI and Var3D can use a scale that is finer than the grid.
        family = self.choices.family or (
            tuple(ONE_SCALE) if self.method._has_members or self.method._is_dense else None
        )
        found = self._departures(obs, field)
        table, kept = found.table, screened(found, self.choices)
        gross, shared = found.usable & ~kept.usable, None
        if self.history is not None and table.time is not None:
            by_day = self.is_one_time and spans_hours(table.time)
            key = str(table.quantity[0]), given, by_day
            if key not in self.shared:
                others = self._history(table, field, given, by_day)
                self.shared[key] = self._shared(others, field, family, given) if others else None
            shared = self.shared[key]
        if shared is not None:
            return shared.at(kept), shared.trend, gross
        try:
            shared = self._shared(kept, field, family, given)
        except InputError as problem:
            if not gross.any():
                raise
            values = listing(f"{value:g}" for value in np.unique(table.value[gross]))
            raise InputError(f"Gross values ({values}) are left out. {problem}") from problem
        return shared.overall(), shared.trend, gross

    def _shared(
        self,
        departures: Departures,
        field: str,
        family: str | Sequence[str] | None,
        given: GivenErrors,
    ) -> SharedFit:
        background, trend = _field_of(self.background, field), self.choices.trend
        if background is None:
            return shared_fit(departures, family, trend or "constant", given, False)
        may_be_biased = self.method._takes("trend") and covers(departures, background)
        return shared_fit(departures, family, trend, given, may_be_biased)

    def _history(
        self, table: Table, field: str, given: GivenErrors, by_day: bool
    ) -> Departures | None:
        """The departures at all times of the rows that are like a table's."""
        assert self.history is not None and table.time is not None
        history = with_representativeness(self.history, self.choices)
        others = Table.of(history)
        alike = (others.quantity == table.quantity[0]) & np.isin(others.units, table.units)
        alike &= given == "ignore" or others.error > 0
        background = _field_of(self.background, field)
        series = _field_of(self.series, field)
        if series is not None and (background := around(series, table.time)) is None:
            return None
        found = Departures.of(history.isel(obs=alike), background, by_day)
        # What the neighbours alone would find is tamed in the fit, and costs a fit for each time.
        return screened(found, self.choices, by_neighbours=False)

    def _described(
        self, fit: CovarianceFit, name: str, given: GivenErrors, trend: TrendKind
    ) -> Notes:
        units = fit.empirical.attrs["units"]
        lines = {
            "Fit": f"{name}, to {fit.count:,} values by likelihood",
            "  mean": self.background is None and f"{fit.mean:.4g} {units}",
            "  bias": self.background is not None
            and trend
            and f"each time has its own; the observations are {fit.mean:+.4g} {units} off",
            "  covariance": self.needs_covariance and described(fit.covariance, units),
            "  observation error": f"{fit.error:.4g} {units}" + " (given)" * (given == "total"),
            "  local variation": isinstance(model := fit.covariance, TwoScales)
            and self.needs_covariance
            and f"{model.std * model.local_share**0.5:.4g} {units} (hard to tell from that error)",
            "  representativeness": given == "instrument"
            and f"{fit.representativeness:.4g} {units}",
        }
        return [(topic, " ".join(text.split())) for topic, text in lines.items() if text]


def _field_of(state: State | None, field: str) -> Any:
    """A field, with its other component if it is a wind that must be turned."""
    if not isinstance(state, xr.Dataset):
        return state
    partner = turned_partner(Layout(state), field)
    return state[field] if partner is None else state[[field, partner]]


def turned_partner(layout: Layout, field: str) -> str | None:
    own = layout.fields[field]
    return None if own.x_axis is None else own.partner


def errors_given(error: np.ndarray, choices: Choices) -> GivenErrors:
    if np.isnan(error).all():
        if choices.representativeness is not None:
            raise InputError(
                f"{option('representativeness')} adds to the instrument's error: give that with "
                f"{option('error')}."
            )
        return "ignore"
    return "instrument" if choices.representativeness == "auto" else "total"


def with_representativeness(obs: xr.Dataset, choices: Choices) -> xr.Dataset:
    if choices.representativeness is None or choices.representativeness == "auto":
        return obs
    added = number_or_word(choices.representativeness, "representativeness", "auto")
    error = obs["error"]
    return obs.assign(error=error.copy(data=np.where(error > 0, np.hypot(error, added), error)))


def errors_after(
    fit: CovarianceFit, given: GivenErrors, table: Table, to_state: float | np.ndarray
) -> np.ndarray:
    """Each row's whole error, in its own units, which `to_state` turns into the fit's."""
    scale = np.ones(len(table)) / to_state
    if given == "ignore":
        return fit.error * scale
    return np.where(
        table.error > 0, np.hypot(table.error, (fit.representativeness or 0) * scale), table.error
    )


def described(covariance: Covariance, units: str) -> str:
    parts = [type(covariance).__name__]
    for field in fields(covariance):
        if (value := getattr(covariance, field.name)) is not None:
            own = "km" if "length" in field.name else units * (field.name == "std")
            amount = value if isinstance(value, str) else f"{float(f'{value:.4g}'):,g} {own}"
            parts.append(f"{field.name.replace('_', ' ')} {amount}".strip())
    return ", ".join(parts)


def around(series: xr.DataArray, times: np.ndarray) -> xr.DataArray | None:
    """The part of a series nearest to some times that is worth reading, if that has several."""
    if (name := find_time(series)) is None or series[name].ndim != 1:
        return None
    nodes, targets = on_one_scale(series[name].values, times)
    if (count := KEPT_BYTES * len(nodes) // series.nbytes) < 2:
        return None
    chosen = np.argsort(np.abs(nodes - np.nanmedian(targets)), kind="stable")[:count]
    return series.isel({series[name].dims[0]: slice(chosen.min(), chosen.max() + 1)})
