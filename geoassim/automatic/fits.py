"""The covariance and the observation error of each observed field."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.automatic.choices import Choices, number_or_word
from geoassim.automatic.fusion import Fuser, Fusion, shared_fit
from geoassim.automatic.soundings import of_profile, refuse_few_profiles, share_of, steep_profile
from geoassim.automatic.wording import of_covariance, of_fusion
from geoassim.checks import BuddyCheck
from geoassim.covariance.fitting.departures import Departures
from geoassim.covariance.fitting.fit import CovarianceFit, GivenErrors, SharedFit
from geoassim.covariance.fitting.replicates import layers_of
from geoassim.covariance.fitting.search import ONE_SCALE
from geoassim.covariance.models import Exponential, TwoScales
from geoassim.covariance.trend import TrendKind
from geoassim.errors import InputError, ignoring_warnings, listing, option
from geoassim.grids.axes import find_time
from geoassim.grids.blocks import KEPT_BYTES
from geoassim.grids.layout import Layout, State
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import on_one_scale
from geoassim.methods.base import Method
from geoassim.notes import Notes
from geoassim.observations.table import Table, groups
from geoassim.observations.time_bins import spans_hours
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.transforms import IDENTITY, transform_of

# Stations whose spread is under this share of the grid's say nothing of the whole field's mean.
_COVERED = 1 / 3


class Fitted(NamedTuple):
    obs: xr.Dataset  # with an error in every row
    fits: dict[str, CovarianceFit]  # by field
    trend: TrendKind  # that a fit took, and the analysis must take too
    gross: np.ndarray  # whether each row was kept from the fit
    notes: Notes
    fusion: Fusion | None  # of one quantity at stations


class _Fit(NamedTuple):
    fit: CovarianceFit
    fusion: Fusion
    departures: Departures
    gross: np.ndarray
    size: np.ndarray | None = None  # what the fit is a share of


def screened(departures: Departures, choices: Choices, by_neighbours: bool = True) -> Departures:
    """Without the gross values, and those that their neighbours contradict, unless all are kept."""
    if not (choices.checks or choices.robust):
        return departures
    departures = departures.without(departures.gross())
    if by_neighbours:
        return departures.without(departures.failing(BuddyCheck()._among))
    return departures


def covers(departures: Departures, background: State) -> bool:
    """Whether the stations are spread over enough of a grid to tell its mean."""
    table, usable = departures.table, departures.usable
    stations = unit_vectors(table.lat[usable], table.lon[usable])
    points = Layout(background).stacks[0].grid.position
    return bool(stations.var(axis=0).sum() >= _COVERED**2 * np.nanvar(points, axis=0).sum())


class _Observed(NamedTuple):
    """The rows of one quantity, and the fields that H makes it of."""

    quantity: str
    rows: np.ndarray
    fields: tuple[str, ...]
    is_direct: bool  # whether it is the field itself

    @classmethod
    def of(cls, quantity: str, rows: np.ndarray, H: ObservationOperator | None) -> "_Observed":
        if H is None:
            if quantity == "los_wind":
                raise InputError(
                    "A wind along beams is no field that can be mapped. Give a "
                    f"{option('background')} with both components."
                )
            return cls(quantity, rows, (quantity or "value",), True)
        if own := H.network.field[rows[0]]:
            return cls(quantity, rows, (own,), True)
        return cls(quantity, rows, tuple(H.network.fields_of[H.network.quantity[rows[0]]]), False)

    @property
    def is_column(self) -> bool:
        return not self.is_direct and len(self.fields) == 1

    @property
    def family(self) -> tuple[str, ...]:
        return ("wind",) * (self.quantity in ("u", "v", "los_wind"))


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
        self.shared: dict[object, Fusion | None] = {}

    def __call__(self, obs: xr.Dataset, spacing: float = 0.0) -> Fitted:
        """`spacing` is the grid's, in kilometres."""
        choices, obs = self.choices, with_representativeness(obs, self.choices)
        table = Table.of(obs)
        with ignoring_warnings():
            H = None if self.layout is None else ObservationOperator(self.layout, obs)
        error, gross, notes = table.error.copy(), np.zeros(len(table), bool), Notes()
        trend: TrendKind = choices.trend or ("constant" if H is None else None)
        fits: dict[str, CovarianceFit] = {}
        problems: dict[str, InputError] = {}
        observed = [_Observed.of(*one, H) for one in groups(table.quantity)]
        self._refuse_one_number(observed)
        is_plain, fusion = self._are_plain(observed, table), None
        if choices.of_fusion and not is_plain:
            raise InputError(
                f"{listing(choices.of_fusion)} can be used only for one quantity at one level, "
                f"measured directly. Choose a {option('variable')} or a {option('level')}."
            )
        # A field's own observations say the most of its error.
        for one in sorted(observed, key=lambda one: not one.is_direct):
            rows, name = one.rows, one.fields[0]
            given = errors_given(table.error[rows], choices)
            if choices.std is not None and choices.length is not None:
                if given == "ignore":
                    raise InputError(
                        f"With {option('std')} and {option('length')}, give the observations' "
                        f"{option('error')} too{f', for {one.quantity}' * (len(observed) > 1)}."
                    )
                if (std := choices.std_of(one.quantity, *one.fields, *one.family)) is None:
                    hint = option("std", {one.quantity: "NUMBER"})
                    problems[name] = InputError(f"Give the background's error too, with {hint}.")
                    continue
                mean = 0.0
                if isinstance(std, str):
                    if H is None or one.family:
                        raise InputError(
                            f"{option('std', std)} is a share of a {option('background')} that is "
                            "no wind. Give an amount."
                        )
                    std = share_of(H.layout, name, float(std.rstrip("%")) / 100)
                elif H is None:
                    found = self._departures(obs.isel(obs=rows), one)
                    kept = screened(found, choices, by_neighbours=False)
                    mean, gross[rows] = kept.mean, found.usable & ~kept.usable
                elif not one.is_column and transform_of(choices.transform) is IDENTITY:
                    std *= float(H.network.scale[rows[0]])
                fit = CovarianceFit(Exponential(std, choices.length), np.nan, mean=mean)
            elif (self.needs_covariance and not fits.keys() >= {*one.fields}) or given != "total":
                try:
                    made = self._fit(obs.isel(obs=rows), one, given, spacing if is_plain else None)
                except InputError as problem:
                    if len(observed) == 1:
                        raise
                    problems[name] = InputError(
                        f"{one.quantity}: {problem} Or choose another with {option('variable')}."
                    )
                    if given != "total":
                        raise problems[name] from problem
                    continue
                fit, own, gross[rows], size = (
                    made.fit,
                    made.fusion.shared.trend,
                    made.gross,
                    made.size,
                )
                to_state = 1.0 if H is None else H.network.error_scale[rows]
                if is_plain:
                    fusion = made.fusion
                    error[rows] = fusion.errors(fit, made.departures) / to_state
                    if H is None:
                        fit = replace(fit, mean=made.departures.without(made.gross).mean)
                else:
                    to_fit = to_state if size is None else to_state / size
                    error[rows] = errors_after(fit, given, table.take(rows), to_fit)
                label = name if one.is_direct else one.quantity
                label += " as shares of the background" * (size is not None)
                trend, notes = (
                    trend or own,
                    [*notes, *self._described(fit, label, given, made.fusion)],
                )
                if size is not None and H is not None:
                    std = share_of(H.layout, name, float(fit.covariance.std))
                    fit = replace(fit, covariance=replace(fit.covariance, std=std))
                if one.is_column and H is not None and self.needs_covariance and name not in fits:
                    fit, share = of_profile(fit, H, self.background, rows, name)
                    notes.append(("  in the profile", f"{share:.1%} of {name}, at every level"))
            else:
                continue
            fits |= {field: fit for field in one.fields if field not in fits}
        for name in problems.keys() - fits.keys():
            raise problems[name]
        return Fitted(
            obs.assign(error=obs["error"].copy(data=error)), fits, trend, gross, notes, fusion
        )

    def _are_plain(self, observed: list["_Observed"], table: Table) -> bool:
        """Whether OI maps one quantity at one level from its own observations."""
        if len(observed) != 1 or not observed[0].is_direct or not self.method._takes("covariates"):
            return False
        if self.layout is None:
            return (
                not np.isfinite(table.level).any()
                or len(layers_of(table.level, observed[0].rows, 5)) == 1
            )
        field = self.layout.fields[observed[0].fields[0]]
        return field.level_count == 1 and field.x_axis is None

    def _refuse_one_number(self, observed: list["_Observed"]) -> None:
        """Winds, or a gas and its column, may share a background error."""
        choices, quantities = self.choices, [one.quantity for one in observed]
        known = {name for one in observed for name in (one.quantity, *one.fields, *one.family)}
        if isinstance(choices.std, dict) and (unknown := choices.std.keys() - known):
            raise InputError(
                f"{option('std')} is given for {listing(unknown)}, but there are "
                f"{listing(quantities)}."
            )
        is_plain = choices.std and not isinstance(choices.std, dict)
        if (is_plain and len({one.family or one.fields for one in observed}) > 1) or (
            len(observed) > 1 and choices.representativeness not in (None, "auto")
        ):
            each = f", or give such as {option('std', {quantities[0]: choices.std})} for each"
            raise InputError(
                f"One number cannot serve {listing(quantities)}. Choose one with "
                f"{option('variable', quantities[0])}{each * bool(is_plain)}."
            )

    def _departures(self, obs: xr.Dataset, field: _Observed) -> Departures:
        """Rows that are analysed as one time are one replicate."""
        found = Departures.of(
            obs, _field_of(self.background, field), False, self.choices.covariates
        )
        return found.binned(np.zeros(len(found.table))) if self.is_one_time else found

    def _fit(
        self, obs: xr.Dataset, field: _Observed, given: GivenErrors, spacing: float | None
    ) -> _Fit:
        """With a grid's `spacing`, it is the wider fit of plain stations."""
        is_plain = spacing is not None
        refuse_few_profiles(obs, self.layout)
        # Only OI and Var3D can use a scale that is finer than the grid.
        family = self.choices.family or (
            tuple(ONE_SCALE) if self.method._has_members or self.method._is_dense else None
        )
        if field.is_column and "count" in obs and self.choices.family is None:
            # Means look smoother than their field, and a smooth fit would understate its error.
            family = "exponential"
        found = self._departures(obs, field)
        may_be_share = self.background is not None and field.is_direct and not self.choices.trend
        if (size := steep_profile(found) if may_be_share else None) is not None:
            found = found.as_shares(size)
        table, kept = found.table, screened(found, self.choices)
        gross, shared = found.usable & ~kept.usable, None
        if size is not None:
            fitted = SharedFit(kept, family, None, given)
            return _Fit(fitted.overall(), Fusion(fitted, kept), found, gross, size)
        if self.history is not None and table.time is not None:
            by_day = self.is_one_time and spans_hours(table.time)
            key = str(table.quantity[0]), given, by_day
            if key not in self.shared:
                others = self._history(table, field, given, by_day)
                self.shared[key] = (
                    self._shared(others, field, family, given, is_plain) if others else None
                )
            shared = self.shared[key]
        if shared is not None:
            return _Fit(shared.fit(kept, spacing or 0), shared, found, gross)
        try:
            shared = self._shared(kept, field, family, given, is_plain)
        except InputError as problem:
            if not gross.any():
                raise
            values = listing(f"{value:g}" for value in np.unique(table.value[gross]))
            raise InputError(f"Gross values ({values}) are left out. {problem}") from problem
        return _Fit(shared.fit(None, spacing or 0), shared, found, gross)

    def _shared(
        self,
        departures: Departures,
        field: _Observed,
        family: str | Sequence[str] | None,
        given: GivenErrors,
        is_plain: bool,
    ) -> Fusion:
        background, trend = _field_of(self.background, field), self.choices.trend
        takes_trend = self.method._takes("trend") and field.is_direct
        may_be_biased = background is not None and takes_trend and covers(departures, background)
        if is_plain:
            return Fuser(departures, self.choices, family, given, may_be_biased, self.is_one_time)()
        kind: TrendKind = trend or ("constant" if background is None else None)
        return Fusion(shared_fit(departures, family, kind, given, may_be_biased), departures)

    def _history(
        self, table: Table, field: _Observed, given: GivenErrors, by_day: bool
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
        found = Departures.of(history.isel(obs=alike), background, by_day, self.choices.covariates)
        # What the neighbours alone would find is tamed in the fit, and costs a fit for each time.
        return screened(found, self.choices, by_neighbours=False)

    def _described(
        self, fit: CovarianceFit, name: str, given: GivenErrors, fusion: Fusion
    ) -> Notes:
        units, trend = fit.empirical.attrs["units"], fusion.shared.trend
        width = fusion.shared.search.widest if trend else None
        of_values = self.background is None and fusion.transform is IDENTITY
        lines = {
            "Fit": f"{name}, to {fit.count:,} values by likelihood",
            "  mean": self.background is None and f"{fit.mean:.4g} {units * of_values}",
            "  bias": self.background is not None
            and trend
            and f"each time has its own; the observations are {fit.mean:+.4g} {units} off",
            "  covariance": self.needs_covariance and of_covariance(fit.covariance, units, width),
            "  observation error": f"{fit.error:.4g} {units}"
            + " (given)" * (given == "total" and not fit.representativeness)
            + ", with what varies within a cell of the grid"
            * (given != "instrument" and bool(fit.representativeness)),
            "  local variation": isinstance(model := fit.covariance, TwoScales)
            and self.needs_covariance
            and f"{model.std * model.local_share**0.5:.4g} {units} (hard to tell from that error)",
            "  representativeness": given == "instrument"
            and f"{fit.representativeness:.4g} {units}",
        }
        own = [(topic, " ".join(text.split())) for topic, text in lines.items() if text]
        return [(topic, text.replace(" ,", ",")) for topic, text in own] + of_fusion(fusion)


def _field_of(state: State | None, observed: _Observed) -> Any:
    """A field, with its other component if it is a wind that must be turned."""
    if not isinstance(state, xr.Dataset):
        return state
    field, *others = observed.fields
    partner = others[0] if others else turned_partner(Layout(state), field)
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


def around(series: xr.DataArray, times: np.ndarray) -> xr.DataArray | None:
    """The part of a series nearest to some times that is worth reading, if that has several."""
    if (name := find_time(series)) is None or series[name].ndim != 1:
        return None
    nodes, targets = on_one_scale(series[name].values, times)
    if (count := KEPT_BYTES * len(nodes) // series.nbytes) < 2:
        return None
    chosen = np.argsort(np.abs(nodes - np.nanmedian(targets)), kind="stable")[:count]
    return series.isel({series[name].dims[0]: slice(chosen.min(), chosen.max() + 1)})
