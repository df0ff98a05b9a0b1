"""From observations and perhaps a background to the arguments of `analyze`."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.automatic.choices import Choices
from geoassim.automatic.fits import Fitted, Fitter, turned_partner
from geoassim.automatic.fusion import Fusion
from geoassim.automatic.grid import following, grid_around, grid_of_covariate, spanning, step_for
from geoassim.automatic.overshoot import bounds_in_voids
from geoassim.automatic.soundings import vertical_example
from geoassim.covariance.covariates import Covariate
from geoassim.covariance.fitting.departures import BACKGROUND
from geoassim.covariance.fitting.fit import CovarianceFit
from geoassim.covariance.fitting.local_variance import LocalVariance
from geoassim.covariance.models import Covariance
from geoassim.errors import InputError, either, listing, option, warn
from geoassim.grids.axes import find_time
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Field, Layout, State, ensemble_mean
from geoassim.grids.sphere import EARTH_RADIUS_KM
from geoassim.grids.times import show_range
from geoassim.methods.base import Method
from geoassim.notes import Notes
from geoassim.observations.flags import Flag, count_reasons, hint_at_source_flags
from geoassim.observations.table import Table, groups, has_profiles, is_possible, own_flags
from geoassim.observations.time_bins import example_time, has_repeats
from geoassim.operators.pairing import field_named
from geoassim.operators.vertical import refuse_many_times
from geoassim.transforms import IDENTITY, transform_of

DRAWN_MEMBERS = 100
_STEPS_ACROSS, _STEPS_FOR_DENSE = 200, 60


class Setup(NamedTuple):
    background: State
    obs: xr.Dataset
    method: Method
    notes: Notes
    fits: list[CovarianceFit]
    fusion: Fusion | None = None


class Preparer:
    """Makes a `Setup` for one time's rows. `history` and `series` are as in `Fitter`."""

    def __init__(
        self,
        choices: Choices,
        background: State | None,
        history: xr.Dataset | None,
        grid: xr.DataArray | None = None,
        series: State | None = None,
    ) -> None:
        members = 1 if background is None else Layout(background).members
        self.method = choices.method_type(
            "letkf" if members > 1 else "oi", background is not None, members > 1
        )
        self.choices, self.grid = choices, grid
        self.has_members = members > 1 and self.method._has_members
        self.notes: Notes = []
        if background is not None and members > 1 and not self.has_members:
            background = ensemble_mean(background)
            self.notes.append(("Background", f"the mean of {members} members"))
        self.background = background
        self.fitter = Fitter(choices, self.method, background, history, series)
        self.is_for_points = False  # whether the grid only has to hold the stations

    def with_background(self, background: State | None) -> "Preparer":
        """For another time of the same field, with the same shared fit."""
        other = copy.copy(self)
        other.fitter = copy.copy(self.fitter)
        other.background = other.fitter.background = background
        other.fitter.layout = None if background is None else Layout(background)
        return other

    def fix_grid(self, obs: xr.Dataset) -> None:
        """Take one grid for all the times of some observations."""
        table = Table.of(obs)
        if (usable := own_flags(table) == Flag.USED).any() and self.grid is None:
            self.grid = self._new_grid(table.lat[usable], table.lon[usable])

    def __call__(self, obs: xr.Dataset) -> Setup:
        table = Table.of(obs)
        usable = own_flags(table) == Flag.USED
        if self.background is None and not usable.any():
            qc = own_flags(table)
            raise InputError(
                f"No observation is usable: {count_reasons(qc)}.{hint_at_source_flags(qc)}"
            )
        if table.time is not None and self.fitter.is_one_time:
            # A background's fields may each have a day of their own, but a new grid has one time.
            by_field = table.quantity if self.background is not None else np.zeros(len(table))
            # A station's profiles are taken together.
            is_single = obs["profile"].isnull().values if has_profiles(obs) else usable
            for _, rows in groups(by_field):
                _check_one_time(table, rows[usable[rows]], is_single)
            if self.has_members:
                _warn_of_days_apart(table.time[usable])
        fitted, grid = self.fitter(obs, self._spacing(table, usable)), None
        if self.background is None:
            grid = self._grid(table, usable, fitted)
        obs, fits, trend, _, notes, fusion = fitted
        state, notes = self.background, [*self.notes, *notes]
        if grid is not None:
            fields = {name: (grid + fit.mean).rename(name) for name, fit in fits.items()}
            state = xr.Dataset(fields) if len(fields) > 1 else next(iter(fields.values()))
        assert state is not None
        is_whole = self.has_members or isinstance(state, xr.DataArray)
        layout = Layout(state)
        if self.choices.vertical and not any(field.vertical for field in layout.fields.values()):
            raise InputError(f"{option('vertical')} needs a background with several levels.")
        models = {name: self.choices.across_levels(fit.covariance) for name, fit in fits.items()}
        if not self.has_members and any(
            layout.fields[name].vertical and model.vertical is None
            for name, model in models.items()
            if name in layout.fields
        ):
            hint = f"to spread the correction, give {vertical_example(layout)} or the like"
            notes.append(("Levels", f"their errors are taken as uncorrelated; {hint}"))
        # An observed wind is made of both components along the grid.
        models = {turned_partner(layout, n) or n: model for n, model in models.items()} | models
        if not is_whole and (unobserved := [n for n in layout.fields if n not in models]):
            notes.append(
                ("Left out", f"{listing(unobserved)}, which only an ensemble could correct")
            )
            state = state.drop_vars(unobserved)
        elif self.has_members and len(layout.fields) > 1:
            quantities = {*table.quantity.tolist(), *"uv" * ("los_wind" in table.quantity)}
            observed = (field_named(layout, name) for name in quantities)
            names = {field.name for field in observed if field is not None}
            if names and (others := [name for name in layout.fields if name not in names]):
                notes.append(("Also updated", f"{listing(others)}, through the ensemble"))

        if fusion is not None and fusion.local is not None:
            models = {n: _varying(m, fusion.local, layout.fields.get(n)) for n, m in models.items()}
        if self.method._has_members and not self.has_members:
            state = drawn_around(state, models)
            notes.append(("Ensemble", f"{DRAWN_MEMBERS} members drawn from that covariance"))
        is_one = len(models) == len(Layout(state).fields) == 1
        covariance = next(iter(models.values())) if is_one else models
        method = self.choices.make(
            self.method, covariance, trend, **self._fused(fusion, state, table)
        )
        if grid is not None and (bounds := self._bounds(fitted, grid)):
            method = method._with(bounds=next(iter(bounds.values())) if is_one else bounds)
            notes += [
                ("Far from stations", f"{name} is held within {low:g} to {high:g}, as observed")
                for name, (low, high) in bounds.items()
                if np.isfinite(high - low)
            ]
        return Setup(state, obs, method, notes, [fit for fit in fits.values() if fit.count], fusion)

    def _fused(self, fusion: Fusion | None, state: State, table: Table) -> dict[str, Any]:
        """OI's covariates, slopes and transform."""
        g = transform_of(self.choices.transform) if fusion is None else fusion.transform
        covariates = dict(self.choices.covariates)
        if self.fitter.is_one_time:
            covariates = {n: _at_time(n, field, table) for n, field in covariates.items()}
        if fusion is not None and BACKGROUND in fusion.slopes:
            field = next(iter(Layout(state).fields.values())).template
            # Its mask is the analysis's anyway.
            z = g.forward(field.values.astype(float))
            covariates[BACKGROUND] = field.copy(data=np.where(np.isnan(z), np.nanmean(z), z))
        return {
            "covariates": covariates or None,
            "slopes": (fusion and fusion.priors) or None,
            "transform": None if g is IDENTITY else str(g),
        }

    def _spacing(self, table: Table, usable: np.ndarray) -> float:
        """That of the map, in kilometres. Points with no map resolve every scale."""
        if self.is_for_points:
            return np.radians(self.choices.step or 0) * EARTH_RADIUS_KM
        if self.fitter.layout is not None:
            return self.fitter.layout.stacks[0].grid.spacing
        grid = (
            self._new_grid(table.lat[usable], table.lon[usable]) if self.grid is None else self.grid
        )
        return Grid.of(grid).spacing

    def _bounds(self, fitted: Fitted, grid: xr.DataArray) -> dict[str, tuple[float, float]]:
        """For the fields that a fit would carry far beyond their values, unless that was chosen."""
        choices = self.choices
        if (
            self.method._has_members
            or choices.std
            or choices.trend == "linear"
            or choices.covariates
        ):
            return {}
        kept = fitted.obs.isel(obs=~fitted.gross)
        g = IDENTITY if fitted.fusion is None else fitted.fusion.transform
        if g is not IDENTITY:
            z, high = (g.forward(x.values) for x in (kept["value"], kept["value"] + kept["error"]))
            kept = kept.assign(value=("obs", z), error=("obs", high - z))
        quantity = Table.of(kept).quantity
        given = [
            -np.inf if choices.lower_bound is None else choices.lower_bound,
            np.inf if choices.upper_bound is None else choices.upper_bound,
        ]
        bounds, is_needed = {}, False
        for name, fit in fitted.fits.items():
            rows = kept.isel(obs=np.isin(quantity, [name, ""]))
            own = bounds_in_voids(fit.covariance, rows, grid)
            ends = [float(f"{g.inverse(end):.6g}") for end in own or ()]
            low, high = np.clip(ends or given, given[0], given[1]).tolist()
            bounds[name], is_needed = (low, high), is_needed or own is not None
        return bounds if is_needed else {}

    def _new_grid(self, lat: np.ndarray, lon: np.ndarray) -> xr.DataArray:
        step, across = (
            self.choices.step,
            _STEPS_FOR_DENSE if self.method._is_dense else _STEPS_ACROSS,
        )
        if step is not None or not self.method._takes("tiles"):
            return grid_around(lat, lon, step, across)
        grid = grid_around(lat, lon, following(step_for(lat, lon, across), lat, lon), across)
        field = next((one for one in self.choices.covariates.values() if one is not None), None)
        own = None if field is None else grid_of_covariate(field, grid)
        return grid if own is None else own

    def _grid(self, table: Table, usable: np.ndarray, fitted: Fitted) -> xr.DataArray:
        if self.is_for_points:
            # OI's predictions do not depend on the grid's step, unless the variance varies on it.
            varies = fitted.fusion is not None and fitted.fusion.local is not None
            across = 60 if varies or self.method._has_members or self.method._is_dense else 10
            step = self.choices.step if self.method._has_members or self.method._is_dense else None
            rows = is_possible(table, None)
            return grid_around(table.lat[rows], table.lon[rows], step, across)
        grid = (
            self._new_grid(*spanning(table, usable, fitted.gross))
            if self.grid is None
            else self.grid
        )
        if table.time is None:
            return grid
        times = table.time[usable]
        if times.dtype.kind != "M" or not len(times := times[~np.isnat(times)]):
            return grid
        return grid.assign_coords(time=times.min() + (times.max() - times.min()) / 2)


def _at_time(name: str, field: xr.DataArray | None, table: Table) -> xr.DataArray | None:
    """A covariate at the observations' time."""
    if field is None or (own := Covariate(name, field)).times is None:
        return field
    known = None if table.time is None else np.sort(table.time[~pd.isna(table.time)])
    (number,) = own.time_numbers(None if known is None else known[[len(known) // 2]], 1)
    template = own.field.template
    return template.isel({template[find_time(template)].dims[0]: number})


def _varying(model: Covariance, local: LocalVariance, field: Field | None) -> Covariance:
    assert field is not None
    factor = local(field.grid.position).reshape(field.grid.shape)
    like = field.template.isel(dict.fromkeys(field.layer_sizes, 0), drop=True)
    std = like.transpose(*field.grid.dims).copy(data=float(model.std) * factor)
    return replace(model, std=std.drop_attrs(deep=False))


def _warn_of_days_apart(times: np.ndarray) -> None:
    try:
        refuse_many_times(times)
    except InputError:
        warn(
            f"The quantities are observed from {show_range(times)}, and update one ensemble as if "
            f"at one time. Choose one with {option('time')}."
        )


def _check_one_time(table: Table, rows: np.ndarray, is_single: np.ndarray) -> None:
    def example() -> str:
        return option("time", example_time(table, rows))

    try:
        refuse_many_times(times := np.asarray(table.time)[rows])
    except InputError:
        # With the stations known, the time offered can gather reports that are minutes apart.
        raise InputError(
            f"The observations run from {show_range(times)}, and one analysis takes one time. "
            f"Choose it, as with {example()}, or give a background that has these times, or use "
            f"{either('cycle', 'geoassim cycle')}."
        ) from None
    rows = rows[is_single[rows]]
    if any(has_repeats(table, rows[at]) for _, at in groups(table.quantity[rows])):
        warn(
            "Stations report at several times, which one analysis takes as simultaneous. Choose "
            f"one, as with {example()}, or use "
            f"{either('cycle', 'geoassim cycle')}."
        )


def drawn_around(state: State, models: dict[str, Covariance]) -> State:
    """An ensemble whose mean is the state, from a covariance for each field."""

    def members(mean: xr.DataArray, model: Covariance, seed: int) -> xr.DataArray:
        drawn: Any = model.sample(mean, DRAWN_MEMBERS, seed)
        return (drawn - drawn.mean("member") + mean).assign_attrs(mean.attrs).rename(mean.name)

    if isinstance(state, xr.DataArray):
        return members(state, next(iter(models.values())), 0)
    drawn = {name: members(state[name], models[name], seed) for seed, name in enumerate(models)}
    return xr.Dataset(drawn, attrs=state.attrs)
