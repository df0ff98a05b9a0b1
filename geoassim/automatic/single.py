"""One analysis, and its skill."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim.analysis import analyze
from geoassim.automatic.choices import Choices
from geoassim.automatic.inputs import Inputs
from geoassim.automatic.series import Series, is_series
from geoassim.automatic.series_times import are_within
from geoassim.automatic.setup import Preparer, Setup
from geoassim.automatic.soundings import are_too_many_for_oi, as_coarse_as
from geoassim.covariance.fitting.departures import Departures
from geoassim.diagnostics.validation import Prepare, scores_of, validated
from geoassim.diagnostics.withholding import FOLDS, at_some_times, by_quantity
from geoassim.errors import either, listing, warn
from geoassim.estimates.labelling import sources_of
from geoassim.grids.axes import find_time
from geoassim.grids.layout import Layout, State
from geoassim.grids.times import nearest, on_one_scale
from geoassim.notes import Notes, as_attribute
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, own_flags
from geoassim.observations.time_bins import has_repeats, one_report_each, spans_hours
from geoassim.progress import shown_as
from geoassim.result import Analysis

_PLAINLY = 4  # times the screen's limit


@shown_as("Choosing the settings, and analysing")
def analyze_automatically(
    obs: xr.Dataset,
    history: xr.Dataset | None,
    background: State | None,
    choices: Choices,
    series: State | None = None,
    *,
    grid: xr.DataArray | None = None,
    is_range: bool = True,
    notes: Sequence[tuple[str, str]] = (),
) -> tuple[Analysis, Setup]:
    """If `obs` is one of several times, `history` has all their rows.

    `series` is then the background at all times, if it has times.
    """
    inputs = Inputs(obs, history, background, [], series, is_range)
    if is_series(inputs, choices):
        result, setup = Series(inputs, choices, grid).result()
    else:
        result, setup = _at_one_time(inputs, choices, grid)
    fields = [one for one in choices.covariates.values() if one is not None]
    sources = sources_of(obs, *([] if background is None else [background]), *fields)
    attrs = result.attrs | as_attribute([*notes, *setup.notes])
    withhold = partial(_withheld, inputs, choices)
    return dataclasses.replace(result, attrs=attrs, _sources=sources, _withhold=withhold), setup


def _withheld(inputs: Inputs, choices: Choices) -> list[xr.Dataset]:
    obs, history, background, _, series, _ = inputs
    some = at_some_times(_within_times(obs, background))
    if is_series(inputs, choices):
        history = obs if history is None else history
        if background is not None and (axis := find_time(background)) is not None:
            series = background if series is None else series
            at = nearest(*on_one_scale(background[axis].values, some["time"].values))
            # With the ends, no observation falls outside.
            background = background.isel(
                {background[axis].dims[0]: np.union1d(at, [0, background[axis].size - 1])}
            )

    def validate(rows: xr.Dataset) -> xr.Dataset:
        own = history
        if own is not None:
            own = own.isel(obs=Table.of(own).quantity == Table.of(rows).quantity[0])
        return validate_automatically(rows, own, background, choices, FOLDS, series)

    return by_quantity(some, background, validate)


def _within_times(obs: xr.Dataset, background: Any) -> xr.Dataset:
    """If none is, the analysis says so better than an empty table would."""
    if background is None or "time" not in obs:
        return obs
    table, fields = Table.of(obs), Layout(background).gridded.values()
    inside = [are_within(one.times, table) for one in fields if one.time_count > 1]  # type: ignore[arg-type]
    return obs.isel(obs=np.any(inside, axis=0)) if np.any(inside) else obs


def _at_one_time(
    inputs: Inputs, choices: Choices, grid: xr.DataArray | None
) -> tuple[Analysis, Setup]:
    obs, history, background, _, series, _ = inputs
    averaged: Notes = []
    if background is not None:
        obs, averaged = as_coarse_as(obs, background, is_one_time=True)
        history = None if averaged else history
        if choices.method is None and are_too_many_for_oi(obs, background):
            choices = dataclasses.replace(choices, method="letkf")
    prepare = Preparer(choices, background, history, grid, series)
    obs, notes = _once_an_hour(obs) if prepare.fitter.is_one_time else (obs, [])
    setup = prepare(obs)
    setup.notes[:0] = [*averaged, *notes]
    return analyze(*setup[:3], checks=choices.quality_control), setup


def _once_an_hour(obs: xr.Dataset) -> tuple[xr.Dataset, Notes]:
    """A station's reports of one hour share their error, so only one of them counts."""
    table = Table.of(obs)
    if table.time is None or table.time.dtype.kind != "M":
        return obs, []
    rows = np.flatnonzero((own_flags(table) == Flag.USED) & ~np.isnat(table.time))
    if not len(rows) or spans_hours(table.time[rows]) or not has_repeats(table, rows):
        return obs, []
    others = np.setdiff1d(rows, one_report_each(table, rows))
    note = (
        f"of each station's, the one nearest the middle is kept, and {len(others):,} are left out"
    )
    return obs.drop_isel(obs=others), [("Reports of the hour", note)]


def validate_automatically(
    obs: xr.Dataset,
    history: xr.Dataset | None,
    background: State | None,
    choices: Choices,
    folds: int | str,
    series: State | None = None,
) -> xr.Dataset:
    """Cross-validation in which each fold makes its own choices, from its training rows alone."""
    if background is not None:
        obs, averaged = as_coarse_as(obs, background := background.compute(), is_one_time=False)
        history = None if averaged else history
    inputs = Inputs(obs, history, background, [], series)
    has_times = background is not None and not Layout(background).has_one_time

    count, obs = obs.sizes["obs"], _within_times(obs, background)
    if outside := count - obs.sizes["obs"]:
        warn(
            f"{outside:,} of {count:,} observations are outside the background's times, and are "
            "not scored."
        )
    if has_times and history is None and is_series(inputs, choices):
        history = obs

    def train(training: xr.Dataset | None) -> Prepare:
        if has_times and training is not None and is_series(inputs, choices):
            times = Series(inputs._replace(history=training), choices)
            return lambda rows: times.setup(times.number_of(rows), rows)[:3]
        prepare = Preparer(choices, background, training, None, series)
        prepare.is_for_points = background is None
        return lambda rows: prepare(rows)[:3]

    rows = validated(obs, history, train, folds, None, choices.quality_control)
    return _without_gross(rows) if choices.checks or choices.robust else rows


def _without_gross(rows: xr.Dataset) -> xr.Dataset:
    """The scores without values that no field could have. Lesser outliers still count."""
    if not (gross := Departures.of(rows, None).gross(_PLAINLY)).any():
        return rows
    values = listing(f"{value:g}" for value in np.unique(rows["value"][gross]))
    warn(
        f"{gross.sum():,} of {len(gross):,} values are gross, and are not scored: {values}. "
        f"{either('checks=False', '--no-checks')} keeps all."
    )
    rows = rows.assign({name: rows[name].where(~gross) for name in ("predicted", "predicted_std")})
    return rows.assign_attrs(scores_of(rows))
