"""A run through a season of station data, with every setting not given taken from the data."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim import automatic
from geoassim.automatic import Choices
from geoassim.covariance.fitting import CovarianceFit, fit_covariance
from geoassim.covariance.models import Exponential
from geoassim.cycling.archive import Store
from geoassim.cycling.loop import cycle
from geoassim.cycling.schedule import at_one_time
from geoassim.errors import InputError, listing
from geoassim.files import PathLike
from geoassim.grids.axes import find_time
from geoassim.grids.grid import make_grid
from geoassim.grids.layout import Layout
from geoassim.grids.sphere import longitude_span
from geoassim.grids.times import as_times, period, show_range, show_time
from geoassim.labelling import sources_of
from geoassim.models.persistence import DampedPersistence
from geoassim.observations.flags import Flag
from geoassim.observations.network import Network, field_named, own_flags
from geoassim.observations.observer import Observer
from geoassim.observations.table import Table, make_observations
from geoassim.result import Analysis

Notes = list[tuple[str, str]]
# Up to here a cycle of the exact filter takes about a second.
_MOST_FOR_KF, _STEPS_ACROSS = 2000, 40
_MOST_CYCLES, _LAG, _CHUNKS = 10**6, 3, 8


@dataclass(frozen=True)
class _Fit:
    """What was taken from the data. A store keeps it, or later observations would change it."""

    bounds: list[list[float]]
    mean: float
    std: float
    length: float
    error: float
    correlation: float  # from one cycle to the next
    cutoff: str | None = None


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
) -> tuple[Analysis, Notes]:
    """Damped persistence of the departure from a constant, a field or a series."""
    table, sources = Table.of(obs), sources_of(obs, *([] if background is None else [background]))
    if len(quantities := np.unique(table.quantity)) > 1:
        raise InputError(f"Choose a --variable among {listing(quantities)}.")
    if table.time is None or table.time.dtype.kind != "M":
        raise InputError("To cycle, the observations need a column of dates.")
    series = None if background is None else _observed_field(background, table)
    times = _times(table, series, every)
    kept = {} if store is None else Store(store).manifest.get("fit")
    fit = _Fit(**kept) if kept else _fitted(obs, series, times, choices)
    step = pd.Timedelta(np.diff(times).min())
    memory = period(timescale, "--timescale") if timescale else step / -np.log(fit.correlation)
    if np.isnan(table.error).all():
        obs = obs.assign(error=obs["error"].copy(data=np.full(len(table), fit.error)))
    std, length = choices.std, choices.length
    scale = (
        1
        if series is None
        else Network(
            Layout(_first(series, times)), dataclasses.replace(table, time=None), {}
        ).scale[0]
    )
    covariance = Exponential(fit.std if std is None else std * scale, length or fit.length)
    name = (choices.method or "kf").lower()
    if series is None:
        across = _STEPS_ACROSS * (1 if name in automatic.EXACT_METHODS else 2)
        series = _grid(fit.bounds, choices.step, across) + fit.mean
    first = _first(series, times)
    name = "letkf" if choices.method is None and first.size > _MOST_FOR_KF else name
    automatic.refuse_idle_choices(choices, name, background is not None, False)
    model = DampedPersistence(series, str(memory.round("s")), covariance)
    notes = _describe(fit, covariance, times, step, memory, background is None, bool(kept))
    state: Any = first
    if name in automatic.FIELD_METHODS:
        method = automatic.FIELD_METHODS[name](covariance)
    else:
        state = automatic.drawn_around(
            first, {"": CovarianceFit(covariance, fit.error, fit.mean, 0)}
        )
        places = obs.drop_vars("time").isel(
            obs=np.unique([table.lat, table.lon], axis=1, return_index=True)[1]
        )
        choices = dataclasses.replace(choices, cutoff=choices.cutoff or fit.cutoff)
        method = automatic.ensemble_method(name, Layout(state), places, choices, notes)
        fit = dataclasses.replace(fit, cutoff=vars(method)["taper"].cutoff)
    if store is not None and not Store(store).is_started:
        Store(store).note(fit=dataclasses.asdict(fit))
    lag = smooth and (_LAG if name in automatic.ENSEMBLE_METHODS else True)
    if in_chunks and name not in automatic.EXACT_METHODS:
        state = state.chunk({first.dims[0]: -(-first.shape[0] // _CHUNKS)})
    result = cycle(
        state, obs, method, model, times=times, checks=choices.checks, store=store, smooth=lag
    )
    return dataclasses.replace(result, sources=sources), notes


def _grid(bounds: list[list[float]], step: float | None, across: int) -> xr.DataArray:
    return automatic.grid_around(np.array(bounds[0]), np.array(bounds[1]), step, across)


def _observed_field(background: xr.Dataset, table: Table) -> xr.DataArray:
    layout = Layout(background)
    field = field_named(layout, str(table.quantity[0])) or next(iter(layout.fields.values()))
    series = field.template
    return (
        series.mean([layout.member_dim], skipna=False, keep_attrs=True)
        if layout.member_dim in series.dims
        else series
    )


def _own_times(series: xr.DataArray | None) -> np.ndarray | None:
    name = None if series is None else find_time(series)
    return (
        None
        if series is None or name is None or series[name].size < 2
        else as_times(series[name].values)
    )


def _first(series: xr.DataArray, times: np.ndarray) -> xr.DataArray:
    blank: Any = (
        series
        if _own_times(series) is None
        else series.isel({series[find_time(series)].dims[0]: 0})
    )
    blank = at_one_time(blank).compute()
    return blank.copy(
        data=np.broadcast_to(
            DampedPersistence(series, 1).mean_at(times[0], blank), blank.shape
        ).copy()
    )


def _times(table: Table, series: xr.DataArray | None, every: str | None) -> np.ndarray:
    own = np.asarray(table.time)[own_flags(table) == Flag.USED]
    distinct, counts = np.unique(own[~np.isnat(own)], return_counts=True)
    if (covered := _own_times(series)) is not None:
        inside = (distinct >= covered.min()) & (distinct <= covered.max())
        distinct, counts = distinct[inside], counts[inside]
    if len(distinct) < 2:
        within = "" if covered is None else f" within the background's ({show_range(covered)})"
        raise InputError(
            f"The observations ({show_range(own)}) need two or more times{within} to cycle."
        )
    if every is not None:
        step = period(every, "--every")
        first = pd.Timestamp(distinct[0]).round(step).to_datetime64()
        first = first if covered is None else max(first, covered.min())
        spacing = step.to_timedelta64()
    else:
        first, spacing = distinct[0], np.diff(distinct).min()
        if np.median(counts) < 3 or (np.diff(distinct) % spacing).any():
            raise InputError(
                "The observations' times are uneven. Give the time between cycles, as --every 6h."
            )
    if (count := round((distinct[-1] - first) / spacing) + 1) > _MOST_CYCLES or count < 2:
        raise InputError(
            f"That makes {count:,} cycle{'s' * (count != 1)}. Give another time between them "
            "(--every)."
        )
    times = as_times(first + spacing * np.arange(count))
    return times if covered is None else times[times <= covered.max()]


def _fitted(
    obs: xr.Dataset, series: xr.DataArray | None, times: np.ndarray, choices: Choices
) -> _Fit:
    table = Table.of(obs)
    usable = own_flags(table) == Flag.USED
    bounds = [
        [table.lat[usable].min(), table.lat[usable].max()],
        list(longitude_span(table.lon[usable])),
    ]
    bounds = [np.linspace(low, high, 9).tolist() for low, high in bounds]
    mean = float(table.value[usable].mean()) if series is None else 0.0
    series = _grid(bounds, None, 10) + mean if series is None else series.compute()
    untimed = obs if _own_times(series) is not None else obs.drop_vars("time")
    observer = Observer(Layout(series), untimed)
    departure = observer.network.value - observer.see(observer.layout.columns(series), None)[:, 0]
    # Each cycle's departures are a repeat, about zero, for the likelihood.
    number = np.round((np.asarray(table.time) - times[0]) / np.diff(times).min())
    given = not np.isnan(table.error).all()
    repeats = make_observations(
        departure, table.lat, table.lon, observer.network.error, time=number
    )
    fit = fit_covariance(repeats, make_grid(step=90), fit_error=not given)
    frame = pd.DataFrame(
        {"lat": table.lat, "lon": table.lon, "number": number, "departure": departure}
    ).dropna()
    now = frame.groupby(["lat", "lon", "number"], as_index=False).mean()
    pairs = now.merge(now.assign(number=now["number"] + 1), on=["lat", "lon", "number"])
    if len(pairs) < 10:
        correlation = float(np.exp(-1))
    else:
        shared = (pairs["departure_x"] * pairs["departure_y"]).mean()
        total = (now["departure"] ** 2).mean()
        correlation = float(np.clip(shared / max(total - fit.error**2, total / 10), 0.01, 0.995))
    error = fit.error / float(observer.network.error_scale[0])
    return _Fit(
        bounds, mean, float(fit.covariance.std), fit.covariance.length_km, error, correlation
    )


def _describe(
    fit: _Fit,
    covariance: Exponential,
    times: np.ndarray,
    step: pd.Timedelta,
    memory: pd.Timedelta,
    constant: bool,
    kept: bool,
) -> Notes:
    hour = pd.Timedelta("1h")
    towards = f"the mean, {fit.mean:.4g}" if constant else "the background"
    return [
        ("Cycles", f"{len(times):,}, every {step / hour:g} h from {show_time(times[0])}"),
        ("Model", f"persistence, fading towards {towards} over {memory / hour:.3g} h"),
        ("Fit", "as kept in the store" if kept else "to all cycles, by likelihood"),
        (
            "  covariance",
            f"exponential, std {float(covariance.std):.4g}, length {covariance.length_km:,.0f} km",
        ),
        ("  observation error", f"{fit.error:.4g}, in the observations' units"),
    ]
