"""A run through a season of station data, by damped persistence."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.automatic.choices import ENSEMBLE_METHODS, EXACT_METHODS, Choices, Notes
from geoassim.automatic.fits import described, errors_given, with_representativeness
from geoassim.automatic.grid import grid_around
from geoassim.automatic.setup import drawn_around
from geoassim.automatic.timetable import cycle_times, own_times
from geoassim.covariance import models
from geoassim.covariance.fitting import fit_covariance
from geoassim.covariance.likelihood import ONE_SCALE
from geoassim.cycling.archive import Store
from geoassim.cycling.loop import cycle
from geoassim.cycling.schedule import at_one_time
from geoassim.errors import InputError, one_of
from geoassim.files import PathLike
from geoassim.grids.axes import find_time
from geoassim.grids.grid import make_grid
from geoassim.grids.layout import Layout, ensemble_mean
from geoassim.grids.sphere import longitude_span
from geoassim.grids.times import period, show_time
from geoassim.models.persistence import DampedPersistence
from geoassim.observations.flags import Flag
from geoassim.observations.network import field_named, own_flags
from geoassim.observations.observer import Observer
from geoassim.observations.table import Table, make_observations
from geoassim.result import Analysis
from geoassim.steps.labelling import sources_of

# Up to here a cycle of the exact filter takes about a second.
_MOST_FOR_KF, _STEPS_ACROSS = 2000, 40
_LAG, _CHUNKS, _FEWEST_PAIRS = 3, 8, 10


@dataclass(frozen=True)
class _Fit:
    """What was taken from the data. A store keeps it, or later observations would change it."""

    lat: list[float]  # with `lon`, places that span the network
    lon: list[float]
    mean: float
    model: str
    settings: dict[str, Any]  # of that covariance model
    error: float  # in the observations' units, and on top of any that they have
    scale: float  # from their units to the background's
    correlation: float  # from one cycle to the next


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
    """The departure from a constant, a field or a series fades from one cycle to the next."""
    table = Table.of(obs)
    sources = sources_of(obs, *([] if background is None else [background]))
    one_of(np.unique(table.quantity).tolist(), None, "--variable")
    if table.time is None or table.time.dtype.kind != "M":
        raise InputError("To cycle, the observations need a column of dates.")
    name = choices.method_name("kf", background is not None, has_members=False)
    series = None if background is None else _observed_field(background, table)
    times = cycle_times(table, series, every)
    obs = with_representativeness(obs, choices)
    kept = None if store is None else Store(store).manifest.get("fit")
    fit = _Fit(**kept) if kept else _fitted(obs, series, times, choices)

    error = obs["error"].values
    whole = np.where(error > 0, np.hypot(error, fit.error), error)
    obs = obs.assign(
        error=obs["error"].copy(
            data=np.full(len(table), fit.error) if np.isnan(error).all() else whole
        )
    )
    covariance = getattr(models, fit.model)(**fit.settings)
    if choices.std is not None and choices.length is not None:
        covariance = models.Exponential(choices.std * fit.scale, choices.length)
    step = pd.Timedelta(np.diff(times).min())
    memory = period(timescale, "--timescale") if timescale else step / -np.log(fit.correlation)
    if series is None:
        across = _STEPS_ACROSS * (1 if name in EXACT_METHODS else 2)
        series = grid_around(np.array(fit.lat), np.array(fit.lon), choices.step, across) + fit.mean
    model = DampedPersistence(series, str(memory.round("s")), covariance)

    state: Any = _first(series, times)
    name = "letkf" if choices.method is None and state.size > _MOST_FOR_KF else name
    chunks = {state.dims[0]: -(-state.shape[0] // _CHUNKS)}
    state = drawn_around(state, {"": covariance}) if name in ENSEMBLE_METHODS else state
    state = state.chunk(chunks) if in_chunks and name not in EXACT_METHODS else state
    if store is not None and not Store(store).is_started:
        Store(store).note(fit=dataclasses.asdict(fit))
    lag = smooth and (_LAG if name in ENSEMBLE_METHODS else True)
    method, checks = choices.make(name, covariance), choices.quality_control
    result = cycle(state, obs, method, model, times=times, checks=checks, store=store, smooth=lag)

    hour = pd.Timedelta("1h")
    towards = f"the mean, {fit.mean:.4g}" if background is None else "the background"
    notes = [
        ("Cycles", f"{len(times):,}, every {step / hour:g} h from {show_time(times[0])}"),
        ("Model", f"persistence, fading towards {towards} over {memory / hour:.3g} h"),
        ("Fit", "as kept in the store" if kept else "to all cycles, by likelihood"),
        ("  covariance", described(covariance, "")),
        (
            "  observation error",
            f"{np.nanmean(obs['error'] ** 2) ** 0.5:.4g}, in the observations' units",
        ),
    ]
    return dataclasses.replace(result, _sources=sources), notes


def _observed_field(background: xr.Dataset, table: Table) -> xr.DataArray:
    layout = Layout(background)
    field = field_named(layout, str(table.quantity[0])) or next(iter(layout.fields.values()))
    return ensemble_mean(field.template)


def _first(series: xr.DataArray, times: np.ndarray) -> xr.DataArray:
    blank: Any = (
        series if own_times(series) is None else series.isel({series[find_time(series)].dims[0]: 0})
    )
    blank = at_one_time(blank).compute()
    values = DampedPersistence(series, 1)._mean_at(times[0], blank)
    return blank.copy(data=np.broadcast_to(values, blank.shape).copy())


def _fitted(
    obs: xr.Dataset, series: xr.DataArray | None, times: np.ndarray, choices: Choices
) -> _Fit:
    table = Table.of(obs)
    usable = own_flags(table) == Flag.USED
    lat = np.linspace(table.lat[usable].min(), table.lat[usable].max(), 9)
    lon = np.linspace(*longitude_span(table.lon[usable]), 9)
    mean = float(table.value[usable].mean()) if series is None else 0.0
    series = grid_around(lat, lon, None, 10) + mean if series is None else series.compute()
    observer = Observer(Layout(series), obs.drop_vars("time") if own_times(series) is None else obs)
    network = observer.network
    departure = network.value - observer.see(observer.layout.columns(series), None)[:, 0]

    # Each cycle's departures are a repeat, about zero, for the likelihood.
    number = np.round((np.asarray(table.time) - times[0]) / np.diff(times).min())
    repeats = make_observations(departure, table.lat, table.lon, network.error, time=number)
    given = errors_given(table.error, choices)
    family = choices.family or tuple(ONE_SCALE)
    fit = fit_covariance(repeats, make_grid(step=90), family=family, given_errors=given)
    added = fit.error if given == "ignore" else fit.representativeness or 0.0
    frame = pd.DataFrame(
        {"lat": table.lat, "lon": table.lon, "number": number, "departure": departure}
    )
    return _Fit(
        lat.tolist(),
        lon.tolist(),
        mean,
        type(fit.covariance).__name__,
        dataclasses.asdict(fit.covariance),
        added / float(network.error_scale[0]),
        float(network.scale[0]),
        _persistence(frame.dropna(), fit.error),
    )


def _persistence(frame: pd.DataFrame, error: float) -> float:
    """The correlation of a station's departures, less their error, from one cycle to the next."""
    now = frame.groupby(["lat", "lon", "number"], as_index=False).mean()
    pairs = now.merge(now.assign(number=now["number"] + 1), on=["lat", "lon", "number"])
    if len(pairs) < _FEWEST_PAIRS:
        return float(np.exp(-1))
    shared = (pairs["departure_x"] * pairs["departure_y"]).mean()
    total = (now["departure"] ** 2).mean()
    return float(np.clip(shared / max(total - error**2, total / 10), 0.01, 0.995))
