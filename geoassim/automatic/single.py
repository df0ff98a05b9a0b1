"""One analysis, and its skill."""

import dataclasses

import numpy as np
import xarray as xr

from geoassim.analysis import analyze
from geoassim.automatic.choices import Choices, Notes
from geoassim.automatic.grid import grid_around
from geoassim.automatic.setup import Preparer, Setup
from geoassim.automatic.soundings import are_too_many_for_oi, as_coarse_as
from geoassim.covariance.fitting.departures import Departures
from geoassim.diagnostics.scores import summary_scores
from geoassim.diagnostics.validation import Prepare, validated
from geoassim.errors import either, listing, warn
from geoassim.estimates.labelling import sources_of
from geoassim.grids.layout import State
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, own_flags
from geoassim.observations.time_bins import has_repeats, one_report_each, spans_hours
from geoassim.result import Analysis

_PLAINLY = 4  # times the screen's limit


def analyze_automatically(
    obs: xr.Dataset,
    history: xr.Dataset | None,
    background: State | None,
    choices: Choices,
    series: State | None = None,
) -> tuple[Analysis, Setup]:
    """If `obs` is one of several times, `history` has all their rows.

    `series` is then the background at all times, if it has times.
    """
    averaged: Notes = []
    if background is not None:
        obs, averaged = as_coarse_as(obs, background, is_one_time=True)
        history = None if averaged else history
        if choices.method is None and are_too_many_for_oi(obs, background):
            choices = dataclasses.replace(choices, method="letkf")
    prepare = Preparer(choices, background, history, series=series)
    obs, notes = _once_an_hour(obs) if prepare.fitter.is_one_time else (obs, [])
    setup = prepare(obs)
    setup.notes[:0] = [*averaged, *notes]
    result = analyze(*setup[:3], checks=choices.quality_control)
    sources = sources_of(obs, *([] if background is None else [background]))
    return dataclasses.replace(result, _sources=sources), setup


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
    table, grid = Table.of(obs), None
    if background is None and (usable := own_flags(table) == Flag.USED).any():
        # The grid must hold the withheld stations too. OI's predictions do not depend on its step.
        method = choices.method_type("oi", has_grid=False, has_members=False)
        across = 60 if method._has_members or method._is_dense else 10
        grid = grid_around(table.lat[usable], table.lon[usable], choices.step, across)

    def train(training: xr.Dataset | None) -> Prepare:
        prepare = Preparer(choices, background, training, grid, series)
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
    miss, std = (rows["value"] - rows["predicted"]).values, rows["predicted_std"].values
    scored = np.isfinite(miss + std)
    return rows.assign_attrs(summary_scores(miss[scored], std[scored]))
