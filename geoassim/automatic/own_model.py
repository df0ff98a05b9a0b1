"""A run in which the user's own program carries an ensemble from one analysis to the next."""

import dataclasses
import datetime
import shlex
from typing import Any

import numpy as np
import xarray as xr

from geoassim.automatic.choices import Choices
from geoassim.automatic.fits import with_representativeness
from geoassim.automatic.season import LAG, cycle_times
from geoassim.automatic.soundings import as_coarse_as
from geoassim.cycling.loop import cycle
from geoassim.errors import InputError, option
from geoassim.estimates.labelling import sources_of
from geoassim.files import PathLike
from geoassim.grids.axes import find_time, holds_dates
from geoassim.grids.layout import Layout
from geoassim.grids.times import on_one_scale, period, show_range, show_time
from geoassim.methods.base import Method
from geoassim.models.external import External
from geoassim.notes import Notes
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, own_flags
from geoassim.result import Analysis

_MOST_CYCLES, _MOST_IDLE_CYCLES = 10**6, 1000


def cycle_with_model(
    obs: xr.Dataset,
    background: Any,
    choices: Choices,
    *,
    model: External,
    every: str | None,
    smooth: bool,
    store: PathLike | None,
    in_chunks: bool = False,
) -> tuple[Analysis, Notes]:
    """The run starts at the ensemble's own time, or at its first if it has several."""
    sources, table = sources_of(obs, background), Table.of(obs)
    if table.time is None or table.time.dtype.kind != "M":
        raise InputError("To cycle, the observations need a column of dates.")
    if (members := Layout(background).members) < 2:
        raise InputError(
            f"{option('model')} starts from an ensemble, and the background has one member. Give "
            f"{option('background')} one file a member, or a file with a member dimension."
        )
    method = _method(choices)
    if np.isnan(table.error).all() or choices.representativeness == "auto":
        raise InputError(
            f"With {option('model')} the observations' errors are not fitted. Give "
            f"{option('error')} if the file has none, and {option('representativeness')} as a "
            "number."
        )
    name, start = find_time(background), None
    if name is not None:
        time = background[name]
        first = np.unravel_index(time.values.argmin(), time.shape)
        background = background.isel({d: [n] for d, n in zip(time.dims, first, strict=True)})
        start = background[name].values.ravel() if holds_dates(time) else None
    has_window = method._takes("window")
    times = cycle_times(table, None, every) if start is None else _times_from(start, table, every)
    if has_window and np.less(*on_one_scale(times[-1:], _latest(table)))[0]:
        # An observation counts only in a window that reaches its time.
        times = np.append(times, times[-1] + (times[1] - times[0]))
    obs, averaged = as_coarse_as(obs, background, is_one_time=False)
    result = cycle(
        background if in_chunks else background.compute(),
        with_representativeness(obs, choices),
        method,
        model,
        times=times,
        checks=choices.quality_control,
        store=store,
        smooth=smooth and (has_window or LAG),
    )
    hours = np.diff(on_one_scale(times, times)[0])[0] / 3600
    notes = [
        *averaged,
        ("Cycles", f"{len(times):,}, every {hours:g} h from {show_time(times[0])}"),
        ("Model", f"{shlex.join(map(str, model.command))}, for each of {members} members"),
    ]
    return dataclasses.replace(result, _sources=sources), notes


def _latest(table: Table) -> np.ndarray:
    own = np.asarray(table.time)[own_flags(table) == Flag.USED]
    return np.nanmax(own, keepdims=True)


def _method(choices: Choices) -> Method:
    kind = choices.method_type("letkf", has_grid=True, has_members=True)
    if not kind._has_members or kind._takes("covariance"):
        raise InputError(
            f"{option('model')} cycles an ensemble alone, which {option('method', choices.method)} "
            f"does not. Use {option('method', 'letkf')}, or ga.cycle in Python."
        )
    return choices.make(kind, None)


def _times_from(start: np.ndarray, table: Table, every: str | None) -> np.ndarray:
    """Even steps from the ensemble's time, in its calendar, to the last observations."""
    own = np.asarray(table.time)[own_flags(table) == Flag.USED]
    origin, seconds = on_one_scale(start, own)
    later, counts = np.unique(seconds[seconds > origin[0]] - origin[0], return_counts=True)
    if not len(later):
        raise InputError(
            f"The ensemble is valid at {show_range(start)}, and no observation is later "
            f"({show_range(own)}). Give an ensemble of an earlier time."
        )
    gaps = np.diff(later, prepend=0)
    step = gaps.min() if every is None else period(every, option("every")).total_seconds()
    # Reports that come one by one would have the model started every minute.
    if every is None and (
        (gaps % step).any() or (np.median(counts) < 3 and gaps[1:].any() and np.ptp(gaps[1:]))
    ):
        raise InputError(
            f"The observations are unevenly apart from the ensemble's time, {show_range(start)}. "
            f"Give the time between cycles, as {option('every', '6h')}."
        )
    if not 2 <= (count := int(np.ceil(later[-1] / step + 0.5))) <= _MOST_CYCLES:
        raise InputError(
            f"That makes {count:,} cycle{'s' * (count != 1)}. Give another time between them "
            f"({option('every')})."
        )
    if later[0] / step > _MOST_IDLE_CYCLES:
        raise InputError(
            f"The ensemble is valid at {show_range(start)}, and the observations are of "
            f"{show_range(own)}: the model would run {later[0] / step:,.0f} times before the "
            "first. Check the dates, or give an ensemble of a later time."
        )
    span: Any = datetime.timedelta(seconds=step)
    return start[0] + np.arange(count) * (np.timedelta64(span) if start.dtype.kind == "M" else span)
