"""One analysis, and its skill."""

import dataclasses
import warnings

import xarray as xr

from geoassim.analysis import analyze
from geoassim.automatic.choices import STATIC_METHODS, Choices
from geoassim.automatic.grid import grid_around
from geoassim.automatic.setup import Preparer, Setup
from geoassim.diagnostics.validation import Prepare, validated
from geoassim.errors import GeoassimWarning
from geoassim.grids.chunks import KEPT_BYTES
from geoassim.grids.layout import State
from geoassim.observations.flags import Flag, is_rejected
from geoassim.observations.network import own_flags
from geoassim.observations.table import Table
from geoassim.result import Analysis
from geoassim.steps.labelling import sources_of


def analyze_automatically(
    obs: xr.Dataset,
    history: xr.Dataset | None,
    background: State | None,
    choices: Choices,
    series: State | None = None,
) -> tuple[Analysis, Setup]:
    """`history` has the rows of all times, if `obs` is only one of them."""
    prepare, checks = Preparer(choices, background, history, series=series), choices.quality_control
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeoassimWarning)
        setup = prepare(obs)
        result = analyze(*setup[:3], checks=checks)
        # The flags of a state too large to hold would cost a whole further analysis.
        is_checked = choices.checks and setup.fits and setup.background.nbytes <= KEPT_BYTES
        qc = result.observations["qc"].values if is_checked else None
    if qc is not None and 0 < (rejected := is_rejected(qc)).mean() < 0.5:
        # Gross errors have widened the first fit, so it is made again without them.
        setup = prepare(obs.assign(value=obs["value"].where(~rejected)))
        setup = setup._replace(obs=setup.obs.assign(value=obs["value"]))
        result = analyze(*setup[:3], checks=checks)
    else:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
    sources = sources_of(obs, *([] if background is None else [background]))
    return dataclasses.replace(result, _sources=sources), setup


def validate_automatically(
    obs: xr.Dataset,
    history: xr.Dataset | None,
    background: State | None,
    choices: Choices,
    folds: int | str,
    series: State | None = None,
) -> xr.Dataset:
    """Cross-validation in which each fold makes its own choices, from its training rows alone."""
    background = None if background is None else background.compute()
    table, grid = Table.of(obs), None
    if background is None and (usable := own_flags(table) == Flag.USED).any():
        # The grid must hold the withheld stations too. OI's predictions do not depend on its step.
        across = 10 if (choices.method or "oi").lower() in STATIC_METHODS else 60
        grid = grid_around(table.lat[usable], table.lon[usable], choices.step, across)

    def train(training: xr.Dataset | None) -> Prepare:
        prepare = Preparer(choices, background, training, grid, series)
        return lambda rows: prepare(rows)[:3]

    return validated(obs, history, train, folds, None, choices.quality_control, refits=True)
