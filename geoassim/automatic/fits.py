"""The covariance and the observation error of each observed field."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoassim.automatic.choices import (
    ENSEMBLE_METHODS,
    STATIC_METHODS,
    Choices,
    Notes,
    number_or_word,
)
from geoassim.covariance.fitting import CovarianceFit, GivenErrors, SharedFit
from geoassim.covariance.likelihood import ONE_SCALE
from geoassim.covariance.models import Covariance, Exponential, TwoScales
from geoassim.errors import InputError, listing, warn
from geoassim.grids.layout import Layout, State
from geoassim.observations.flags import Flag
from geoassim.observations.network import Network, own_flags
from geoassim.observations.occasions import has_repeats, spans_hours
from geoassim.observations.table import Table, groups
from geoassim.units import conversion, of_difference


class Fitted(NamedTuple):
    obs: xr.Dataset  # with an error in every row
    fits: dict[str, CovarianceFit]  # by field
    notes: Notes


class Fitter:
    """Fits one time's rows. If `history` has other times too, they all share the shape."""

    def __init__(
        self, choices: Choices, method: str, background: State | None, history: xr.Dataset | None
    ) -> None:
        self.choices = choices
        self.method = method
        self.background = background
        self.history = history
        self.layout = None if background is None else Layout(background)
        has_members = self.layout is not None and self.layout.members > 1
        self.needs_covariance = (
            not has_members or method == "hybrid" or method not in ENSEMBLE_METHODS
        )
        self._is_one_time = self.layout is None or self.layout.has_one_time
        self.shared: dict[object, SharedFit] = {}

    def __call__(self, obs: xr.Dataset) -> Fitted:
        choices, obs = self.choices, with_representativeness(obs, self.choices)
        table = Table.of(obs)
        network = None if self.layout is None else Network(self.layout, table, {})
        error, fits, notes = table.error.copy(), {}, []
        if len(quantities := np.unique(table.quantity)) > 1 and (
            choices.std or choices.representativeness not in (None, "auto")
        ):
            raise InputError(f"One number cannot serve {listing(quantities)}. Choose a --variable.")
        for quantity, rows in groups(table.quantity):
            name = (quantity or "value") if network is None else network.field[rows[0]]
            if table.time is not None and self._is_one_time and has_repeats(table, rows):
                warn(
                    "Stations report at several times, which one analysis takes as simultaneous. "
                    "Choose one with --time, average them first, or use geoassim cycle."
                )
            given = errors_given(table.error[rows], choices)
            if choices.std is not None and choices.length is not None:
                if given == "ignore":
                    raise InputError("With --std and --length, give the observations' --error too.")
                values = table.value[rows][own_flags(table)[rows] == Flag.USED]
                mean = float(values.mean()) if network is None and len(values) else 0.0
                std = choices.std * (1 if network is None else float(network.scale[rows[0]]))
                fits[name] = CovarianceFit(Exponential(std, choices.length), np.nan, mean=mean)
            elif self.needs_covariance or given != "total":
                try:
                    fit = fits[name] = self._fit(obs.isel(obs=rows), name, given)
                except InputError as problem:
                    if len(rows) == len(table):
                        raise
                    raise InputError(
                        f"{quantity}: {problem} Or choose another --variable."
                    ) from problem
                error[rows] = _errors_after(fit, given, table.take(rows))
                notes += self._described(fit, name, given)
        return Fitted(obs.assign(error=obs["error"].copy(data=error)), fits, notes)

    def _fit(self, obs: xr.Dataset, field: str, given: GivenErrors) -> CovarianceFit:
        background = (
            self.background[field] if isinstance(self.background, xr.Dataset) else self.background
        )
        # Only OI and Var3D can use a scale that is finer than the grid.
        family = self.choices.family or (
            None if self.method in STATIC_METHODS else tuple(ONE_SCALE)
        )
        settings = background, family, self.choices.trend, given
        table = Table.of(obs)
        if self.history is None or table.time is None:
            return SharedFit(obs, *settings, by_day=True).overall()
        key = str(table.quantity[0]), given, spans_hours(table.time)
        if key not in self.shared:
            history = with_representativeness(self.history, self.choices)
            others = Table.of(history)
            alike = (others.quantity == key[0]) & np.isin(others.units, table.units)
            alike &= given == "ignore" or others.error > 0
            self.shared[key] = SharedFit(history.isel(obs=alike), *settings, by_day=key[2])
        return self.shared[key].at(obs)

    def _described(self, fit: CovarianceFit, name: str, given: GivenErrors) -> Notes:
        units = fit.empirical.attrs["units"]
        lines = {
            "Fit": f"{name}, to {fit.count:,} values by likelihood",
            "  mean": self.background is None and f"{fit.mean:.4g} {units}",
            "  covariance": self.needs_covariance and described(fit.covariance, units),
            "  observation error": f"{fit.error:.4g} {units}" + " (given)" * (given == "total"),
            "  local variation": isinstance(model := fit.covariance, TwoScales)
            and self.needs_covariance
            and f"{model.std * model.local_share**0.5:.4g} {units} (hard to tell from that error)",
            "  representativeness": given == "instrument"
            and f"{fit.representativeness:.4g} {units}",
        }
        return [(topic, " ".join(text.split())) for topic, text in lines.items() if text]


def errors_given(error: np.ndarray, choices: Choices) -> GivenErrors:
    if np.isnan(error).all():
        if choices.representativeness is not None:
            raise InputError(
                "--representativeness adds to the instrument's error: give an --error."
            )
        return "ignore"
    return "instrument" if choices.representativeness == "auto" else "total"


def with_representativeness(obs: xr.Dataset, choices: Choices) -> xr.Dataset:
    if choices.representativeness is None or choices.representativeness == "auto":
        return obs
    added = number_or_word(choices.representativeness, "--representativeness", "auto")
    error = obs["error"]
    return obs.assign(error=error.copy(data=np.where(error > 0, np.hypot(error, added), error)))


def _errors_after(fit: CovarianceFit, given: GivenErrors, table: Table) -> np.ndarray:
    """Each row's whole error, in its own units."""
    scale, units = np.ones(len(table)), of_difference(fit.empirical.attrs["units"])
    for own, rows in groups(table.error_units):
        scale[rows] = conversion(units, of_difference(own), str(table.quantity[0])).scale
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
