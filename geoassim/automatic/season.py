"""A run through a season of station data, by damped persistence that may move with a wind."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.automatic.along_wind import Paths
from geoassim.automatic.choices import Choices
from geoassim.automatic.fits import with_representativeness
from geoassim.automatic.grid import grid_around
from geoassim.automatic.season_fit import SeasonFit, first_of, fit_season, subgrid_error, unfitted
from geoassim.automatic.setup import drawn_around
from geoassim.automatic.soundings import few_profiles
from geoassim.automatic.wording import described
from geoassim.covariance import models
from geoassim.covariance.inflation import RTPS
from geoassim.covariance.localization import GaspariCohn
from geoassim.covariance.models import WithOffset
from geoassim.cycling.archive import Store
from geoassim.cycling.loop import cycle
from geoassim.errors import InputError, either, listing, one_of, option, warn
from geoassim.estimates.labelling import sources_of
from geoassim.files import PathLike
from geoassim.grids.axes import find_time, holds_dates
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Layout, ensemble_mean
from geoassim.grids.times import as_times, on_one_scale, period, show_range, show_time
from geoassim.methods import LETKF
from geoassim.methods.base import Method
from geoassim.models.drift import Drift, carrying
from geoassim.models.persistence import DampedPersistence
from geoassim.notes import Notes
from geoassim.observations.flags import Flag
from geoassim.observations.retrievals import kinds_of_column
from geoassim.observations.table import Table, own_flags
from geoassim.operators.pairing import field_named
from geoassim.operators.retrieval import is_profile
from geoassim.result import Analysis

# Up to here a cycle of the exact filter takes about a second.
_MOST_FOR_KF, _STEPS_ACROSS = 2000, 40
LAG, _CHUNKS = 3, 8
_FEWEST_STEPS = 3  # of the grid, in a cutoff
# About the spread that a hundred members lose to sampling noise, within the fit's cutoff.
_RELAXATION = 0.07

_MOST_CYCLES = 10**6
_DAY = 86400


def cycle_automatically(
    obs: xr.Dataset,
    background: xr.Dataset | None,
    choices: Choices,
    *,
    every: str | None,
    timescale: str | None,
    smooth: bool,
    store: PathLike | None,
    in_chunks: bool = False,
    wind: xr.Dataset | None = None,
) -> tuple[Analysis, Notes]:
    """The departure from a constant, a field or a series fades from one cycle to the next."""
    table = Table.of(obs)
    sources = sources_of(obs, *([] if background is None else [background]))
    one_of(np.unique(table.quantity).tolist(), None, option("variable"))
    if table.time is None or table.time.dtype.kind != "M":
        raise InputError("To cycle, the observations need a column of dates.")
    kind = choices.method_type("kf", background is not None, has_members=False)
    if kind._takes("window"):
        raise InputError(
            f"{option('method', choices.method)} iterates a model of your own, and persistence is "
            f"linear and far from perfect. Use kf or letkf, or ga.cycle in Python."
        )
    if isinstance(choices.std, dict | str):
        raise InputError(f"Persistence takes {option('std')} as one plain number.")
    if choices.vertical:
        raise InputError(f"Persistence takes no {option('vertical')}. Leave it out.")
    series = None if background is None else _observed_field(background, table)
    has_levels = series is not None and any(map(is_profile, Layout(series).fields.values()))
    if has_levels and kinds_of_column(table, obs.get).any():
        raise InputError(
            "Persistence cannot spread a column's correction over the levels. Analyse each "
            f"time with {either('analyze', 'geoassim analyze')}, or cycle an ensemble with "
            f"{option('model')}."
        )
    times = cycle_times(table, series, every)
    obs = with_representativeness(obs, choices)
    kept = None if store is None else Store(store).manifest.get("fit")
    number = np.round((table.time - times[0]) / np.diff(times).min())
    number[own_flags(table) != Flag.USED] = np.nan
    paths = None if wind is None else _paths(wind, times)
    fit = SeasonFit(**kept) if kept else _fitted(obs, series, number, choices, timescale, paths)

    local, offset = fit.covariance, fit.offset
    if choices.std is not None and choices.length is not None:
        local, offset = models.Exponential(choices.std * fit.scale, choices.length), 0.0
    covariance = WithOffset.added_to(local, offset)
    step = pd.Timedelta(np.diff(times).min())
    memory = (
        period(timescale, option("timescale")) if timescale else step / -np.log(fit.correlation)
    )
    if series is None:
        across = _STEPS_ACROSS * (1 if kind._is_dense else 2)
        series = grid_around(np.array(fit.lat), np.array(fit.lon), choices.step, across) + fit.mean
    state: Any = _first(series, times)
    fading = series, str(memory.round("s")), covariance
    model = (
        DampedPersistence(*fading)
        if paths is None
        else Drift(*fading, transport=paths.transport, like=state)
    )

    error = np.where(table.error > 0, np.hypot(table.error, fit.error), table.error)
    error = np.full(len(table), fit.error) if np.isnan(error).all() else error
    subgrid = np.zeros(len(table))
    # A covariance or a representativeness that the user gives is taken as it is.
    if fit.counts_subgrid and not choices.std and choices.representativeness in (None, "auto"):
        subgrid = subgrid_error(local, Grid.of(state), table, number, fit.correlation) / fit.scale
    whole = np.where(error > 0, np.hypot(error, subgrid), error)
    obs = obs.assign(error=obs["error"].copy(data=whole))
    kind = LETKF if choices.method is None and state.size > _MOST_FOR_KF else kind
    chunks = {state.dims[0]: -(-state.shape[0] // _CHUNKS)}
    state = drawn_around(state, {"": covariance}) if kind._has_members else state
    state = state.chunk(chunks) if in_chunks and not kind._is_dense else state
    if store is not None and not Store(store).is_started:
        Store(store).note(fit=dataclasses.asdict(fit))
    lag = smooth and (LAG if kind._has_members else True)
    method = _localized(choices.make(kind, covariance), fit, Grid.of(series), choices)
    checks = choices.quality_control
    result = cycle(state, obs, method, model, times=times, checks=checks, store=store, smooth=lag)

    hour = pd.Timedelta("1h")
    towards = f"the mean, {fit.mean:.4g}" if background is None else "the background"
    moving = "persistence" if paths is None else "departures move with the wind"
    given = " (given)" * (not fit.error and bool((table.error > 0).any()))
    lines: list[tuple[str, Any]] = [
        ("Cycles", f"{len(times):,}, every {step / hour:g} h from {show_time(times[0])}"),
        ("Model", f"{moving}, fading towards {towards} over {memory / hour:.3g} h"),
        (
            "Fit",
            "as kept in the store"
            if kept
            else "to all cycles, by likelihood" * (fit.cutoff is not None),
        ),
        ("  covariance", described(local, "")),
        ("  offset", offset and f"{offset:.4g}, the std of a mean that changes with time"),
        ("  the cycle before", fit.explained and _worth_of_wind(*fit.explained)),
        ("  observation error", f"{_rms(error):.4g}, in the observations' units{given}"),
        ("  representativeness", subgrid.any() and f"{_rms(subgrid):.4g} more, for the grid"),
    ]
    notes = [(topic, text) for topic, text in lines if text]
    return dataclasses.replace(result, _sources=sources), notes


def _paths(wind: xr.Dataset, times: np.ndarray) -> Paths:
    """Refuse a wind that does not last through the run, before anything is fitted."""
    transport = carrying(wind)
    try:
        for time in times[[0, -1]]:
            transport._followed_at(time, wind)
    except InputError as problem:
        if "covers" not in str(problem):
            raise
        raise InputError(
            f"{problem} The cycles go from {show_range(times)}: give a longer wind, or fewer "
            f"cycles with {option('time', 'START/END')}."
        ) from None
    if (name := find_time(wind)) is not None and wind[name].size == 1 and holds_dates(wind[name]):
        own, ends = on_one_scale(wind[name].values.ravel(), times[[0, -1]])
        if not ends[0] - _DAY <= own[0] <= ends[1] + _DAY:
            warn(
                f"The wind is that of {show_range(wind[name].values.ravel())}, and is held steady "
                f"for the cycles of {show_range(times)}. Is it the right file?"
            )
    return Paths(transport, times)


def _worth_of_wind(moved: float, still: float) -> str:
    text = f"explains {moved:.0%} of the departures' variance from upwind, and {still:.0%} in place"
    if still > moved + 0.02:
        warn(
            f"The cycle before {text}. So this wind does harm: try one at another level, shorter "
            "cycles, or none."
        )
    return text


def _fitted(
    obs: xr.Dataset,
    series: xr.DataArray | None,
    number: np.ndarray,
    choices: Choices,
    timescale: str | None,
    paths: Paths | None,
) -> SeasonFit:
    """One lidar or one Brewer allows no fit, and needs none if all settings are given."""
    try:
        if reason := few_profiles(obs):
            raise InputError(reason)
        return fit_season(obs, series, number, choices, paths)
    except InputError as problem:
        has_errors = bool(obs["error"].notnull().any())
        if choices.std and timescale and has_errors:
            return unfitted(obs, series, choices)
        if not (reason or choices.std):
            raise
        wanted = [option("std"), option("length")] * (not choices.std)
        wanted += [option("error")] * (not has_errors) + [option("timescale", "12h")]
        reason = reason or str(problem).partition(" Give ")[0]
        raise InputError(f"{reason} Give {listing(wanted)} yourself.") from problem


def _localized(method: Any, fit: SeasonFit, grid: Grid, choices: Choices) -> Method:
    """An ensemble method with the fit's localization and inflation, unless the user gave any."""
    if not (fit.cutoff and method._has_members) or choices.std or choices.cutoff:
        return method
    taper = GaspariCohn(f"{round(max(fit.cutoff, _FEWEST_STEPS * grid.spacing), 1):g} km")
    # The offset's large spread is not what sampling noise takes.
    own = fit.settings["std"] / np.hypot(fit.settings["std"], fit.offset)
    inflation = method.inflation or RTPS(round(float(_RELAXATION * own), 3))
    return dataclasses.replace(method, taper=taper, inflation=inflation)


def _rms(values: np.ndarray) -> float:
    return float(np.nanmean(values**2) ** 0.5)


def _observed_field(background: xr.Dataset, table: Table) -> xr.DataArray:
    layout = Layout(background)
    field = field_named(layout, str(table.quantity[0])) or next(iter(layout.fields.values()))
    return ensemble_mean(field.template)


def _first(series: xr.DataArray, times: np.ndarray) -> xr.DataArray:
    blank = first_of(series)
    values = DampedPersistence(series, 1)._mean_at(times[0], blank)
    return blank.copy(data=np.broadcast_to(values, blank.shape).copy())


def own_times(series: xr.DataArray | None) -> np.ndarray | None:
    """A background's times, if it has several."""
    if series is None or (name := find_time(series)) is None or series[name].size < 2:
        return None
    return as_times(series[name].values)


def cycle_times(table: Table, series: xr.DataArray | None, every: str | None) -> np.ndarray:
    own = np.asarray(table.time)[own_flags(table) == Flag.USED]
    distinct, counts = np.unique(own[~np.isnat(own)], return_counts=True)
    if (covered := own_times(series)) is not None:
        inside = (distinct >= covered.min()) & (distinct <= covered.max())
        distinct, counts = distinct[inside], counts[inside]
    if len(distinct) < 2:
        within = "" if covered is None else f" within the background's ({show_range(covered)})"
        raise InputError(
            f"The observations ({show_range(own)}) need two or more times{within} to cycle."
        )
    if every is not None:
        step = period(every, option("every"))
        first = pd.Timestamp(distinct[0]).round(step).to_datetime64()
        first = first if covered is None else max(first, covered.min())
        spacing = step.to_timedelta64()
    else:
        first, spacing = distinct[0], np.diff(distinct).min()
        if np.median(counts) < 3 or (np.diff(distinct) % spacing).any():
            raise InputError(
                "The observations' times are uneven. Give the time between cycles, as "
                f"{option('every', '6h')}."
            )
    if (count := round((distinct[-1] - first) / spacing) + 1) > _MOST_CYCLES or count < 2:
        raise InputError(
            f"That makes {count:,} cycle{'s' * (count != 1)}. Give another time between them "
            f"({option('every')})."
        )
    times = as_times(first + spacing * np.arange(count))
    return times if covered is None else times[times <= covered.max()]
